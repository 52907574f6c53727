"""A problem's runs over time as arrays (rows, cases), on the host."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpipe.hydraulics.builders.modes import ModeTable
from jaxpipe.hydraulics.period.loads import RunCase
from jaxpipe.network.model import Network
from jaxpipe.network.over_time import regular_solves, rule_step
from jaxpipe.problem.cases import LoadCase
from jaxpipe.problem.periods import MOST_STEPS, Period
from jaxpipe.reading.clock import DAY

# In the fast model a run may take twice its regular solves, and these many more for each day.
_SPARE_SOLVES = 100
_SPARE_SOLVES_PER_CAUSE = 20  # for each tank and each control


def build_run_cases(network: Network, cases: Sequence[LoadCase], modes: ModeTable) -> RunCase:
    """The arrays of the fast model. An instant among the cases is a run of no duration."""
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
    return RunCase(
        duration=by_case([period.duration for period in periods], np.int32),
        most_solves=by_case([_quick_solves(network, one.duration) for one in periods], np.int32),
        first_mode=by_case([modes.of_state(case.state) for case in cases], np.int32),
        demand_scale=scale if (scale != 1).any() else None,
        steady_demands=steady if steady.any() else None,
        fire=fire if fire.any() else None,
        fire_times=fire_times if fire.any() else None,
    )


def _quick_solves(network: Network, duration: int) -> int:
    """The solves after which the fast model gives a run up, so that the rest of its tile can end.

    Two tanks that are nearly full can shut each other's inlets in turn, every few seconds.
    """
    regular = regular_solves(network, duration)
    checks = duration // rule_step(network) if network.rules else 0
    causes = len(network.tanks) + len(network.controls)
    spare = math.ceil(duration / DAY) * (_SPARE_SOLVES + _SPARE_SOLVES_PER_CAUSE * causes)
    return min(2 * regular + checks + spare, 2 * MOST_STEPS)


def for_exact_model(runs: RunCase) -> RunCase:
    """The same runs, with as many solves as any may take."""
    most_solves: Any = np.full_like(runs.most_solves, 2 * MOST_STEPS)
    return runs._replace(most_solves=most_solves)


def with_sampled_demands(runs: RunCase, factors: Any) -> RunCase:
    """The runs with every demand times its factor (junctions, cases)."""

    def scaled(demands: Any) -> Any:
        return None if demands is None else demands * factors

    return runs._replace(
        demand_scale=factors if runs.demand_scale is None else runs.demand_scale * factors,
        steady_demands=scaled(runs.steady_demands),
        fire=scaled(runs.fire),
    )
