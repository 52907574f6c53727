"""Runs a tile over time, and keeps the worst margin at every place. All traced.

Nothing here grows with the length of the run.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.kernels.extras import margin_rows
from jaxpipe.evaluation.kernels.lanes import (
    Lanes,
    Outcome,
    Solved,
    find_supplied,
    head_loss,
    open_equipment,
    with_margins,
)
from jaxpipe.evaluation.kernels.margins import LocalMargins, run_margins
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.hydraulics.period import run as period
from jaxpipe.hydraulics.period.energy import Usage
from jaxpipe.hydraulics.period.run import Run, Setup
from jaxpipe.hydraulics.period.tanks import level_of
from jaxpipe.hydraulics.sparse.tables import lowest
from jaxpipe.hydraulics.system import RUNNING, Status
from jaxpipe.reading.clock import HOUR

T = TypeVar("T")


class Supplied(NamedTuple):
    """Which junctions have a source. Each is (junctions, lanes), or None if all always have."""

    now: Array | None
    at_best: Array | None  # with all the equipment open; the limits apply at these


class Progress(NamedTuple):
    """A run, and the worst that it has met so far."""

    run: Run
    margins: LocalMargins  # but those of tanks and pumps
    lowest_level: Array  # (tanks, lanes) after the first solve
    highest_level: Array
    stuck_hours: Array  # (lanes,) that tanks have spent empty or full, and beyond a limit
    lowest_head: Array  # (lanes,) while a demand was cut off; infinite if none has been
    peak_demand: Array | None  # (lanes,) the highest total so far, if telescoping is checked there
    iterations: Array  # (lanes,)
    supplied: Supplied
    equipment_is_open: Array  # (equipment, lanes) as `supplied.now` was found for

    @property
    def is_running(self) -> Array:
        """Whether any lane has more to solve."""
        return (self.run.status == RUNNING).any()


class Step(NamedTuple):
    """One solve of a run. It means something only in the lanes that were running."""

    run: Run  # as it was solved, before the clocks moved on
    solved: Solved

    @property
    def counts(self) -> Array:
        """The lanes (lanes,) that were running, and converged."""
        return (self.run.status == RUNNING) & (self.solved.solution.status == int(Status.CONVERGED))


def setup_of(model: Model, lanes: Lanes) -> Setup:
    """What the solver needs to run these lanes."""
    cases = lanes.cases
    assert model.timeline and cases.run
    return Setup(
        system=model.system,
        timeline=model.timeline,
        pipes=lanes.laws.looped,
        first_loads=cases.loads,
        case=cases.run,
    )


def begin(model: Model, lanes: Lanes) -> Progress:
    """The progress before the first solve."""
    run = period.begin(setup_of(model, lanes))
    all_open = jnp.ones(run.moment.mode.shape, bool) if lanes.absent is None else ~lanes.absent
    at_best = find_supplied(model, lanes, all_open)
    infinite = jnp.full(run.solves.shape, jnp.inf, model.dtype)

    def no_margin(rows: int) -> Array:
        return jnp.full((rows, len(infinite)), jnp.inf, model.dtype)

    margins = LocalMargins.like(lanes.cases.limits, model.column, fill=no_margin)
    margins.elsewhere.update(
        {name: no_margin(rows) for name, rows in margin_rows(model, lanes.chosen)}
    )
    lowest_head = infinite
    customers = lanes.cases.extras.other_customers
    if customers is not None and at_best is not None:
        # Without a demand, they may be shut off for a while, but not for good.
        lowest_head = jnp.where((customers & ~at_best).any(axis=0), 0, infinite)
    return Progress(
        run=run,
        margins=margins,
        lowest_level=jnp.full_like(run.moment.volume, jnp.inf),
        highest_level=jnp.full_like(run.moment.volume, -jnp.inf),
        stuck_hours=jnp.zeros(len(infinite)),
        lowest_head=lowest_head,
        peak_demand=-infinite if "telescoping" in lanes.chosen else None,
        iterations=jnp.zeros_like(run.solves),
        supplied=Supplied(now=at_best, at_best=at_best),
        equipment_is_open=all_open,
    )


def take_step(model: Model, lanes: Lanes, before: Progress) -> tuple[Progress, Step]:
    """Solve each running lane's present moment, note its margins, and move its clock on."""
    setup = setup_of(model, lanes)
    loads = before.run.loads
    branched_loss = head_loss(model, lanes.laws.branched, loads.branched_flow)
    run, solution = period.solve_now(setup, before.run, branched_loss)

    # Within a run, EPANET reports a pressure at a junction that pumps and valves have shut off for
    # a while. A design must hold there too, so only what is cut off for good is left out.
    solved = with_margins(
        model,
        lanes,
        solution,
        loads=loads,
        branched_loss=branched_loss,
        supplied=before.supplied.at_best,
    )
    progress = _with_supply(model, lanes, before, open_equipment(solution))
    step = Step(run, solved._replace(supplied=progress.supplied.now))
    after = period.advance(setup, run, solution)
    seconds = after.moment.time - run.moment.time
    progress = _with_worst(model, lanes, progress, step, seconds)
    if not model.system.exact:
        # Only a user wants the rest of a run that has cut a demand off, and it is slow to solve.
        after = period.ended(after, progress.lowest_head < jnp.inf, Status.CUT_OFF)
    return progress._replace(run=after), step


