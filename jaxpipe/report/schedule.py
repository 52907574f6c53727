"""What a design does to each pipe, and the bill of quantities that follows. All in SI units."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.network.model import Pipe
from jaxpipe.problem.catalog import size_to_clean
from jaxpipe.problem.decisions.equipment_designs import taken_away
from jaxpipe.problem.decisions.variable import Option, Variable
from jaxpipe.problem.parts import Action, Size
from jaxpipe.search.result import Result

_BILLED_ACTIONS = ("size", "duplicate", "clean")  # in the order of the bill


class Work(NamedTuple):
    """What is done to a pipe, and at what price."""

    action: Action
    size: Size | None = None  # that is laid; or, for cleaning, that the pipe has
    price: float = 0.0  # per m

    @property
    def laid(self) -> Size | None:
        """The size of the new pipe, if there is one."""
        return None if self.action == "clean" else self.size


class ScheduledPipe(NamedTuple):
    """One of the network's pipes. A duplicate has the row of the pipe beside which it is laid."""

    pipe: Pipe  # as the network has it
    work: Work
    highest_velocity: float | None  # in any load case; None if none was solved

    @property
    def new_diameter(self) -> float | None:
        """The nominal size that is laid, or else the pipe's own. An omitted pipe has none."""
        if self.work.action == "omit":
            return None
        return self.work.laid.diameter if self.work.laid else self.pipe.diameter

    @property
    def cost(self) -> float:
        return self.work.price * self.pipe.length


class Item(NamedTuple):
    """One line of the bill: all the pipes that get the same work."""

    action: Action
    diameter: float
    product: str  # empty if none is named
    price: float  # per m
    pipe_count: int
    length: float  # of them all

    @property
    def cost(self) -> float:
        return self.price * self.length


def pipe_schedule(result: Result) -> list[ScheduledPipe]:
    """A row for every pipe of the network, in the best design or as it stands."""
    problem = result.problem
    decided = problem.variables if result.designs else ()
    works = {
        pipe.id: _work_on(pipe, variable, variable.options[number])
        for variable, number in zip(decided, result._options, strict=True)
        for pipe in variable.pipes
    }
    works |= dict.fromkeys(taken_away(problem, result._options), Work("omit"))
    velocities = _highest_velocities(result)
    return [
        ScheduledPipe(pipe, works.get(pipe.id, Work("leave")), highest_velocity=velocity)
        for pipe, velocity in zip(problem.network.pipes, velocities, strict=True)
    ]


def bill_items(schedule: list[ScheduledPipe]) -> list[Item]:
    """One item for each action, size and price. Pipes that are left or omitted have none."""
    lengths = defaultdict(list)
    for pipe, work, _ in schedule:
        if work.size:
            product = work.laid.product if work.laid else None
            lengths[work.action, work.size.diameter, product or "", work.price].append(pipe.length)
    items = [Item(*work, pipe_count=len(own), length=sum(own)) for work, own in lengths.items()]
    return sorted(items, key=lambda item: (_BILLED_ACTIONS.index(item.action), item))


def _work_on(pipe: Pipe, variable: Variable, option: Option) -> Work:
    """A new pipe is priced by its chosen size, and cleaning by the size that the pipe has."""
    if option.action != "clean":
        return Work(option.action, option.size, price=option.size.cost if option.size else 0.0)
    existing = size_to_clean(variable.catalog, pipe.diameter)
    assert existing is not None  # only a size in the catalogue is offered cleaning
    return Work(option.action, existing, price=existing.cleaning_cost or 0.0)


def _highest_velocities(result: Result) -> Sequence[float | None]:
    """Of each of the network's pipes, or of its duplicate if that is faster."""
    pipe_count = len(result.problem.network.pipes)
    if result._envelope is None:
        return [None] * pipe_count
    preparation = prepare(result.problem)
    options = np.array(result._options or [0])[preparation.column]
    rows = np.arange(len(options))
    velocity = result._envelope.pipe_flow.value * preparation.pipes.speed[rows, options]
    if (is_omitted := preparation.pipes.coefficients.closed) is not None:
        velocity = np.where(is_omitted[rows, options], 0, velocity)
    highest = np.zeros(pipe_count)
    np.maximum.at(highest, preparation.links, velocity)
    return highest.tolist()
