"""The bill of quantities of a design."""

from collections import defaultdict
from typing import NamedTuple

from jaxpipe.evaluation.design import Design
from jaxpipe.problem.decisions.variable import find_size
from jaxpipe.problem.problem import Problem

_WORKS = ("size", "duplicate", "clean")


class Item(NamedTuple):
    action: str
    diameter: float  # m
    rate: float  # per m
    pipes: int
    length: float  # m

    @property
    def cost(self) -> float:
        return self.rate * self.length


def bill_of_quantities(problem: Problem, design: Design) -> list[Item]:
    """One item for each kind of work, diameter and price. Pipes that are left or omitted have none."""
    lengths = defaultdict(list)
    for variable, number in zip(problem.variables, design.options, strict=True):
        action, chosen, _ = variable.options[number]
        for pipe in variable.pipes if action in _WORKS else ():
            size = chosen or find_size(variable.catalog, pipe.diameter)
            assert size is not None
            lengths[
                action, size.diameter, size.cost if chosen else size.cleaning_cost or 0.0
            ].append(pipe.length)
    items = (Item(*kind, len(each), sum(each)) for kind, each in lengths.items())
    return sorted(items, key=lambda item: (_WORKS.index(item.action), item.diameter, item.rate))
