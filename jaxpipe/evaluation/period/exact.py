"""Runs a tile of designs over time in float64, a few solves to a call.

Between calls the host can take the first design's solves, and Ctrl-C can get through. So memory
does not grow with the length of a run, unless the caller keeps what it is given.
"""

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.kernels import over_time
from jaxpipe.evaluation.kernels.equipment_lookup import equipped
from jaxpipe.evaluation.kernels.lanes import Lanes, closed_pipes, every_pipe, spread
from jaxpipe.evaluation.kernels.option_lookup import discrete_tile, option_dtype
from jaxpipe.evaluation.kernels.over_time import Progress, Step
from jaxpipe.evaluation.kernels.scoring import Margins, worst_margins
from jaxpipe.evaluation.kernels.tiling import whole_tiles
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.hydraulics.period.energy import Usage
from jaxpipe.hydraulics.period.run import tank_inflows
from jaxpipe.hydraulics.period.tanks import level_of
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.compilation import Program, optimising
from jaxpipe.runtime.devices import float64_scope

_SOLVES_PER_CALL = 64

# For so little work, optimising the code takes longer than running it.
_MOST_BRIEF_WORK = 1_000_000  # links times solves, in all load cases
_MOST_BRIEF_CALLS = 24  # in one run; only then does it show that it has very many events


class Solves(NamedTuple):
    """Some solves of one design, in the solver's order of rows. Each array is (solves, rows)."""

    time: Any  # (solves,) s
    head: Any  # of the junctions, m above the datum
    demands: Any  # m3/s
    supplied: Any  # of the junctions
    source_head: Any  # m above the datum
    level: Any  # of the tanks
    inflow: Any  # of the tanks, m3/s
    flow: Any  # of the pipes, m3/s
    velocity: Any  # of the pipes, m/s whichever way
    loss: Any  # of the pipes, m whichever way; zero if one is closed
    closed: Any  # of the pipes, as `closed_pipes` has it
    equipment_flow: Any
    status: Any  # of the equipment, a LinkStatus
    mode: Any  # of the equipment

    def pick(self, rows: Any) -> "Solves":
        """These of the solves; or for a single number, that one, without the leading axis."""
        return Solves(*(array[rows] for array in self))

    @classmethod
    def joined(cls, parts: list["Solves"]) -> "Solves":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class RunEnd(NamedTuple):
    """How a tile's runs ended. Each array has the design as its last axis."""

    margins: Margins
    usage: Usage
    time: Any  # s, of the last solve that was tried
    checked: Any  # (junctions, designs) those at which the limits apply


class _Call(NamedTuple):
    """What one call of the program gives."""

    progress: Progress
    is_running: Array  # ()
    solves: Solves  # of the first design, with room for `_SOLVES_PER_CALL`
    solve_count: Array  # () how many of those are real
    end: RunEnd


def _lanes(model: Model, options: Array, case: Array) -> tuple[Model, Lanes]:
    """The lanes of some designs in one load case, and the model with their equipment."""
    cases = jax.tree.map(lambda groups: groups[case], model.cases)
    tile = discrete_tile(model, options)
    return equipped(model, tile), spread(model, tile, cases)


@Program
def _begin(model: Model, options: Array, case: Array) -> Progress:
    return over_time.begin(*_lanes(model, options, case))


def _first_lane(model: Model, lanes: Lanes, step: Step) -> Solves:
    """One solve of the first design, without the leading axis."""
    assert model.timeline
    solved = step.solved
    non_pipes = solved.solution.non_pipes
    moment = step.run.moment
    flow = jnp.concatenate(solved.flow)
    losses = [
        loss if pipes.coefficients.closed is None else jnp.where(pipes.coefficients.closed, 0, loss)
        for pipes, loss in zip(solved.pipes, solved.loss, strict=True)
    ]
    every_lane = Solves(
        time=moment.time,
        head=solved.solution.head,
        demands=step.run.demands,
        supplied=_or_everywhere(model, solved.supplied),
        source_head=step.run.loads.source_head,
        level=level_of(model.timeline.tanks, moment.volume),
        inflow=tank_inflows(model.timeline, non_pipes),
        flow=flow,
        velocity=abs(flow) * jnp.concatenate([pipes.speed for pipes in solved.pipes]),
        loss=abs(jnp.concatenate(losses)),
        closed=every_pipe(closed_pipes(model, lanes, solved.solution), like=solved.loss),
        equipment_flow=non_pipes.flow[: len(moment.mode)] if non_pipes else flow[:0],
        status=non_pipes.switches.status if non_pipes and non_pipes.switches else moment.mode,
        mode=moment.mode,
    )
    return jax.tree.map(lambda rows: rows[..., 0], every_lane)


