"""A result as NumPy arrays and pandas data frames, in SI units."""

from collections.abc import Callable
from dataclasses import fields
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxpipe.evaluation.design import Design
from jaxpipe.reading.faults import InputError, unknown
from jaxpipe.search.result import Result

if TYPE_CHECKING:
    from pandas import DataFrame

Columns = dict[str, np.ndarray]
TableName = Literal["designs", "choices", "nodes", "links", "limits"]


def to_arrays(result: Result, table: TableName = "designs") -> Columns:
    """One of the result's tables, as an array for each column. A missing number is NaN.

    `designs` and `choices` cover every design; `nodes`, `links` and `limits` the best one, in every load case.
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
    columns = to_arrays(result, table)
    return pandas.DataFrame(
        {name: list(array) if array.ndim > 1 else array for name, array in columns.items()}
    )


def _columns(rows: list[tuple[Any, ...]], **kinds: type) -> Columns:
    return {
        name: np.array([row[at] for row in rows], kind)
        for at, (name, kind) in enumerate(kinds.items())
    }


def _designs(result: Result) -> Columns:
    designs = result.designs
    names = [
        entry.name
        for entry in fields(Design)
        if entry.name not in ("options", "choices", "reliability_interval")
    ]
    rows = [tuple(getattr(design, name) for name in names) for design in designs]
    options = np.array([design.options for design in designs], int).reshape(
        len(designs), len(result.problem.variables)
    )
    return _columns(rows, **{name: bool if name == "feasible" else float for name in names}) | {
        "options": options
    }


def _choices(result: Result) -> Columns:
    rows = [
        (at, pipe, *choice)
        for at, design in enumerate(result.designs)
        for pipe, choice in design.choices.items()
    ]
    return _columns(rows, design=int, pipe=str, action=str, diameter=float)


def _nodes(result: Result) -> Columns:
    rows = [(case.name, name, *node) for case in result.cases for name, node in case.nodes.items()]
    return _columns(rows, case=str, node=str, head=float, pressure=float)


def _links(result: Result) -> Columns:
    rows = [
        (case.name, name, link.flow, link.velocity, link.closed)
        for case in result.cases
        for name, link in case.links.items()
    ]
    return _columns(rows, case=str, link=str, flow=float, velocity=float, closed=bool)


def _limits(result: Result) -> Columns:
    rows = [
        (one.limit, one.where, one.case, one.value, one.bound, one.margin, one.holds)
        for one in result.limits
    ]
    return _columns(
        rows, limit=str, where=str, case=str, value=float, bound=float, margin=float, holds=bool
    )


_TABLES: dict[str, Callable[[Result], Columns]] = {
    "designs": _designs,
    "choices": _choices,
    "nodes": _nodes,
    "links": _links,
    "limits": _limits,
}
