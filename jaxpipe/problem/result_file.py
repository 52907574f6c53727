"""Reads one design back from a result.json."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxpipe.problem.equipment_table import LENGTH_COLUMNS
from jaxpipe.reading.cells import Heading, as_text_cell
from jaxpipe.reading.clock import hours_and_minutes
from jaxpipe.reading.faults import Fault, InputError
from jaxpipe.reading.numbers import NumberReader
from jaxpipe.reading.tables import Table, TableRow
from jaxpipe.reading.text import read_text

_NAMES = ("pipe", "product", "id", "model", "tank")  # the columns that hold a user's own text
_NO_LINE = 0  # a fault at this line shows only its file

# What parsing raises for a file that is not JSON, or looking up for JSON of another shape.
_SIGNS_OF_ANOTHER_FILE = (ValueError, LookupError, TypeError, AttributeError, RecursionError)


def design_table(path: Path, rank: int) -> Table:
    """The design of this rank, counted from 1, as the table that its design.csv would hold."""
    return _read(path, rank, _table_of_pipes)


def equipment_table_of(path: Path, rank: int) -> Table:
    """The design of this rank as the table that its equipment.csv would hold. It may be empty."""
    return _read(path, rank, _table_of_equipment)


def _read(path: Path, rank: int, as_table: Callable[[Any, Any], Table]) -> Table:
    """`as_table` is given the parsed result and one design, and takes them to have that shape."""
    text = "\n".join(read_text(path).lines)
    try:
        result = json.loads(text)
        designs = result["designs"]
        if not 1 <= rank <= len(designs):
            message = f"there is no design of rank {rank}. Use 1 to {len(designs):,}."
            raise InputError(Fault(message, path))
        return as_table(result, designs[rank - 1])
    except InputError:
        raise  # it is a ValueError too, and already says what is wrong
    except _SIGNS_OF_ANOTHER_FILE as error:
        cause = "this is not a jaxpipe result that holds designs."
        line = error.lineno if isinstance(error, json.JSONDecodeError) else None
        fault = Fault(f"{cause} Give a result.json or a design.csv.", path, line)
        raise InputError(fault) from None


def _table_of_pipes(result: Any, design: Any) -> Table:
    unit = str(result["units"]["diameter"])
    rows = [
        _row({"pipe": pipe} | cells)
        for pipe, choice in design["choices"].items()
        for cells in _cells_of_pipe(choice)
    ]
    has_segments = any("segment_length" in row.cells for row in rows)
    lengths = {"segment_length": str(result["units"]["head"])} if has_segments else {}
    return _table(rows, {"diameter": unit} | lengths)


def _cells_of_pipe(choice: Any) -> Iterator[dict[str, Any]]:
    if "segments" not in choice:
        yield choice
    for segment in choice.get("segments", ()):
        yield {"action": choice["action"], "segment_length": segment["length"]} | segment


def _table_of_equipment(result: Any, design: Any) -> Table:
    rows = [
        _row({"element": "pump", "id": name} | cells)
        for name, pump in design.get("pumps", {}).items()
        for cells in _cells_of_pump(pump)
    ]
    for element in ("tank", "valve"):
        for name, cells in design.get(f"{element}s", {}).items():
            rows.append(_row({"element": element, "id": name} | cells))
    lengths = dict.fromkeys(LENGTH_COLUMNS, str(result["units"]["head"])) if rows else {}
    return _table(rows, lengths | {"speed": "", "setting": ""})


def _cells_of_pump(pump: Any) -> Iterator[dict[str, Any]]:
    yield {name: pump[name] for name in ("action", "model") if name in pump}
    if "trigger" in pump:
        yield {"action": "trigger"} | pump["trigger"]
    for step, speed in enumerate(pump.get("schedule", ())):
        yield {"action": "schedule", "time": hours_and_minutes(step * pump["step"]), "speed": speed}


def _row(values: dict[str, Any]) -> TableRow:
    cells = {column: str(value) for column, value in values.items()}
    names = {column: as_text_cell(cells[column]) for column in _NAMES if column in cells}
    return TableRow(_NO_LINE, cells | names)


def _table(rows: list[TableRow], units: dict[str, str]) -> Table:
    return Table(
        rows=rows,
        headings={
            name: Heading(name, unit=unit, text=f"{name} ({unit})") for name, unit in units.items()
        },
        places={},
        header_line=_NO_LINE,
        read_number=NumberReader(samples=()),
    )
