"""A result as NumPy arrays and pandas data frames, in SI units."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxpipe.evaluation.period.history import History
from jaxpipe.reading.faults import InputError, unknown
from jaxpipe.search.result import Result

if TYPE_CHECKING:
    from pandas import DataFrame

Columns = dict[str, np.ndarray]
TableName = Literal[
    "designs",
    "choices",
    "nodes",
    "links",
    "limits",
    "levels",
    "lowest_pressure",
    "pumps",
    "pump_runs",
]


def to_arrays(result: Result, table: TableName = "designs") -> Columns:
    """One of the result's tables, as an array for each column. A missing number is NaN.

    `designs` and `choices` cover every design. `nodes`, `links` and `limits` cover the best one,
    in every load case. `levels`, `lowest_pressure`, `pumps` and `pump_runs` cover its runs over
    time, with times in seconds and energy in kWh.
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"expected the Result of a search or of simulate, not {type(result).__name__}."
        )
    if table not in _TABLES:
        raise InputError(unknown("table", str(table), _TABLES))
    return _TABLES[table](result)


def to_frame(result: Result, table: TableName = "designs") -> "DataFrame":
    """The table of `to_arrays` as a pandas data frame."""
    try:
        import pandas
    except ImportError:
        raise ImportError(
            "to_frame needs pandas. Install it with: pip install pandas. Or use to_arrays."
        ) from None
    # A frame's column has one dimension, so each design's options become one cell.
    columns = {
        name: list(array) if array.ndim > 1 else array
        for name, array in to_arrays(result, table).items()
    }
    return pandas.DataFrame(columns)


def _designs(result: Result) -> Columns:
    """A row for each design. Its `options` are an array (designs, variables)."""
    designs = result.designs
    options = np.array([design.options for design in designs], dtype=int)
    split_pipes = [len(design.segments) for design in designs]
    parts = ("capital_cost", "energy_cost") if result.problem.energy else ()
    return {
        "cost": np.array([design.cost for design in designs], dtype=float),
        **{part: np.array([getattr(design, part) for design in designs], float) for part in parts},
        "feasible": np.array([design.feasible for design in designs], dtype=bool),
        "margin": np.array([design.margin for design in designs], dtype=float),
        "violation": np.array([design.violation for design in designs], dtype=float),
        "reliability": np.array([design.reliability for design in designs], dtype=float),
        "resilience": np.array([design.resilience for design in designs], dtype=float),
        **({"split_pipes": np.array(split_pipes)} if any(split_pipes) else {}),
        # The shape is stated so that it holds when there is no design.
        "options": options.reshape(len(designs), len(result.problem.variables)),
    }


def _choices(result: Result) -> Columns:
    """A row for each decided pipe of each design, or for each of its segments."""
    parts = [
        (index, pipe, choice.action, part)
        for index, design in enumerate(result.designs)
        for pipe, choice in design.choices.items()
        for part in choice.segments or [choice]
    ]
    rows = [(*of_pipe, part.diameter) for *of_pipe, part in parts]
    columns = _as_columns(rows, design=int, pipe=str, action=str, diameter=float)
    sizes = [part for _, _, _, part in parts]
    if result.problem.has_products:
        columns["product"] = np.array([size.product or "" for size in sizes], str)
    if any(design.segments for design in result.designs):
        columns["segment_length"] = np.array(
            [getattr(size, "length", None) for size in sizes], float
        )
    return columns


def _nodes(result: Result) -> Columns:
    """A row for each node in each load case that has a solution."""
    rows = [
        (case.name, name, node.head, node.pressure)
        for case in result.cases
        for name, node in case.nodes.items()
    ]
    return _as_columns(rows, case=str, node=str, head=float, pressure=float)


def _links(result: Result) -> Columns:
    """A row for each link in each load case that has a solution."""
    rows = [
        (case.name, name, link.flow, link.velocity, link.closed)
        for case in result.cases
        for name, link in case.links.items()
    ]
    return _as_columns(rows, case=str, link=str, flow=float, velocity=float, closed=bool)


def _limits(result: Result) -> Columns:
    """A row for each limit that is broken, and for the tightest place of each that holds."""
    rows = [
        (check.limit, check.where, check.case, check.value, check.bound, check.margin, check.holds)
        for check in result.limits
    ]
    columns = _as_columns(
        rows, limit=str, where=str, case=str, value=float, bound=float, margin=float, holds=bool
    )
    if result.problem.runs_over_time:
        columns["time"] = np.array([check.time for check in result.limits], dtype=float)
    return columns


def _histories(result: Result) -> list[tuple[str, History]]:
    """Each load case that has been run to its end, by name."""
    return [(case.name, case.period) for case in result.cases if case.period]


def _levels(result: Result) -> Columns:
    """A row for each tank at each report time."""
    rows = [
        (case, tank, time, level)
        for case, history in _histories(result)
        for tank, levels in history.levels.items()
        for time, level in zip(history.times, levels, strict=True)
    ]
    return _as_columns(rows, case=str, tank=str, time=int, level=float)


def _lowest_pressure(result: Result) -> Columns:
    """A row for each report time, with the lowest pressure at a demand from then until the next."""
    rows = [
        (case, time, lowest.junction or "", lowest.pressure)
        for case, history in _histories(result)
        for time, lowest in zip(history.times, history.lowest_by_time, strict=True)
    ]
    return _as_columns(rows, case=str, time=int, node=str, pressure=float)


def _pumps(result: Result) -> Columns:
    """A row for each pump in each run."""
    rows = [
        (case, name, pump.seconds_running, pump.starts, pump.energy, pump.energy_cost)
        for case, history in _histories(result)
        for name, pump in history.pumps.items()
    ]
    return _as_columns(
        rows, case=str, pump=str, seconds=int, starts=int, energy=float, energy_cost=float
    )


def _pump_runs(result: Result) -> Columns:
    """A row for each time that a pump runs."""
    rows = [
        (case, name, start, stop)
        for case, history in _histories(result)
        for name, pump in history.pumps.items()
        for start, stop in pump.runs
    ]
    return _as_columns(rows, case=str, pump=str, start=int, stop=int)


def _as_columns(rows: list[tuple[Any, ...]], **dtypes: type) -> Columns:
    """Turn rows into arrays. The keywords give each column's name and type, in a row's order."""
    columns: Columns = {}
    for position, (name, dtype) in enumerate(dtypes.items()):
        columns[name] = np.array([row[position] for row in rows], dtype=dtype)
    return columns


_TABLES: dict[str, Callable[[Result], Columns]] = {
    "designs": _designs,
    "choices": _choices,
    "nodes": _nodes,
    "links": _links,
    "limits": _limits,
    "levels": _levels,
    "lowest_pressure": _lowest_pressure,
    "pumps": _pumps,
    "pump_runs": _pump_runs,
}
