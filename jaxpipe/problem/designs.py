"""A design applied to its network."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

from jaxpipe.network.model import Pipe
from jaxpipe.problem.problem import Problem

_LONGEST_ID = 31  # bytes, in EPANET


def build_pipes(problem: Problem, design: Sequence[int]) -> tuple[dict[str, Pipe], dict[str, Pipe]]:
    """The pipes that the design changes, and their duplicates under fresh IDs; both by the old pipe's ID."""
    changed, duplicates = {}, {}
    taken = set(problem.network.link_index)
    for variable, number in zip(problem.variables, design, strict=True):
        for pipe in variable.pipes:
            built, duplicate = variable.build(pipe, variable.options[number])
            if built != pipe:
                changed[pipe.id] = built
            if duplicate:
                duplicates[pipe.id] = replace(duplicate, id=_fresh_id(pipe.id, taken))
                taken.add(duplicates[pipe.id].id)
    return changed, duplicates


def _fresh_id(name: str, taken: set[str]) -> str:
    def candidate(number: int) -> str:
        suffix = "_dup" if number == 1 else f"_dup{number}"
        return (
            name.encode(errors="ignore")[: _LONGEST_ID - len(suffix)].decode(errors="ignore")
            + suffix
        )

    return next(fresh for fresh in map(candidate, count(1)) if fresh not in taken)