def _or_everywhere(model: Model, supplied: Array | None) -> Array:
    return jnp.ones((model.system.junctions, model.lanes), bool) if supplied is None else supplied


@Program
def _go_on(model: Model, options: Array, case: Array, progress: Progress) -> _Call:
    """Take up to `_SOLVES_PER_CALL` more solves."""
    model, lanes = _lanes(model, options, case)

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def take_step(progress: Progress) -> tuple[Progress, Solves, Array]:
        progress, step = over_time.take_step(model, lanes, progress)
        return progress, _first_lane(model, lanes, step), step.counts[0]

    def one_more(carried: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, progress, solves, count = carried
        progress, solve, counts = take_step(progress)
        solves = jax.tree.map(lambda rows, row: rows.at[turn].set(row), solves, solve)
        return turn + 1, progress, solves, count + counts

    def has_more(carried: tuple[Any, ...]) -> Array:
        turn, progress, *_ = carried
        return (turn < _SOLVES_PER_CALL) & progress.is_running

    _, one_solve, _ = take_step.eval_shape(progress)
    room = jax.tree.map(lambda row: jnp.zeros((_SOLVES_PER_CALL, *row.shape), row.dtype), one_solve)
    zero = jnp.int32(0)
    _, progress, solves, count = lax.while_loop(has_more, one_more, (zero, progress, room, zero))
    outcome = over_time.outcome_so_far(model, lanes, progress)
    end = RunEnd(
        margins=worst_margins(model.system.backend, outcome),
        usage=progress.run.usage,
        time=progress.run.moment.time,
        checked=_or_everywhere(model, progress.supplied.at_best),
    )
    return _Call(
        progress, is_running=progress.is_running, solves=solves, solve_count=count, end=end
    )


def _options(model: Model, designs: np.ndarray) -> np.ndarray:
    (tile,) = whole_tiles(designs, model.designs_per_tile)
    return np.ascontiguousarray(tile.T, option_dtype(model))


def run_exactly(
    model: Model, designs: np.ndarray, case: int, keep: Callable[[Solves], None]
) -> RunEnd:
    """Run designs (n, variables), at most a tile of them, in one load case of the exact model.

    `keep` is given the first design's solves, a few at a time. All the arrays are NumPy's.
    """
    arguments = (model, _options(model, designs), np.int32(case))
    with float64_scope():
        progress = _begin(*arguments)
        for calls in itertools.count():
            with optimising(True) if calls >= _MOST_BRIEF_CALLS else nullcontext():
                call = _go_on(*arguments, progress)
            progress = call.progress
            if count := int(call.solve_count):
                keep(Solves(*(np.asarray(rows)[:count] for rows in call.solves)))
            if not call.is_running:
                break
    return jax.tree.map(lambda array: np.asarray(array)[..., : len(designs)], call.end)


def only_a_few_runs(problem: Problem) -> AbstractContextManager[None]:
    """A block in which a problem is run so seldom that its code may be left unoptimised."""
    return optimising(not problem.runs_over_time or problem.work > _MOST_BRIEF_WORK)


def warm_up_runs(model: Model, meanwhile: Callable[[], object]) -> None:
    """Compile `run_exactly` ahead, and call `meanwhile` while XLA works."""
    any_design = np.zeros((1, len(model.costs)), int)
    arguments = (model, _options(model, any_design), np.int32(0))
    with float64_scope():
        _go_on.compile(*arguments, _begin(*arguments), meanwhile=meanwhile)
