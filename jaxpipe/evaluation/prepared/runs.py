"""A problem's runs over time as arrays (rows, cases), on the host."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpipe.hydraulics.builders.modes import ModeTable
from jaxpipe.hydraulics.period.loads import RunCase
from jaxpipe.network.model import Network
from jaxpipe.network.over_time import regular_solves, rule_step
from jaxpipe.problem.decisions.equipment import ScheduleVariable, of_kind
from jaxpipe.problem.periods import MOST_STEPS, Period
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.clock import DAY

MOST_SOLVES = 2 * MOST_STEPS  # in one run, with all its events

# In the fast model a run may take twice its regular solves, and these many more for each day.
_SPARE_SOLVES = 80
_SPARE_SOLVES_PER_CAUSE = 6  # for each tank and each control


def build_run_cases(problem: Problem, modes: ModeTable) -> RunCase:
    """The arrays of the fast model. An instant among the cases is a run of no duration."""
    network = problem.solved_network
    cases = problem.load_cases
    junctions = len(network.junctions)
    no_run = Period(duration=0, demand_scale=np.ones(junctions), steady_demands=np.zeros(junctions))
    periods = [case.period or no_run for case in cases]

    def by_case(columns: Sequence[Any], dtype: type = np.float64) -> Any:
        return np.array(columns, dtype).reshape(len(cases), -1).T

    fire: Any = np.zeros((junctions, len(cases)))
    fire_times: Any = np.zeros((2, len(cases)), np.int32)
    for column, period in enumerate(periods):
        if period.fire:
            fire[period.fire.junction, column] = period.fire.flow
            fire_times[:, column] = period.fire.start, period.fire.end

    scale = by_case([period.demand_scale for period in periods])
    steady = by_case([period.steady_demands for period in periods])
    unhurried = by_case([_unhurried_solves(network, one.duration) for one in periods], np.int32)
    hurried = by_case([_hurried_solves(network, one.duration) for one in periods], np.int32)
    changes = by_case([_changes_between_steps(problem, one.duration) for one in periods], np.int32)
    unhurried += changes
    hurried += changes
    return RunCase(
        duration=by_case([period.duration for period in periods], np.int32),
        unhurried_solves=unhurried,
        most_solves=unhurried + hurried,
        first_mode=by_case([modes.of_state(case.state) for case in cases], np.int32),
        demand_scale=scale if (scale != 1).any() else None,
        steady_demands=steady if steady.any() else None,
        fire=fire if fire.any() else None,
        fire_times=fire_times if fire.any() else None,
    )


def _unhurried_solves(network: Network, duration: int) -> int:
    """The solves after which the fast model hurries a run, so that the rest of its tile can end.

    Two tanks that are nearly full can shut each other's inlets in turn, every few seconds.
    """
    regular = regular_solves(network, duration)
    checks = duration // rule_step(network) if network.rules else 0
    causes = len(network.tanks) + len(network.controls)
    spare = math.ceil(duration / DAY) * (_SPARE_SOLVES + _SPARE_SOLVES_PER_CAUSE * causes)
    return min(2 * regular + checks + spare, MOST_SOLVES)


def _hurried_solves(network: Network, duration: int) -> int:
    """The solves that a run may take once it is hurried."""
    return 2 * regular_solves(network, duration) + math.ceil(duration / DAY) * _SPARE_SOLVES


def _changes_between_steps(problem: Problem, duration: int) -> int:
    """The most solves that schedules add to a run, by changing a speed between regular steps."""
    steps = {variable.step for variable in of_kind(problem.variables, ScheduleVariable).values()}
    report_step = problem.network.report_step
    return sum(duration // step for step in steps if step % report_step)


def for_exact_model(runs: RunCase) -> RunCase:
    """The same runs, with as many solves as any may take."""
    solves: Any = np.full_like(runs.most_solves, MOST_SOLVES)
    return runs._replace(unhurried_solves=solves, most_solves=solves)


def with_sampled_demands(runs: RunCase, factors: Any) -> RunCase:
    """The runs with every demand times its factor (junctions, cases)."""

    def scaled(demands: Any) -> Any:
        return None if demands is None else demands * factors

    return runs._replace(
        demand_scale=factors if runs.demand_scale is None else runs.demand_scale * factors,
        steady_demands=scaled(runs.steady_demands),
        fire=scaled(runs.fire),
    )
