"""Price lists, limit tables and designs as CSV files, in the network file's units."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxpipe.network.model import Network
from jaxpipe.network.units import Units, from_si
from jaxpipe.problem.catalog import find_size
from jaxpipe.problem.decisions.pipe_actions import ACTIONS
from jaxpipe.problem.decisions.pipe_checks import listed_diameters
from jaxpipe.problem.decisions.variable import Variable
from jaxpipe.problem.limits import LimitKind
from jaxpipe.problem.problem import Problem
from jaxpipe.problem.result_file import design_table
from jaxpipe.problem.schema import SizeEntry
from jaxpipe.reading.cells import as_text_cell
from jaxpipe.reading.faults import Fault, Faults, InputError, listed, unknown
from jaxpipe.reading.tables import Table, TableRow, read_table

_REQUIRED_SIZE_COLUMNS = ("diameter", "cost")
_OPTIONAL_SIZE_COLUMNS = ("roughness", "cleaning_cost")
_UNDECIDED = -1  # in the place of an option number

# Whatever else a heading holds in brackets is taken for a remark.
_KNOWN_UNITS = ("mm", "cm", "in", "m", "km", "ft", "psi", "kpa", "bar", "m/s", "ft/s")
_UNIT_OF_SPELLING = {
    "inch": "in",
    "inches": "in",
    '"': "in",
    "feet": "ft",
    "foot": "ft",
    "fps": "ft/s",
    "metre": "m",
    "metres": "m",
    "meter": "m",
    "meters": "m",
}


class PriceRow(NamedTuple):
    """One row of a price list, in the network file's units."""

    line: int
    size: SizeEntry


def read_price_list(path: Path, units: Units) -> list[PriceRow]:
    """Read a CSV with the columns diameter and cost, and perhaps roughness and cleaning_cost."""
    table = read_table(
        path,
        required=_REQUIRED_SIZE_COLUMNS,
        optional=_OPTIONAL_SIZE_COLUMNS,
        numeric=_REQUIRED_SIZE_COLUMNS + _OPTIONAL_SIZE_COLUMNS,
    )
    faults = Faults(path)
    _check_unit(table, "diameter", units.diameter_name, faults)
    _check_unit(table, "cost", units.length_name, faults)
    _check_unit(table, "cleaning_cost", units.length_name, faults)

    prices = []
    for row in table.rows:
        filled = [column for column in _OPTIONAL_SIZE_COLUMNS if column in row.cells]
        columns = [*_REQUIRED_SIZE_COLUMNS, *filled]
        with faults.at(row.line):
            numbers = {column: table.number(row, column) for column in columns}
            prices.append(PriceRow(row.line, SizeEntry(**numbers)))
    faults.raise_any()
    return prices


def read_limit_table(path: Path, kind: LimitKind, network: Network) -> dict[str, float]:
    """Read one kind of limit by ID, from a CSV with a column such as node or pipe, and its name."""
    id_column = "node" if kind.element == "junction" else kind.element
    table = read_table(path, required=[id_column, kind.name], numeric=[kind.name])
    faults = Faults(path)
    if kind.quantity not in ("headloss_gradient", "starts"):  # these are the same in any units
        _, unit_name = kind.unit(network.units)
        _check_unit(table, kind.name, unit_name, faults)

    known = dict.fromkeys(element.id for element in kind.elements(network))
    bounds: dict[str, float] = {}
    for row in table.rows:
        with faults.at(row.line):
            name = table.id(row, id_column, known)
            bound = table.number(row, kind.name)
            first_bound = bounds.setdefault(name, bound)
            if bound != first_bound:
                raise InputError(
                    f"{id_column} {name} is listed twice, with different limits. Keep one row."
                )
    faults.raise_any()
    return bounds


