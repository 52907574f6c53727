"""A design's pumps, tanks and valves as a table in the network file's units: equipment.csv.

There is a row for each element under each variable, so a schedule has one for every step.
"""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxpipe.network.inp_links import setting_unit
from jaxpipe.network.model import Element, Tank, Valve
from jaxpipe.network.units import Units, from_si
from jaxpipe.problem.column_units import Measure, UnitReader, measure_of
from jaxpipe.problem.decisions.equipment import (
    EquipmentVariable,
    PumpVariable,
    ScheduleVariable,
    TankVariable,
    TriggerVariable,
    ValveVariable,
    as_size,
    of_kind,
)
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.cells import as_cell, find_id
from jaxpipe.reading.clock import hours_and_minutes, parse_seconds
from jaxpipe.reading.faults import Faults, InputError, listed, unknown
from jaxpipe.reading.tables import Columns, Table, TableRow

FILE_NAME = "equipment.csv"

LENGTH_COLUMNS = ("on_level", "off_level", "diameter", "elevation", "max_level")
_NUMBERS = ("speed", *LENGTH_COLUMNS, "setting")
COLUMNS = Columns(
    required=("element", "id", "action"),
    optional=("model", "time", "tank", *_NUMBERS),
    numeric=_NUMBERS,
)
_ELEMENTS = ("pump", "tank", "valve")
_MAY_BE_LEFT_OUT = ("tank", "elevation", "max_level")  # where they tell no two options apart
_SAME_NUMBER = 1e-6  # relative; a spreadsheet may keep fewer figures

Cells = dict[str, str | float]  # by column


def option_cells(variable: EquipmentVariable, element: Element, number: int, units: Units) -> Cells:
    """What tells one option of a variable from its others, for one of its elements."""
    cells: Cells = {"action": variable.options[number].action}
    match variable:
        case PumpVariable() if model := variable.models[number]:
            cells["model"] = model.name
        case ScheduleVariable():
            cells["speed"] = variable.speeds[number]
        case TriggerVariable():
            on, off = (from_si(level, units.length) for level in variable.triggers[number])
            cells |= {"tank": variable.tank, "on_level": on, "off_level": off}
        case TankVariable() if variable.sizes[number] and isinstance(element, Tank):
            tank = as_size(element, variable.sizes[number])
            for name in ("diameter", "elevation", "max_level"):
                cells[name] = from_si(getattr(tank, name), units.length)
        case ValveVariable() if isinstance(element, Valve):
            if (setting := variable.settings[number]) is not None:
                cells["setting"] = from_si(setting, setting_unit(element.kind, units))
    return cells


def equipment_rows(problem: Problem, design: Sequence[int]) -> Iterator[Cells]:
    """The rows of a design, which is given as option numbers."""
    for column, variable in of_kind(problem.variables, EquipmentVariable).items():
        for element in variable.elements:
            cells: Cells = {"element": variable.element, "id": element.id}
            if isinstance(variable, ScheduleVariable):
                cells["time"] = hours_and_minutes(variable.start)
            yield cells | option_cells(variable, element, design[column], problem.network.units)


