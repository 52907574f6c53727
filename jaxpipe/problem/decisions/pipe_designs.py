"""A design applied to its network."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpipe.network.connectivity import supplied_nodes
from jaxpipe.network.inp_writer import rewrite_pipes
from jaxpipe.network.model import Pipe
from jaxpipe.network.over_time import operated_links
from jaxpipe.problem.problem import Problem

_LONGEST_ID = 31  # bytes, in EPANET


class BuiltPipes(NamedTuple):
    """What a design does to a network's pipes. Both parts go by the ID of the existing pipe."""

    changed: dict[str, Pipe]
    duplicates: dict[str, Pipe]  # each has an ID of its own, which no other link has


def build_pipes(problem: Problem, design: Sequence[int]) -> BuiltPipes:
    """Carry out a design, which is one option number for each variable."""
    changed = {}
    duplicates = {}
    taken = set(problem.network.link_index)
    for variable, number in zip(problem.variables, design, strict=True):
        option = variable.options[number]
        for pipe in variable.pipes:
            built, duplicate = variable.build(pipe, option)
            if built != pipe:
                changed[pipe.id] = built
            if duplicate:
                name = _id_for_duplicate(pipe.id, taken)
                taken.add(name)
                duplicates[pipe.id] = replace(duplicate, id=name)
    return BuiltPipes(changed, duplicates)


def design_inp(problem: Problem, design: Sequence[int]) -> bytes:
    """The network's own file with a design carried out in it."""
    changed, duplicates = build_pipes(problem, design)
    return rewrite_pipes(problem.network, changed, duplicates, stranded_wells(problem, design))


def stranded_wells(problem: Problem, design: Sequence[int]) -> list[str]:
    """The IDs of the wells that a design leaves without a link to a reservoir or a tank."""
    network = problem.network
    is_well = np.any([case.wells(network) for case in problem.load_cases], axis=0)
    if not is_well.any():
        return []
    changed, duplicates = build_pipes(problem, design)
    operated = operated_links(network)
    links = [changed.get(link.id, link) for link in network.links]
    usable = [link for link in links if not link.closed or link.id in operated]
    supplied = supplied_nodes(network, [*usable, *duplicates.values()])[: len(is_well)]
    return [network.junctions[row].id for row in np.flatnonzero(is_well & ~supplied).tolist()]


def _id_for_duplicate(pipe_id: str, taken: set[str]) -> str:
    """The first of P_dup, P_dup2, P_dup3 and so on that is not taken, for the pipe P."""
    name = _with_suffix(pipe_id, "_dup")
    number = 1
    while name in taken:
        number += 1
        name = _with_suffix(pipe_id, f"_dup{number}")
    return name


def _with_suffix(name: str, suffix: str) -> str:
    """Add a suffix to an ID, which is first cut so that EPANET accepts the whole."""
    room = _LONGEST_ID - len(suffix)
    stem = name.encode(errors="ignore")[:room]
    return stem.decode(errors="ignore") + suffix  # the cut may have split a letter
