"""The cells of one sheet of an .xlsx workbook, as text."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

from jaxpipe.reading.faults import Fault, InputError, listed, unknown
from jaxpipe.reading.numbers import readings

_SUFFIXES = (".xlsx", ".xlsm")
_MEGABYTE = 10**6
_MOST_UNPACKED_BYTES = 50 * _MEGABYTE  # a cell takes far more memory than its XML
_MOST_COLUMNS = 200
_MOST_ROWS = 20_000


def is_workbook(path: Path) -> bool:
    """Whether a file's name says that it is a workbook."""
    return path.suffix.lower() in _SUFFIXES


def read_sheet(path: Path, name: str | None) -> list[list[str]]:
    """The rows of the named sheet, or of the only one in use. A formula gives its saved value."""
    sheet = _chosen_sheet(_open(path), name, path)
    cells = _filled_cells(sheet)
    height = max((row for row, _ in cells), default=0)
    width = max((column for _, column in cells), default=0)
    if height > _MOST_ROWS or width > _MOST_COLUMNS:
        most = f"{_MOST_ROWS:,} rows or {_MOST_COLUMNS} columns"
        raise InputError(Fault(f"the sheet has more than {most}. Keep only the table.", path))

    rows = [[""] * width for _ in range(height)]
    for (row, column), value in cells.items():
        rows[row - 1][column - 1] = _as_text(value)
    # A material is often written once, in a cell that is merged down its rows.
    for merged in sheet.merged_cells.ranges:
        if (merged.min_row, merged.min_col) in cells:
            first, *others = rows[merged.min_row - 1 : merged.max_row]
            for other in others:
                other[merged.min_col - 1] = first[merged.min_col - 1]
    return rows


def _open(path: Path) -> Any:
    import openpyxl  # here, since it is slow to import and most problems do without

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size <= _MOST_UNPACKED_BYTES:
            with warnings.catch_warnings(action="ignore"):  # of styles that it does not keep
                return openpyxl.load_workbook(path, data_only=True, keep_links=False)
    except Exception as error:  # a damaged file can raise nearly anything
        message = f"cannot be read as a workbook ({error}). Save it again, as .xlsx or as CSV."
        raise InputError(Fault(message, path)) from None
    cause = f"unpacks to more than {_MOST_UNPACKED_BYTES // _MEGABYTE} MB."
    raise InputError(Fault(f"{cause} Copy the table to a workbook of its own.", path))


def _chosen_sheet(workbook: Any, name: str | None, path: Path) -> Any:
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    if name is not None:
        if name not in sheets:
            raise InputError(Fault(unknown("sheet", name, sheets), path))
        return sheets[name]

    in_use = [
        title
        for title, sheet in sheets.items()
        if sheet.sheet_state == "visible" and _filled_cells(sheet)
    ]
    if not in_use:
        raise InputError(Fault("the workbook is empty. Put the table on its first sheet.", path))
    if len(in_use) > 1:
        cause = f"the workbook has several sheets: {listed(in_use)}."
        raise InputError(Fault(f'{cause} Name one, as in sheet = "{in_use[0]}".', path))
    return sheets[in_use[0]]


def _filled_cells(sheet: Any) -> dict[tuple[int, int], Any]:
    """The values by row and column, counted from 1."""
    # `iter_rows` would make every empty cell up to the last with a style: perhaps millions.
    return {place: cell.value for place, cell in sheet._cells.items() if cell.value is not None}


def _as_text(value: Any) -> str:
    """A cell's value. A number is spelt so that it has one meaning, whatever the decimal mark."""
    if not isinstance(value, float):
        return str(value)
    text = f"{value:.15g}"
    point, comma = readings(text)
    return text if comma in (None, point) else f"{text}0"
