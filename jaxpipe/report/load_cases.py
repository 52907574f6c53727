"""A result's load cases: which are the tightest, and what each leaves at the junctions."""

import numpy as np

from jaxpipe.evaluation.scoring import METRES_PER_RATIO
from jaxpipe.problem.parts import NODE_LIMITS
from jaxpipe.search.result import Result


def tightest_first(result: Result) -> list[int]:
    """Case numbers: the unsolved, then by the smallest margin of any limit, then by the lowest pressure."""
    slack: dict[str, float] = {}
    for check in result.limits:
        metres = check.margin if check.limit in NODE_LIMITS else METRES_PER_RATIO * check.margin / check.bound
        slack[check.case] = min(metres, slack.get(check.case, np.inf))

    def ease(case: int) -> tuple[bool, float, float]:
        snapshot = result.cases[case]
        return (
            snapshot.converged,
            slack.get(snapshot.name, np.inf),
            np.fmin.reduce(pressures(result, case), initial=np.inf),
        )

    return sorted(range(len(result.cases)), key=ease)


def pressures(result: Result, case: int) -> np.ndarray:
    """Metres (junctions,); NaN where there is no solution."""
    nodes, junctions = result.cases[case].nodes, result.problem.network.junctions
    return np.array([nodes[junction.id].pressure if nodes else None for junction in junctions], float)


def least_pressures(result: Result, case: int) -> np.ndarray:
    """Metres (junctions,) that the minimum pressure and head ask for; NaN where there is neither."""
    limits = result.problem.load_cases[case].limits
    elevations = [junction.elevation for junction in result.problem.network.junctions]
    least = np.maximum(limits["min_pressure"], limits["min_head"] - elevations)
    return np.where(np.isfinite(least), least, np.nan)
