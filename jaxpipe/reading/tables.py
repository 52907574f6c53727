"""CSV tables out of spreadsheets: any delimiter, title rows, empty rows and a row of units."""

import csv
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from jaxpipe.reading.cells import (
    LONGEST_HEADING,
    Heading,
    bare_number,
    find_id,
    may_be_unit,
    parse_heading,
    tidy,
)
from jaxpipe.reading.faults import Fault, Faults, InputError, nearest_name, unknown
from jaxpipe.reading.numbers import NumberReader
from jaxpipe.reading.text import read_text

_DELIMITERS = ",;\t|"
_LINES_SEARCHED_FOR_HEADER = 50


class TableRow(NamedTuple):
    """One row of data, with its line in the file."""

    line: int
    cells: dict[str, str]  # by column name; empty cells are left out


@dataclass(frozen=True, kw_only=True)
class Table:
    """The rows of a table, and the means to read a cell as text, as a number or as an ID."""

    rows: list[TableRow]
    units: dict[str, str]  # by column name, where a heading or a row of units states one
    header_line: int
    read_number: NumberReader

    def text(self, row: TableRow, column: str) -> str:
        """The text of a cell, which must not be empty."""
        if column not in row.cells:
            raise InputError(f"this row has no {column}. Fill it in, or remove the row.")
        return row.cells[column]

    def number(self, row: TableRow, column: str) -> float:
        """The finite number in a cell."""
        digits = bare_number(self.text(row, column), column)
        return self.read_number(digits, f"the {column}")

    def id(self, row: TableRow, column: str, known: Collection[str]) -> str:
        """The ID in a cell, which must be one of those `known`."""
        text = self.text(row, column)
        found = find_id(text, known)
        if found is None:
            raise InputError(unknown(column, text, known))
        return found


class _Header(NamedTuple):
    """The row that names a table's columns."""

    line: int  # counted from 1
    delimiter: str
    headings: list[Heading]

    @property
    def names(self) -> list[str]:
        return [heading.name for heading in self.headings]


def read_table(
    path: Path, *, required: Sequence[str], optional: Sequence[str] = (), numeric: Sequence[str]
) -> Table:
    """Read a CSV file whose header is the first row that has all the `required` columns.

    Columns that are neither required nor `optional` are passed over. The cells of the `numeric`
    ones show the table's decimal mark.
    """
    lines = read_text(path).lines
    header = _find_header(path, lines, required)
    faults = Faults(path)
    _check_columns(header, required, optional, faults)

    names = header.names
    units = {heading.name: heading.unit for heading in header.headings if heading.unit}
    rows: list[TableRow] = []
    for line, cells in _rows_below(header, lines, faults):
        if not rows and all(may_be_unit(cell) for cell in cells):
            units |= _by_column(names, [cell.lower().strip("()[]") for cell in cells])
            continue
        if any(cells[len(names) :]):
            faults.add(
                "this row has more cells than the header. Quote any number that holds a comma.",
                line,
            )
        rows.append(TableRow(line, _by_column(names, cells)))
    if not rows:
        faults.add("the table has no rows below its header.", header.line)
    faults.raise_any()

    # Spreadsheets split by semicolons in the countries that write decimal commas.
    commas_likely = header.delimiter == ";"
    read_number = NumberReader(_number_cells(rows, numeric), commas_likely=commas_likely)
    return Table(rows=rows, units=units, header_line=header.line, read_number=read_number)


def _find_header(path: Path, lines: list[str], required: Sequence[str]) -> _Header:
    """Find the first line that some delimiter splits into all the required columns."""
    for number, line in enumerate(lines[:_LINES_SEARCHED_FOR_HEADER], start=1):
        for delimiter in _DELIMITERS:
            cells = _split_line(line, delimiter)
            if any(len(cell) >= LONGEST_HEADING for cell in cells):
                continue
            headings = [parse_heading(tidy(cell)) for cell in cells]
            header = _Header(line=number, delimiter=delimiter, headings=headings)
            if set(required) <= set(header.names):
                return header
    message = f"no header row found. Start the table with the columns {', '.join(required)}."
    raise InputError(Fault(message, path, line=1))


def _split_line(line: str, delimiter: str) -> list[str]:
    """Split one line into cells, after cutting it to the length that `csv` accepts."""
    shortened = line[: csv.field_size_limit()]
    reader = csv.reader([shortened], delimiter=delimiter, skipinitialspace=True)
    return next(reader, [])


def _check_columns(
    header: _Header, required: Sequence[str], optional: Sequence[str], faults: Faults
) -> None:
    """Refuse a column that is given twice, and warn of one that seems a misspelt optional one."""
    names = header.names
    absent = [name for name in optional if name not in names]
    for name in dict.fromkeys(names):
        if name in required or name in optional:
            if names.count(name) > 1:
                faults.add(f"there are two columns named {name}. Keep one.", header.line)
        elif nearest_name(name, absent):
            faults.warn(f"{unknown('column', name, absent)} It is not used.", header.line)


def _rows_below(
    header: _Header, lines: list[str], faults: Faults
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and tidied cells of each row that holds data or units."""
    # A quoted cell may span lines, so the reader needs their ends.
    body = (line + "\n" for line in lines[header.line :])
    reader = csv.reader(body, delimiter=header.delimiter, skipinitialspace=True)
    try:
        for raw_cells in reader:
            cells = [tidy(cell) for cell in raw_cells]
            if not _is_filler(cells, header):
                yield header.line + reader.line_num, cells
    except csv.Error as error:
        message = f"this is not a CSV table ({error}). Look for an unclosed quote."
        faults.add(message, header.line + reader.line_num)


def _is_filler(cells: list[str], header: _Header) -> bool:
    """Whether a row is empty, a comment, or a repeat of the header."""
    if not any(cells):
        return True
    first, *others = cells
    if first.startswith("#") and not any(others):
        return True
    return [parse_heading(cell) for cell in cells] == header.headings


def _by_column(names: list[str], cells: list[str]) -> dict[str, str]:
    """The cells that are not empty, by their column's name. A row may be short or long."""
    return {name: cell for name, cell in zip(names, cells, strict=False) if cell}


def _number_cells(rows: list[TableRow], columns: Sequence[str]) -> Iterator[str]:
    """Yield every cell of these columns as a bare number."""
    for row in rows:
        for column in columns:
            if column in row.cells:
                yield bare_number(row.cells[column], column)
