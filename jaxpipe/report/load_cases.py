"""A result's load cases: which are the tightest, and what each leaves at the junctions."""

import numpy as np

from jaxpipe.evaluation.confirm import exact_margins
from jaxpipe.search.result import Result


def tightest_first(result: Result) -> list[int]:
    """Case numbers: the unsolved, then by the smallest margin of any limit, then by the lowest pressure."""
    if len(result.cases) == 1:
        return [0]
    design = np.array([result.best.options if result.designs else ()], int)
    slack = exact_margins(result.problem, design).slack[0]
    lowest = [np.fmin.reduce(pressures(result, case), initial=np.inf) for case in range(len(result.cases))]
    return np.lexsort(np.array([lowest, slack, [case.converged for case in result.cases]])).tolist()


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
