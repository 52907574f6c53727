"""Price lists, limit tables and designs as CSV files, in the network file's units."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxpipe.network.model import Network
from jaxpipe.network.units import Units, from_si
from jaxpipe.problem.decisions.pipes import ACTIONS
from jaxpipe.problem.decisions.variable import Option, Variable, find_size
from jaxpipe.problem.limits import LimitKind
from jaxpipe.problem.problem import Problem
from jaxpipe.problem.result_file import design_table
from jaxpipe.problem.schema import SizeEntry
from jaxpipe.reading.faults import Fault, Faults, InputError, listed, unknown
from jaxpipe.reading.tables import Table, TableRow, as_text_cell, read_table

_UNIT_NAMES = {"inch": "in", "inches": "in", '"': "in", "feet": "ft", "foot": "ft", "fps": "ft/s"}
_UNIT_NAMES |= dict.fromkeys(("metre", "metres", "meter", "meters"), "m")
_KNOWN_UNITS = ("mm", "cm", "in", "m", "km", "ft", "psi", "kpa", "bar", "m/s", "ft/s")


def read_sizes(path: Path, units: Units) -> list[tuple[int, SizeEntry]]:
    """Each row of a price list with its line."""
    columns = list(SizeEntry.model_fields)
    table = read_table(path, columns[:2], columns[2:], numeric=columns)
    faults = Faults(path)
    per_length = dict.fromkeys(("cost", "cleaning_cost"), units.length_name)
    _check_units(table, {"diameter": units.diameter_name} | per_length, faults)
    sizes = []
    for row in table.rows:
        with faults.at(row.line):
            given = [name for name in columns if name in row.cells or name in columns[:2]]
            sizes.append((row.line, SizeEntry(**{name: table.number(row, name) for name in given})))
    faults.raise_any()
    return sizes


def read_limit_table(path: Path, kind: LimitKind, network: Network) -> dict[str, float]:
    limit = kind.name
    column = "node" if kind.element == "junction" else "pipe"
    known = dict.fromkeys(element.id for element in kind.elements(network))
    table = read_table(path, (column, limit), (), numeric=[limit])
    faults = Faults(path)
    if kind.quantity != "headloss_gradient":
        _check_units(table, {limit: kind.unit(network.units)[1]}, faults)
    values: dict[str, float] = {}
    for row in table.rows:
        with faults.at(row.line):
            name, value = table.name(row, column, known), table.number(row, limit)
            if values.setdefault(name, value) != value:
                raise InputError(
                    f"{column} {name} is listed twice, with different limits. Keep one row."
                )
    faults.raise_any()
    return values


def read_design(problem: Problem, path: str | os.PathLike[str], rank: int = 1) -> np.ndarray:
    """The option numbers (decisions,) of a CSV with the columns pipe, action and diameter.

    Of a result.json, it reads the design of this `rank`, counted from 1.
    """
    if Path(path).suffix.lower() == ".json":
        table = design_table(Path(path), rank)
    elif rank != 1:
        raise InputError(
            Fault(
                "a CSV holds one design, so there is no other rank. Give a result.json.", Path(path)
            )
        )
    else:
        table = read_table(Path(path), ("pipe", "action"), ["diameter"], numeric=["diameter"])
    faults, units = Faults(Path(path)), problem.network.units
    _check_units(table, {"diameter": units.diameter_name}, faults)
    column = {
        pipe.id: at for at, variable in enumerate(problem.variables) for pipe in variable.pipes
    }
    design = np.full(len(problem.variables), -1)
    seen = set()
    for row in table.rows:
        with faults.at(row.line):
            name = table.name(row, "pipe", problem.network.link_index)
            seen.add(name)
            if name not in column:
                if table.text(row, "action").lower() == "leave":
                    continue
                raise InputError(f"the problem makes no decision on pipe {name}. Remove this row.")
            option = _find_option(table, row, problem.variables[column[name]], units)
            if design[column[name]] not in (-1, option):
                raise InputError(
                    f"an earlier row chose otherwise for pipe {name} or its group. Make them agree."
                )
            design[column[name]] = option
    if missing := [name for name in column if name not in seen]:
        faults.add(
            f"there is no row for pipe {listed(missing)}. Give every pipe under decision one."
        )
    faults.raise_any()
    return design


def design_csv(problem: Problem, design: Sequence[int]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(("pipe", "action", "diameter"))
    for variable, number in zip(problem.variables, design, strict=True):
        action, size, _ = variable.options[number]
        diameter = f"{from_si(size.diameter, problem.network.units.diameter):.12g}" if size else ""
        writer.writerows((as_text_cell(pipe.id), action, diameter) for pipe in variable.pipes)
    return text.getvalue()


def _find_option(table: Table, row: TableRow, variable: Variable, units: Units) -> int:
    action = table.text(row, "action").lower()
    if action not in ACTIONS:
        raise InputError(unknown("action", action, ACTIONS))
    offered: dict[int, Option] = {
        at: option for at, option in enumerate(variable.options) if option.action == action
    }
    if not offered:
        allowed = ", ".join(dict.fromkeys(option.action for option in variable.options))
        raise InputError(
            f"the problem does not allow '{action}' for this pipe. Use one of {allowed}."
        )
    sizes = {option.size: at for at, option in offered.items() if option.size}
    if not sizes:
        return next(iter(offered))
    diameter = table.number(row, "diameter")
    if size := find_size(list(sizes), diameter * units.diameter):
        return sizes[size]
    known = [f"{from_si(size.diameter, units.diameter):g}" for size in sizes]
    raise InputError(
        f"the diameter {diameter:g} is not on offer for this pipe. Use one of {listed(known)}."
    )


def _check_units(table: Table, expected: dict[str, str], faults: Faults) -> None:
    """A heading such as "Diameter (in)" must not contradict the network's units."""
    for column, unit in expected.items():
        stated = table.units.get(column, "")
        if "cost" in column:
            stated = stated.replace(" per ", "/").rpartition("/")[2].removeprefix("per ").strip()
        stated = _UNIT_NAMES.get(stated, stated)
        if stated in _KNOWN_UNITS and stated != unit.lower():
            message = f"the column {column} uses {stated}, and the network file uses {unit}. Convert the column."
            faults.add(message, table.header_line)
