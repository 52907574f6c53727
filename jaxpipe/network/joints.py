"""A pipe laid in two segments, as two pipes with a junction between them."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple

from jaxpipe.network.inp_coordinates import Coordinates, read_coordinates
from jaxpipe.network.inp_edits import GAP, Edits, quoted, unused_id
from jaxpipe.network.inp_writer import insert_duplicates, pipe_row, read_back, rewrite_pipe
from jaxpipe.network.model import Joint, Network, Pipe, Reservoir
from jaxpipe.reading.text import TextFile


class CutPipe(NamedTuple):
    """The two parts of a pipe, from its start. The first keeps its ID, status and check valve."""

    whole: Pipe
    first: Pipe
    joint: Joint
    second: Pipe


def cut_pipes(network: Network, first_lengths: Mapping[str, float]) -> list[CutPipe]:
    """Cut pipes, given by ID, so far from their starts. Minor losses are shared by length."""
    link_ids = set(network.link_index)
    node_ids = set(network.node_index)
    cuts = []
    for name, length in first_lengths.items():
        pipe = network.pipes[network.link_index[name]]
        share = length / pipe.length
        joint = Joint(unused_id(name, "_joint", node_ids), _ground_along(network, pipe, share))
        first = replace(pipe, end=joint.id, length=length, minor_loss=pipe.minor_loss * share)
        second = Pipe(
            id=unused_id(name, "_part2", link_ids),
            start=joint.id,
            end=pipe.end,
            length=pipe.length - length,
            diameter=pipe.diameter,
            roughness=pipe.roughness,
            minor_loss=pipe.minor_loss - first.minor_loss,
        )
        node_ids.add(joint.id)
        link_ids.add(second.id)
        cuts.append(CutPipe(pipe, first, joint, second))
    return cuts


def with_joints(network: Network, cuts: list[CutPipe]) -> Network:
    """The network with these pipes cut. The joints and the second parts come last of their kind.

    If it has a file, so has the result, but its elements' lines are not those of that file.
    """
    firsts = {cut.first.id: cut.first for cut in cuts}
    jointed = replace(
        network,
        junctions=[*network.junctions, *(cut.joint for cut in cuts)],
        pipes=[*(firsts.get(pipe.id, pipe) for pipe in network.pipes), *(c.second for c in cuts)],
    )
    if network.file:
        object.__setattr__(jointed, "file", _written(network, network.file, cuts))  # it is frozen
    return jointed


def with_duplicates(network: Network, duplicates: Mapping[str, Pipe]) -> Network:
    """The network with more pipes, given by the ID of the one beside each, so they can be cut."""
    if network.file is None:
        return replace(network, pipes=[*network.pipes, *duplicates.values()])
    edits = Edits(network.file)
    insert_duplicates(edits, network, duplicates)
    return read_back(edits.edited())


def _ground_along(network: Network, pipe: Pipe, share: float) -> float:
    """The elevation between a pipe's ends. A reservoir has a head, which is not the ground's."""
    start, end = (network.nodes[network.node_index[name]] for name in (pipe.start, pipe.end))
    known = [node.elevation for node in (start, end) if not isinstance(node, Reservoir)]
    levels = known or [node.head for node in (start, end) if isinstance(node, Reservoir)]
    return round(levels[0] + share * (levels[-1] - levels[0]), 3)


def _written(network: Network, file: TextFile, cuts: list[CutPipe]) -> TextFile:
    edits = Edits(file)
    coordinates = read_coordinates(network)
    last_pipe_line = max(pipe.line or 0 for pipe in network.pipes)
    last_junction_line = max(junction.line or 0 for junction in network.junctions)
    for cut in cuts:
        name = cut.whole.id
        rewrite_pipe(edits, network, old=cut.whole, new=cut.first)
        second = pipe_row(edits, network, cut.second)
        edits.insert(f" {second}{GAP};second part of {name}", after=last_pipe_line)
        cells = [quoted(cut.joint.id), edits.number(cut.joint.elevation, network.units.length), "0"]
        edits.insert(f" {GAP.join(cells)}{GAP};joint in {name}", after=last_junction_line)
        if {cut.whole.start, cut.whole.end} <= coordinates.positions.keys():
            _place_joint(edits, cut, coordinates)
    return edits.edited()


def _place_joint(edits: Edits, cut: CutPipe, coordinates: Coordinates) -> None:
    """Put the joint on the pipe's line, and give the second part the bends beyond it."""
    pipe = cut.whole
    bends = coordinates.bends.get(pipe.id, [])
    path = [coordinates.positions[pipe.start], *bends, coordinates.positions[pipe.end]]
    distances = list(accumulate((abs(end - start) for start, end in pairwise(path)), initial=0.0))
    wanted = distances[-1] * cut.first.length / pipe.length
    passed = sum(distance < wanted for distance in distances[1:-1])
    leg = path[passed + 1] - path[passed]
    point = path[passed] + (wanted - distances[passed]) * leg / (abs(leg) or 1)

    cells = [quoted(cut.joint.id), edits.number(point.real), edits.number(point.imag)]
    edits.insert(f" {GAP.join(cells)}", after=coordinates.last_position_line)
    for line in coordinates.bend_lines.get(pipe.id, [])[passed:]:
        edits.set_text(line, edits.with_cell(line, 0, quoted(cut.second.id)))
