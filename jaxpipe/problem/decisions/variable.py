"""A variable: one column of a design, with its numbered options."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from jaxpipe.network.model import Pipe
from jaxpipe.problem.parts import Action, Size
from jaxpipe.reading.faults import listed


class Option(NamedTuple):
    action: Action
    size: Size | None  # for `size` and `duplicate`
    cost: float  # of all the variable's pipes


@dataclass(frozen=True)
class Variable:
    """One column of a design: a pipe or a group, with its options by rising cost."""

    pipes: tuple[Pipe, ...]
    options: tuple[Option, ...]
    catalog: tuple[Size, ...]

    @property
    def ids(self) -> tuple[str, ...]:
        """The IDs of the elements that it decides."""
        return tuple(pipe.id for pipe in self.pipes)

    @property
    def nodes(self) -> tuple[str, str]:
        """Where it lies in the network: for a group, the ends of its first pipe."""
        return self.pipes[0].start, self.pipes[0].end

    def __repr__(self) -> str:
        return f"<Variable for pipe {listed([pipe.id for pipe in self.pipes])}: {len(self.options)} options>"

    def build(self, pipe: Pipe, option: Option) -> tuple[Pipe, Pipe | None]:
        """One of the pipes as the option leaves it, and its duplicate if it gains one."""
        if option.action in ("leave", "omit"):
            return replace(pipe, closed=True) if option.action == "omit" else pipe, None
        size = option.size or find_size(self.catalog, pipe.diameter)
        assert size is not None
        roughness = pipe.roughness if size.roughness is None else size.roughness
        if option.action == "duplicate":
            ends = (pipe.start, pipe.end)
            return pipe, Pipe(
                pipe.id, *ends, pipe.length, size.diameter, roughness, check_valve=pipe.check_valve
            )
        diameter = pipe.diameter if option.action == "clean" else size.diameter
        return replace(pipe, diameter=diameter, roughness=roughness), None


def find_size(catalog: Sequence[Size], diameter: float) -> Size | None:
    return next(
        (size for size in catalog if math.isclose(size.diameter, diameter, rel_tol=1e-6)), None
    )
