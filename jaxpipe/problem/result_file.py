"""Reads one design back from a result.json."""

import json
from pathlib import Path
from typing import Any

from jaxpipe.reading.cells import Heading, as_text_cell
from jaxpipe.reading.faults import Fault, InputError
from jaxpipe.reading.numbers import NumberReader
from jaxpipe.reading.tables import Table, TableRow
from jaxpipe.reading.text import read_text

_NO_LINE = 0  # a fault at this line shows only its file

# What parsing raises for a file that is not JSON, or looking up for JSON of another shape.
_SIGNS_OF_ANOTHER_FILE = (ValueError, LookupError, TypeError, AttributeError, RecursionError)


def design_table(path: Path, rank: int) -> Table:
    """The design of this rank, counted from 1, as the table that its design.csv would hold."""
    text = "\n".join(read_text(path).lines)
    try:
        return _table_of(json.loads(text), rank, path)
    except InputError:
        raise  # it is a ValueError too, and already says what is wrong
    except _SIGNS_OF_ANOTHER_FILE as error:
        cause = "this is not a jaxpipe result that holds designs."
        line = error.lineno if isinstance(error, json.JSONDecodeError) else None
        fault = Fault(f"{cause} Give a result.json or a design.csv.", path, line)
        raise InputError(fault) from None


def _table_of(result: Any, rank: int, path: Path) -> Table:
    """Make the table of one design from parsed JSON, taking it to have a result's shape."""
    designs = result["designs"]
    if not 1 <= rank <= len(designs):
        message = f"there is no design of rank {rank}. Use 1 to {len(designs):,}."
        raise InputError(Fault(message, path))

    unit = str(result["units"]["diameter"])
    rows = []
    for pipe, choice in designs[rank - 1]["choices"].items():
        cells = {column: str(value) for column, value in choice.items()}
        if "product" in cells:
            cells["product"] = as_text_cell(cells["product"])
        rows.append(TableRow(_NO_LINE, {"pipe": as_text_cell(pipe)} | cells))
    return Table(
        rows=rows,
        headings={"diameter": Heading("diameter", unit=unit, text=f"diameter ({unit})")},
        places={},
        header_line=_NO_LINE,
        read_number=NumberReader(samples=()),
    )
