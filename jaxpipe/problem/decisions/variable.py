"""A variable: one column of a design, with its numbered options."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from jaxpipe.network.model import Network, Pipe
from jaxpipe.problem.catalog import size_to_clean
from jaxpipe.problem.decisions.pipe_actions import apply_action
from jaxpipe.problem.parts import Action, Size
from jaxpipe.reading.faults import listed


class Option(NamedTuple):
    """One thing that a design may choose for a variable."""

    action: Action
    size: Size | None  # of a pipe, for `size` and `duplicate`
    cost: float  # of all the variable's elements

    @property
    def rating(self) -> float:
        """The highest pressure in m that the pipe which it lays may see; infinite if any may."""
        rating = self.size.pressure_rating if self.size else None
        return math.inf if rating is None else rating


@dataclass(frozen=True)
class Variable:
    """One column of a design, with its options by rising cost.

    This class is that of a pipe or a group of pipes. Those in `equipment` have no `pipes`.
    `options`, `element`, `ids` and `nodes` suit any kind, so prefer them where they are enough.
    """

    element: ClassVar[str] = "pipe"  # what the IDs are of
    pipes: tuple[Pipe, ...]
    options: tuple[Option, ...]
    catalog: tuple[Size, ...]  # the whole of it, even if the options use only some sizes

    @property
    def ids(self) -> tuple[str, ...]:
        """The IDs of the elements that the variable decides."""
        return tuple(pipe.id for pipe in self.pipes)

    @property
    def nodes(self) -> tuple[str, str]:
        """The IDs of two nodes that place the variable: for a group, the ends of its first pipe."""
        first = self.pipes[0]
        return first.start, first.end

    @property
    def has_rival_products(self) -> bool:
        """Whether it may buy one diameter in more than one product."""
        sizes = {option.size for option in self.options if option.size}
        return len({size.diameter for size in sizes}) < len(sizes)

    def junctions(self, network: Network) -> list[int]:
        """The numbers of the junctions at the ends of its pipes, each once."""
        nodes = (network.node_index[end] for pipe in self.pipes for end in (pipe.start, pipe.end))
        return [node for node in dict.fromkeys(nodes) if node < len(network.junctions)]

    def build(self, pipe: Pipe, option: Option) -> tuple[Pipe, Pipe | None]:
        """One of the variable's pipes as an option leaves it, and its duplicate if it gains one."""
        # The pipes of a group may differ in diameter, so the option to clean names no size.
        is_cleaned = option.action == "clean"
        size = size_to_clean(self.catalog, pipe.diameter) if is_cleaned else option.size
        return apply_action(pipe, option.action, size)

    def cost_of(self, pipe: Pipe, option: Option) -> float:
        """What an option spends on one of the variable's pipes."""
        if option.action == "clean":
            size = size_to_clean(self.catalog, pipe.diameter)
            return pipe.length * ((size and size.cleaning_cost) or 0.0)
        return pipe.length * option.size.cost if option.size else 0.0

    def __repr__(self) -> str:
        return f"<Variable for {self.element} {listed(self.ids)}: {len(self.options)} options>"


NO_SIZE = -1


def size_numbers(variables: Sequence[Variable]) -> list[list[int]]:
    """For each variable's options, the number of the size that each buys, or NO_SIZE.

    Sizes of one diameter and product count as one, whatever their catalogue or price.
    """
    numbers: dict[tuple[float, str | None], int] = {}

    def number(size: Size | None) -> int:
        if size is None:
            return NO_SIZE
        return numbers.setdefault((round(size.diameter, 9), size.product), len(numbers))

    return [[number(option.size) for option in variable.options] for variable in variables]