def equipment_csv(problem: Problem, design: Sequence[int]) -> str:
    """The text of a design's equipment.csv, with only the columns that it uses."""
    rows = list(equipment_rows(problem, design))
    used = [name for name in COLUMNS.optional if any(name in row for row in rows)]
    text = io.StringIO()
    writer = csv.DictWriter(text, [*COLUMNS.required, *used], lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: as_cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def read_equipment(problem: Problem, table: Table, path: Path) -> dict[int, int]:
    """The option that a table chooses for each variable of equipment, by that variable's column."""
    faults = Faults(path)
    reader = _Reader(problem, table, faults)
    for row in table.rows:
        with faults.at(row.line):
            reader.read(row)
    if not faults.found and (missing := reader.missing()):
        faults.add(f"there is no row for {listed(missing)}. Give everything under decision one.")
    faults.raise_any()
    return reader.chosen


class _Reader:
    """Finds the variable and the option that each row means."""

    def __init__(self, problem: Problem, table: Table, faults: Faults) -> None:
        self.chosen: dict[int, int] = {}
        self._network = problem.network
        self._table = table
        self._variables = of_kind(problem.variables, EquipmentVariable)
        self._read: set[tuple[int, str]] = set()  # columns and IDs
        units = problem.network.units
        plain = Measure(own=1.0, sizes={}, example="the network file's terms")
        measures = dict.fromkeys(LENGTH_COLUMNS, measure_of("level", units))
        self._numbers = UnitReader(table, measures | {"speed": plain, "setting": plain}, faults)

    def read(self, row: TableRow) -> None:
        kind = self._table.text(row, "element").lower()
        if kind not in _ELEMENTS:
            raise InputError(unknown("element", kind, _ELEMENTS))
        elements = {one.id: one for one in getattr(self._network, f"{kind}s")}
        name = find_id(self._table.text(row, "id"), elements)
        if name is None:
            raise InputError(unknown(kind, self._table.text(row, "id"), elements))

        column = self._column_of(row, kind, name)
        if column is None:
            return
        option = self._option_of(row, self._variables[column], elements[name])
        self._read.add((column, name))
        if self.chosen.setdefault(column, option) != option:
            raise InputError(
                f"an earlier row chose otherwise for {kind} {name} or its group. Make them agree."
            )

    def missing(self) -> list[str]:
        """What is under decision and has had no row, in words."""
        return [
            _in_words(variable, name)
            for column, variable in self._variables.items()
            for name in variable.ids
            if (column, name) not in self._read
        ]

    def _column_of(self, row: TableRow, kind: str, name: str) -> int | None:
        """The variable that a row is for; None if it only leaves what no decision would change."""
        action = self._table.text(row, "action").lower()
        own = {
            n: one for n, one in self._variables.items() if one.element == kind and name in one.ids
        }
        allowed = dict.fromkeys(option.action for one in own.values() for option in one.options)
        if action not in allowed:
            only_operated = allowed.keys() <= {"schedule", "trigger"}
            if action == "leave" and only_operated:
                return None
            if not own:
                raise InputError(
                    f"the problem makes no decision on {kind} {name}. Remove this row."
                )
            raise InputError(
                f"the problem does not allow '{action}' for {kind} {name}."
                f" Use one of {listed(list(allowed))}."
            )
        if action != "schedule":
            return next(n for n, one in own.items() if action in (o.action for o in one.options))

        steps = {one.start: n for n, one in own.items() if isinstance(one, ScheduleVariable)}
        time = round(parse_seconds(self._table.text(row, "time")))
        if time not in steps:
            starts = listed([hours_and_minutes(start) for start in steps])
            raise InputError(f"no step of this schedule starts at that time. Use one of {starts}.")
        return steps[time]

    def _option_of(self, row: TableRow, variable: EquipmentVariable, element: Element) -> int:
        action = self._table.text(row, "action").lower()
        offered = {
            number: option_cells(variable, element, number, self._network.units)
            for number, option in enumerate(variable.options)
            if option.action == action
        }
        columns = [name for name in next(iter(offered.values())) if name != "action"]
        for column in columns:
            is_left_out = column in _MAY_BE_LEFT_OUT and column not in row.cells
            if is_left_out and len({cells[column] for cells in offered.values()}) == 1:
                continue
            matching = {n: c for n, c in offered.items() if self._has(row, column, c[column])}
            if not matching:
                values = listed(list(dict.fromkeys(as_cell(c[column]) for c in offered.values())))
                raise InputError(
                    f"the {column} {row.cells[column]} is not on offer here. Use one of {values}."
                )
            offered = matching
        return next(iter(offered))

    def _has(self, row: TableRow, column: str, value: str | float) -> bool:
        if isinstance(value, str):
            return find_id(self._table.text(row, column), [value]) is not None
        return math.isclose(self._numbers.number(row, column), value, rel_tol=_SAME_NUMBER)


def _in_words(variable: EquipmentVariable, name: str) -> str:
    if isinstance(variable, ScheduleVariable):
        return f"pump {name} at {hours_and_minutes(variable.start)}"
    if isinstance(variable, TriggerVariable):
        return f"the trigger of pump {name}"
    return f"{variable.element} {name}"