def _with_supply(model: Model, lanes: Lanes, progress: Progress, is_open: Array) -> Progress:
    """Find anew which junctions have a source, if any link has opened or closed."""
    if progress.supplied.now is None:
        return progress
    now = lax.cond(
        (is_open != progress.equipment_is_open).any(),
        lambda: find_supplied(model, lanes, is_open),
        lambda: progress.supplied.now,
    )
    return progress._replace(
        supplied=progress.supplied._replace(now=now), equipment_is_open=is_open
    )


def _with_worst(
    model: Model, lanes: Lanes, progress: Progress, step: Step, seconds: Array
) -> Progress:
    """Add one solve, and the step of so many seconds that follows it, to the worst so far."""
    assert model.timeline
    counts = step.counts
    solution = step.solved.solution

    def lower(so_far: Array, now: Array, where: Array = counts) -> Array:
        return jnp.where(where, jnp.minimum(so_far, now), so_far)

    moment = step.run.moment
    level = level_of(model.timeline.tanks, moment.volume)
    is_later = counts & (moment.time > 0)
    stuck_hours = progress.stuck_hours
    if (least_level := lanes.cases.run_limits.get("min_level")) is not None:
        is_dry = (moment.volume <= 0) & (level < least_level) & is_later
        stuck_hours += is_dry.sum(axis=0) * seconds / HOUR
    if (most_level := lanes.cases.run_limits.get("max_level")) is not None:
        is_full = (moment.volume >= model.timeline.tanks.capacity) & (level > most_level) & is_later
        stuck_hours += is_full.sum(axis=0) * seconds / HOUR

    lowest_head = progress.lowest_head
    if step.solved.supplied is not None:
        lacks_supply = step.run.loads.has_demand & ~step.solved.supplied
        sunk = lowest(model.system.backend, jnp.where(lacks_supply, solution.head, jnp.inf))
        lowest_head = lower(lowest_head, sunk)

    margins = jax.tree.map(lower, progress.margins, step.solved.margins)
    peak_demand = progress.peak_demand
    if peak_demand is not None:
        total = step.run.demands.sum(axis=0).astype(peak_demand.dtype)
        is_peak = counts & (total > peak_demand)
        peak_demand = jnp.where(is_peak, total, peak_demand)
        now, so_far = (
            one.elsewhere["telescoping"] for one in (step.solved.margins, progress.margins)
        )
        margins.elsewhere["telescoping"] = jnp.where(is_peak, now, so_far)
    return progress._replace(
        margins=margins,
        peak_demand=peak_demand,
        lowest_level=lower(progress.lowest_level, level, is_later),
        highest_level=-lower(-progress.highest_level, -level, is_later),
        stuck_hours=stuck_hours,
        lowest_head=lowest_head,
        iterations=progress.iterations + solution.iterations,
    )


