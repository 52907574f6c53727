"""A result's load cases: which are the tightest, and what each leaves at the junctions."""

import numpy as np

from jaxpipe.search.result import Result


def tightest_first(result: Result) -> list[int]:
    """Case numbers: the unsolved, then by the smallest margin of any limit, or else by the lowest pressure."""

    def ease(case: int) -> tuple[float, float]:
        slack = result.cases[case].slack
        return slack, np.fmin.reduce(
            pressures(result, case), initial=np.inf
        ) if slack == np.inf else 0

    return sorted(range(len(result.cases)), key=ease)


def pressures(result: Result, case: int) -> np.ndarray:
    """Metres (junctions,); NaN where there is no solution."""
    nodes, junctions = result.cases[case].nodes, result.problem.network.junctions
    return np.array(
        [nodes[junction.id].pressure if nodes else None for junction in junctions], float
    )


def least_pressures(result: Result, case: int) -> np.ndarray:
    """Metres (junctions,) that the minimum pressure and head ask for; NaN where there is neither."""
    limits = result.problem.load_cases[case].limits
    elevations = [junction.elevation for junction in result.problem.network.junctions]
    least = np.maximum(limits["min_pressure"], limits["min_head"] - elevations)
    return np.where(np.isfinite(least), least, np.nan)
