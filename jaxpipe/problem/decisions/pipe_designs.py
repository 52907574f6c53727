"""A design applied to its network."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpipe.network.connectivity import supplied_nodes
from jaxpipe.network.inp_edits import unused_id
from jaxpipe.network.model import Pipe
from jaxpipe.network.over_time import operated_links
from jaxpipe.problem.decisions.equipment_designs import taken_away
from jaxpipe.problem.problem import Problem


class BuiltPipes(NamedTuple):
    """What a design does to a network's pipes. Both parts go by the ID of the existing pipe."""

    changed: dict[str, Pipe]
    duplicates: dict[str, Pipe]  # each has an ID of its own, which no other link has


def build_pipes(problem: Problem, design: Sequence[int]) -> BuiltPipes:
    """Carry out a design, which is one option number for each variable."""
    changed = {}
    duplicates = {}
    taken = set(problem.solved_network.link_index)
    gone = taken_away(problem, design)
    for variable, number in zip(problem.variables, design, strict=True):
        option = variable.options[number]
        for pipe in (pipe for pipe in variable.pipes if pipe.id not in gone):
            built, duplicate = variable.build(pipe, option)
            if built != pipe:
                changed[pipe.id] = built
            if duplicate:
                name = unused_id(pipe.id, "_dup", taken)
                taken.add(name)
                duplicates[pipe.id] = replace(duplicate, id=name)
    for pipe in problem.network.pipes if gone else ():
        if pipe.id in gone:
            changed[pipe.id] = replace(pipe, closed=True)
    return BuiltPipes(changed, duplicates)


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
