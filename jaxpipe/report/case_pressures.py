"""The junctions' pressures in a result's load cases, and which of the cases are the tightest.

A case is given by its index into `Result.cases`.
"""

import numpy as np

from jaxpipe.search.result import Result


def tightest_first(result: Result) -> list[int]:
    """Order the load cases: first the unsolved, then by the smallest margin of any limit.

    Cases with no limit come last, in the order of their lowest pressure.
    """

    def room_to_spare(case: int) -> tuple[float, float]:
        slack = result.cases[case].slack
        if slack != np.inf:
            return slack, 0.0
        lowest_pressure = np.fmin.reduce(junction_pressures(result, case), initial=np.inf)
        return slack, lowest_pressure

    return sorted(range(len(result.cases)), key=room_to_spare)


def junction_pressures(result: Result, case: int) -> np.ndarray:
    """The pressures (junctions,) in m; NaN at a junction that has no solution."""
    nodes = result.cases[case].nodes
    junctions = result.problem.network.junctions
    if not nodes:
        return np.full(len(junctions), np.nan)
    return np.array([nodes[junction.id].pressure for junction in junctions], dtype=float)


def required_pressures(result: Result, case: int) -> np.ndarray:
    """The least pressures (junctions,) in m that meet both the minimum pressure and minimum head.

    A junction that has neither limit gets NaN.
    """
    limits = result.problem.load_cases[case].limits
    elevations = [junction.elevation for junction in result.problem.network.junctions]
    required = np.maximum(limits["min_pressure"], limits["min_head"] - elevations)
    return np.where(np.isfinite(required), required, np.nan)