def read_design(problem: Problem, path: str | os.PathLike[str], rank: int = 1) -> np.ndarray:
    """Read a design's option numbers (variables,) from a CSV of pipe, action and diameter.

    From a result.json, it reads the design of this `rank`, counted from 1.
    """
    path = Path(path)
    units = problem.network.units
    table = _read_design_table(path, rank)
    faults = Faults(path)
    _check_unit(table, "diameter", units.diameter_name, faults)

    variable_index = _variable_index(problem)
    design = np.full(len(problem.variables), _UNDECIDED)
    pipes_with_rows = set()
    for row in table.rows:
        with faults.at(row.line):
            pipe = table.id(row, "pipe", problem.network.link_index)
            pipes_with_rows.add(pipe)
            if pipe not in variable_index:
                if table.text(row, "action").lower() == "leave":
                    continue
                raise InputError(f"the problem makes no decision on pipe {pipe}. Remove this row.")

            index = variable_index[pipe]
            option = _read_option(table, row, problem.variables[index], units)
            if design[index] not in (_UNDECIDED, option):
                raise InputError(
                    f"an earlier row chose otherwise for pipe {pipe} or its group. Make them agree."
                )
            design[index] = option

    if missing := [pipe for pipe in variable_index if pipe not in pipes_with_rows]:
        cause = f"there is no row for pipe {listed(missing)}."
        faults.add(f"{cause} Give every pipe under decision one.")
    faults.raise_any()
    return design


def design_csv(problem: Problem, design: Sequence[int]) -> str:
    """Write a design's option numbers as the text of a CSV that `read_design` reads back."""
    unit = problem.network.units.diameter
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["pipe", "action", "diameter"])
    for variable, number in zip(problem.variables, design, strict=True):
        option = variable.options[number]
        diameter = f"{from_si(option.size.diameter, unit):.12g}" if option.size else ""
        for pipe in variable.ids:
            writer.writerow([as_text_cell(pipe), option.action, diameter])
    return text.getvalue()


def _read_design_table(path: Path, rank: int) -> Table:
    """Read the rows of one design, from a CSV or from a result.json."""
    if path.suffix.lower() == ".json":
        return design_table(path, rank)
    if rank != 1:
        message = "a CSV holds one design, so there is no other rank. Give a result.json."
        raise InputError(Fault(message, path))
    return read_table(
        path, required=["pipe", "action"], optional=["diameter"], numeric=["diameter"]
    )


def _variable_index(problem: Problem) -> dict[str, int]:
    """For each ID under decision, the number of the variable that decides it."""
    return {
        name: index for index, variable in enumerate(problem.variables) for name in variable.ids
    }


def _read_option(table: Table, row: TableRow, variable: Variable, units: Units) -> int:
    """The number of the variable's option that has a row's action and diameter."""
    action = table.text(row, "action").lower()
    if action not in ACTIONS:
        raise InputError(unknown("action", action, ACTIONS))

    number_of_size = {
        option.size: number
        for number, option in enumerate(variable.options)
        if option.action == action
    }
    if not number_of_size:
        allowed = ", ".join(dict.fromkeys(option.action for option in variable.options))
        raise InputError(
            f"the problem does not allow '{action}' for this pipe. Use one of {allowed}."
        )
    sizes = [size for size in number_of_size if size is not None]
    if not sizes:  # the action takes none, so the row's diameter is not read
        return number_of_size[None]

    diameter = table.number(row, "diameter")
    size = find_size(sizes, diameter * units.diameter)
    if size is None:
        offered = listed_diameters(sizes, units)
        raise InputError(
            f"the diameter {diameter:g} is not on offer for this pipe. Use one of {offered}."
        )
    return number_of_size[size]


def _check_unit(table: Table, column: str, expected: str, faults: Faults) -> None:
    """Check that a heading such as "Diameter (in)" does not contradict the network's units."""
    stated = table.units.get(column, "")
    if "cost" in column:
        stated = _length_in_price_unit(stated)
    stated = _UNIT_OF_SPELLING.get(stated, stated)
    if stated in _KNOWN_UNITS and stated != expected.lower():
        cause = f"the column {column} uses {stated}, and the network file uses {expected}."
        faults.add(f"{cause} Convert the column.", table.header_line)


def _length_in_price_unit(unit: str) -> str:
    """The unit of length in "$/ft", "usd per ft" or "per ft"."""
    _currency, _, length = unit.replace(" per ", "/").rpartition("/")
    return length.removeprefix("per ").strip()