def outcome_so_far(model: Model, lanes: Lanes, progress: Progress) -> Outcome:
    """How the lanes have fared, with the limits on tanks and pumps too."""
    assert model.timeline
    run = progress.run
    assert lanes.cases.run
    has_finished = run.moment.time >= lanes.cases.run.duration[0]
    final_level = level_of(model.timeline.tanks, run.moment.volume)
    elsewhere = run_margins(
        lanes.cases.run_limits,
        lowest_level=progress.lowest_level,
        highest_level=progress.highest_level,
        final_level=jnp.where(has_finished, final_level, jnp.inf),
        starts=jnp.where(has_finished, run.usage.starts, run.usage.later_starts),
    )
    may_be_cut_off = (run.status == int(Status.CONVERGED)) | (run.status == int(Status.STEP_LIMIT))
    is_cut_off = may_be_cut_off & (progress.lowest_head < jnp.inf)
    return Outcome(
        margins=progress.margins._replace(elsewhere=progress.margins.elsewhere | elsewhere),
        status=jnp.where(is_cut_off, int(Status.CUT_OFF), run.status),
        iterations=progress.iterations,
        dtype=model.dtype,
        lowest_head=progress.lowest_head,
        stuck_hours=progress.stuck_hours,
        round_off=model.extras.round_off,
        energy_cost=_energy_cost(lanes.cases.extras.energy_weights, run.usage),
    )


def _energy_cost(weights: Array | None, usage: Usage) -> Array | None:
    """What the pumps' work so far adds to each lane's cost; None if energy is not counted."""
    if weights is None:
        return None
    per_cost, per_kilowatt = weights
    cost = per_cost * usage.cost.sum(axis=0) + per_kilowatt * usage.peak_power
    return jnp.where(jnp.isfinite(cost), cost, 0)  # the status tells of a solve that failed


def run_to_end(
    model: Model,
    lanes: Lanes,
    observe: Callable[[Any, Step], Any] = lambda seen, step: seen,
    seen: Any = None,
) -> tuple[Outcome, Any]:
    """Run every lane to its end. Returns the outcome, and what `observe(seen, step)` has kept."""

    def one_more(carried: tuple[Progress, Any]) -> tuple[Progress, Any]:
        progress, seen = carried
        progress, step = take_step(model, lanes, progress)
        return progress, observe(seen, step)

    start = (begin(model, lanes), seen)
    progress, seen = lax.while_loop(lambda carried: carried[0].is_running, one_more, start)
    return outcome_so_far(model, lanes, progress), seen


def outcome_of_runs(model: Model, lanes: Lanes) -> Outcome:
    """Run every lane to its end, with the pipes and the junctions in float32 if the model may."""
    if not model.runs_in_float32:
        return run_to_end(model, lanes)[0]
    system, pipes, narrow_lanes = _as_type((model.system, model.pipes, lanes), np.float32)
    if system.non_pipes:
        system = replace(system, linear=model.system.linear)  # a closed link is too steep
    # A level may equal its limit, as that of a full tank which must refill does.
    cases = narrow_lanes.cases._replace(run_limits=lanes.cases.run_limits)
    narrow_model = replace(model, system=system, pipes=pipes)
    outcome, _ = run_to_end(narrow_model, narrow_lanes._replace(cases=cases))
    margins, lowest_head = _as_type((outcome.margins, outcome.lowest_head), model.dtype)
    return outcome._replace(margins=margins, lowest_head=lowest_head, dtype=model.dtype)


def _as_type(arrays: T, dtype: type) -> T:
    """A tree of arrays with its floats converted."""
    return jax.tree.map(
        lambda array: array.astype(dtype) if array.dtype.kind == "f" else array, arrays
    )
