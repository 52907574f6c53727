"""A tile's heads, flows and levels at the report times of runs over time. All traced."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.calling.tracing import Named
from jaxpipe.evaluation.kernels.lanes import (
    Lanes,
    head_loss,
    mark_cut_off,
    open_equipment,
)
from jaxpipe.evaluation.kernels.over_time import setup_of
from jaxpipe.evaluation.prepared.model import Cases
from jaxpipe.evaluation.states.inputs import Given, fixed_demands, given_in, lanes_of
from jaxpipe.evaluation.states.readings import (
    over_groups,
    readings_of,
    supplied_through,
)
from jaxpipe.evaluation.states.tables import Tables
from jaxpipe.hydraulics.period import run as period
from jaxpipe.hydraulics.period.run import Run, Setup
from jaxpipe.hydraulics.period.tanks import level_of
from jaxpipe.hydraulics.system import RUNNING, Solution, Status

T = TypeVar("T")


class Runs(NamedTuple):
    """One group of load cases under a caller's values, ready to run."""

    tables: Tables
    given: Given
    lanes: Lanes
    first_demands: Array  # (junctions, lanes)

    @classmethod
    def of(cls, tables: Tables, given: Given, cases: Cases, case_demands: Array) -> "Runs":
        lanes, demands = lanes_of(tables, given, cases, case_demands)
        shape = (len(demands), len(given.is_valid))
        return cls(tables, given, lanes, first_demands=jnp.broadcast_to(demands, shape))

    @property
    def setup(self) -> Setup:
        """What the solver needs."""
        setup = setup_of(self.given.model, self.lanes)
        timeline = replace(
            setup.timeline,
            given_demands=self.given.values.get("demand"),
            given_heads=self.given.values.get("source_head"),
        )
        return setup._replace(timeline=timeline)


class Step(NamedTuple):
    """One solve, and the step that follows it."""

    number: Array  # () counted from 0
    run: Run  # as it was solved; it means something only in the lanes that were running
    solution: Solution
    next_time: Array  # (lanes,)


class _Progress(NamedTuple):
    number: Array
    run: Run
    is_open: Array  # (equipment, lanes) as `supplied` was found for
    supplied: Array | None
    seen: Any


def run_through(runs: Runs, observe: Callable[[T, Step], T], seen: T) -> tuple[Array, T]:
    """Run every lane to its end. Returns each one's Status, and what `observe` has kept."""
    setup = runs.setup
    model = runs.given.model

    def one_more(before: _Progress) -> _Progress:
        branched_loss = head_loss(model, runs.lanes.laws.branched, before.run.loads.branched_flow)
        run, solution = period.solve_now(setup, before.run, branched_loss)
        is_open = open_equipment(solution)
        supplied = lax.cond(
            (is_open != before.is_open).any(),
            lambda: supplied_through(runs.tables, runs.lanes, is_open),
            lambda: before.supplied,
        )
        solution = mark_cut_off(solution, fixed_demands(runs.tables, run.demands) != 0, supplied)
        after = period.advance(setup, run, solution)
        seen = observe(before.seen, Step(before.number, run, solution, after.moment.time))
        return _Progress(before.number + 1, after, is_open, supplied, seen)

    run = period.begin(setup)._replace(demands=runs.first_demands)
    all_open = jnp.ones(run.moment.mode.shape, bool)
    start = _Progress(
        number=jnp.int32(0),
        run=period.ended(run, ~runs.given.is_valid, Status.INVALID_DESIGN),
        is_open=all_open,
        supplied=supplied_through(runs.tables, runs.lanes, all_open),
        seen=seen,
    )
    end = lax.while_loop(lambda progress: (progress.run.status == RUNNING).any(), one_more, start)
    return end.run.status, end.seen


def solve_tile(tables: Tables, inputs: Named) -> tuple[Named, None]:
    """Run inputs (designs, ...) under every load case."""
    given = given_in(tables, inputs)

    def run_group(cases: Cases, case_demands: Array, saved: None) -> tuple[Named, None]:
        return _reports(Runs.of(tables, given, cases, case_demands)), None

    return over_groups(tables, run_group)


def _reports(runs: Runs) -> Named:
    """The results (lanes, times, elements) of one group of load cases."""
    tables = runs.tables
    timeline = runs.setup.timeline
    lane = jnp.arange(len(runs.given.is_valid), dtype=jnp.int32)

    def keep(reports: Named, step: Step) -> Named:
        run = step.run
        report, past_it = jnp.divmod(run.moment.time, timeline.steps.report)
        is_due = (run.status == RUNNING) & (past_it == 0)
        place = jnp.where(is_due, report, tables.times)  # a write past the end is dropped

        def write(_: Array, reports: Named) -> Named:
            readings = readings_of(
                tables, runs.lanes, step.solution, loads=run.loads, demands=run.demands
            )
            readings["level"] = level_of(timeline.tanks, run.moment.volume).astype(tables.real)
            return {
                name: reports[name]
                .at[lane, place]
                .set(tables.transposed(rows), mode="drop", unique_indices=True)
                for name, rows in readings.items()
            }

        # A loop of one turn or none. A condition would copy the reports.
        return lax.fori_loop(jnp.int32(0), is_due.any().astype(jnp.int32), write, reports)

    counts = {
        "head": tables.model.system.junctions,
        "demand": tables.model.system.junctions,
        "flow": tables.links,
        "level": len(timeline.tanks.floor),
    }
    blank = jax.tree.map(
        lambda rows: jnp.zeros((len(lane), tables.times, rows), tables.real), counts
    )
    status, reports = run_through(runs, keep, blank)
    return {**reports, "status": status}
