"""The page's table of load cases: each one's demand, and its extremes of pressure and velocity."""

from collections.abc import Sequence

import numpy as np

from jaxpipe.evaluation.snapshots import Snapshot
from jaxpipe.network.units import Units
from jaxpipe.report.blocks import Blocks, Table
from jaxpipe.report.case_pressures import junction_pressures
from jaxpipe.report.formatting import MISSING, measure, name_and_time
from jaxpipe.search.result import Result


def load_cases(result: Result, cases: Sequence[int]) -> Blocks:
    """A row for each index into the result's cases. Those with no solution are alarming."""
    units = result.problem.network.units
    headings = (
        "Load case",
        f"Demand ({units.flow_name})",
        f"Lowest pressure ({units.pressure_name})",
        f"Highest pressure ({units.pressure_name})",
        f"Highest velocity ({units.length_name}/s)",
    )
    rows = [_case_row(result, case) for case in cases]
    unsolved = [row for row, case in enumerate(cases) if not result.cases[case].converged]
    yield Table(headings, rows, alarming_rows=unsolved)


def case_label(snapshot: Snapshot) -> str:
    """A load case's name, with a remark if it has no proper solution."""
    label = name_and_time(snapshot.name, snapshot.time)
    if snapshot.converged:
        return label
    if snapshot.cut_off:
        return f"{label} (demand cut off)"
    return f"{label} (not solved)"


def _case_row(result: Result, case: int) -> list[str]:
    units = result.problem.network.units
    snapshot = result.cases[case]
    load_case = result.problem.load_cases[case]
    total_demand = snapshot.demand if load_case.period else load_case.state.demands.sum()
    lowest, highest = _extreme_pressures(result, case)
    return [
        case_label(snapshot),
        measure(total_demand, units.flow),
        lowest,
        highest,
        _highest_velocity(snapshot, units),
    ]


def _extreme_pressures(result: Result, case: int) -> tuple[str, str]:
    """The lowest and the highest pressure, each with its junction."""
    network = result.problem.network
    pressures = junction_pressures(result, case)
    if np.isnan(pressures).all():
        return MISSING, MISSING

    def at_junction(index: int) -> str:
        pressure = measure(pressures[index], network.units.pressure)
        return f"{pressure} at {network.junctions[index].id}"

    lowest = int(np.nanargmin(pressures))
    highest = int(np.nanargmax(pressures))
    return at_junction(lowest), at_junction(highest)


def _highest_velocity(snapshot: Snapshot, units: Units) -> str:
    """The highest velocity, with its link."""
    links = snapshot.links
    if not links:
        return MISSING
    fastest = max(links, key=lambda name: links[name].velocity)
    return f"{measure(links[fastest].velocity, units.length)} in {fastest}"
