"""Reads one design back from a result.json."""

import json
from pathlib import Path

from jaxpipe.reading.faults import Fault, InputError
from jaxpipe.reading.numbers import NumberReader
from jaxpipe.reading.tables import Table, TableRow, as_text_cell
from jaxpipe.reading.text import read_text


def design_table(path: Path, rank: int) -> Table:
    """The design of this rank, counted from 1, as the table that its design.csv would hold."""
    text = "\n".join(read_text(path).lines)
    try:
        result = json.loads(text)
        designs = result["designs"]
        if not 1 <= rank <= len(designs):
            raise InputError(
                Fault(f"there is no design of rank {rank}. Use 1 to {len(designs):,}.", path)
            )
        rows = [
            TableRow(
                0, {"pipe": as_text_cell(pipe)} | {key: str(value) for key, value in choice.items()}
            )
            for pipe, choice in designs[rank - 1]["choices"].items()
        ]
        return Table(rows, {"diameter": str(result["units"]["diameter"])}, 0, NumberReader(()))
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        message = (
            "this is not a jaxpipe result that holds designs. Give a result.json or a design.csv."
        )
        raise InputError(Fault(message, path, getattr(error, "lineno", None))) from None
