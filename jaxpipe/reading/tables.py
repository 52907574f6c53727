"""Tables out of spreadsheets: any delimiter, title rows, empty rows and a row of units."""

import csv
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from jaxpipe.reading.cells import (
    LONGEST_HEADING,
    Heading,
    find_id,
    may_be_unit,
    parse_heading,
    split_measure,
    tidy,
)
from jaxpipe.reading.faults import Fault, Faults, InputError, listed, nearest_name, unknown
from jaxpipe.reading.numbers import NumberReader
from jaxpipe.reading.text import read_text
from jaxpipe.reading.workbook import is_workbook, read_sheet

_DELIMITERS = "\t;|,"  # the comma is last, since a heading may hold one
_LINES_SEARCHED_FOR_HEADER = 50
_LONGEST_QUOTE = 40  # characters of a heading in a message
# Where no number stands, as in kgf/cm2, mH2O or EUR/100 m.
_NO_NUMBER = re.compile(r"(\D|h2o)*(/.*)?", re.IGNORECASE)

# Gives each heading the name of its column, or "" if it has no use.
ColumnNamer = Callable[[Sequence[Heading]], list[str]]


class TableRow(NamedTuple):
    """One row of data, with its line in the file."""

    line: int
    cells: dict[str, str]  # by column name; empty cells are left out
    written: Sequence[str] = ()  # all its cells in order, those of unused columns too


@dataclass(frozen=True, kw_only=True)
class Table:
    """The rows of a table, and the means to read a cell as text, as a number or as an ID."""

    rows: list[TableRow]
    headings: dict[str, Heading]  # by column name, with the unit from any row of units
    places: dict[str, int]  # by column name, where it lies in a row's `written`
    header_line: int
    read_number: NumberReader

    def text(self, row: TableRow, column: str) -> str:
        """The text of a cell, which must not be empty."""
        if column not in row.cells:
            raise InputError(f"this row has no {column}. Fill it in, or remove the row.")
        return row.cells[column]

    def measure(self, row: TableRow, column: str) -> tuple[float, str]:
        """The finite number in a cell, and the unit that the cell itself states, if any."""
        digits, unit = split_measure(self.text(row, column), column)
        return self.read_number(digits, f"the {column}"), unit

    def id(self, row: TableRow, column: str, known: Collection[str]) -> str:
        """The ID in a cell, which must be one of those `known`."""
        text = self.text(row, column)
        found = find_id(text, known)
        if found is None:
            raise InputError(unknown(column, text, known))
        return found


class Columns(NamedTuple):
    """The columns that a table may have."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    numeric: Sequence[str] = ()  # their cells show the table's decimal mark
    namer: ColumnNamer | None = None  # without one, a heading must be its column's name
    remarks: Sequence[str] = ()  # cells that are known to say nothing that must be used
    may_have_no_rows: bool = False

    def names(self, headings: Sequence[Heading]) -> list[str]:
        """The name of each heading's column, or "" if it has no use."""
        if self.namer:
            return self.namer(headings)
        known = {*self.required, *self.optional}
        return [heading.name if heading.name in known else "" for heading in headings]


class _Header(NamedTuple):
    """A row that may be the one that names a table's columns."""

    line: int  # counted from 1
    delimiter: str  # empty in a workbook
    headings: list[Heading]
    names: list[str]


class _Source:
    """The rows of a CSV file or of a workbook's sheet."""

    def __init__(self, path: Path, sheet: str | None) -> None:
        self.path = path
        self._sheet = read_sheet(path, sheet) if is_workbook(path) else None
        self._lines = read_text(path).lines if self._sheet is None else []
        self.delimiters = list(_DELIMITERS) if self._sheet is None else [""]
        self.length = len(self._sheet or self._lines)

    def row(self, line: int, delimiter: str) -> list[str]:
        """The tidied cells of one line, which is cut to the length that `csv` accepts."""
        if self._sheet is not None:
            return [tidy(cell) for cell in self._sheet[line - 1]]
        shortened = self._lines[line - 1][: csv.field_size_limit()]
        reader = csv.reader([shortened], delimiter=delimiter, skipinitialspace=True)
        return [tidy(cell) for cell in next(reader, [])]

    def rows_below(self, header: _Header, faults: Faults) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and tidied cells of each row."""
        if self._sheet is not None:
            for line in range(header.line + 1, self.length + 1):
                yield line, self.row(line, header.delimiter)
            return
        # A quoted cell may span lines, so the reader needs their ends.
        body = (line + "\n" for line in self._lines[header.line :])
        reader = csv.reader(body, delimiter=header.delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                yield header.line + reader.line_num, [tidy(cell) for cell in cells]
        except csv.Error as error:
            message = f"this is not a CSV table ({error}). Look for an unclosed quote."
            faults.add(message, header.line + reader.line_num)


def read_table(path: Path, columns: Columns, *, sheet: str | None = None) -> Table:
    """Read a CSV file or a workbook's sheet. A column that has no use is named in a warning."""
    source = _Source(path, sheet)
    header = _find_header(source, columns)
    faults = Faults(path)
    _refuse_repeats(header, faults)

    places = {name: place for place, name in enumerate(header.names) if name}
    headings = {name: header.headings[place] for name, place in places.items()}
    rows: list[TableRow] = []
    for line, cells in source.rows_below(header, faults):
        if _is_filler(cells, header):
            continue
        named = {name: cell for name, cell in zip(header.names, cells, strict=False) if name}
        filled = {name: cell for name, cell in named.items() if cell}
        if not rows and _is_row_of_units(filled, columns):
            headings |= {name: headings[name].with_unit(cell) for name, cell in filled.items()}
            continue
        if any(cells[len(header.names) :]):
            cause = "this row has more cells than the header."
            faults.add(f"{cause} Quote any number that holds a comma.", line)
        rows.append(TableRow(line, cells=filled, written=cells))
    if not (rows or columns.may_have_no_rows):
        faults.add("the table has no rows below its header.", header.line)
    faults.raise_any()
    _warn_of_unused(header, rows, columns, faults)

    # Spreadsheets split by semicolons in the countries that write decimal commas.
    commas_likely = header.delimiter == ";"
    return Table(
        rows=rows,
        headings=headings,
        places=places,
        header_line=header.line,
        read_number=NumberReader(_digits(rows, columns.numeric), commas_likely=commas_likely),
    )


def quoted(headings: Sequence[Heading]) -> str:
    """List headings for a message, as they were written."""
    return listed([f"'{heading.text[:_LONGEST_QUOTE]}'" for heading in headings if heading.text])


def _find_header(source: _Source, columns: Columns) -> _Header:
    """Find the row that has all the required columns: the last such row above the data."""
    found: _Header | None = None
    others = []
    for line in range(1, min(source.length, _LINES_SEARCHED_FOR_HEADER) + 1):
        # A title such as "Prices, all diameters" looks like a header, but no data follow it.
        if found and _holds_data(source.row(line, found.delimiter), found, columns):
            break
        for header in _readings_as_header(source, line, columns):
            if set(columns.required) <= set(header.names):
                found = header
                break
            others.append(header)
    if found is None:
        raise InputError(_no_header(source.path, others, columns))
    return found


def _readings_as_header(source: _Source, line: int, columns: Columns) -> Iterator[_Header]:
    for delimiter in source.delimiters:
        cells = source.row(line, delimiter)
        if all(len(cell) < LONGEST_HEADING for cell in cells):
            headings = [parse_heading(cell) for cell in cells]
            yield _Header(line, delimiter, headings=headings, names=columns.names(headings))


def _holds_data(cells: list[str], header: _Header, columns: Columns) -> bool:
    named = dict(zip(header.names, cells, strict=False))
    return all(
        split_measure(named.get(name, ""), name).digits[:1].isdigit()
        if name in columns.numeric
        else named.get(name)
        for name in columns.required
    )


def _no_header(path: Path, rows: list[_Header], columns: Columns) -> Fault:
    """Say what is missing from the row that is most like a header."""

    def likeness(row: _Header) -> tuple[bool, int, int]:
        words = sum(heading.text[:1].isalpha() for heading in row.headings)
        return words > 1, len(set(row.names) & set(columns.required)), words

    remedy = f"Name the columns {', '.join(columns.required)}"
    if columns.optional:
        remedy += f", and any of {', '.join(columns.optional)}"
    best = max(rows, key=likeness, default=None)
    if best is None or not any(likeness(best)):
        return Fault(f"no header row found. {remedy}.", path, line=1)
    missing = " or ".join(name for name in columns.required if name not in best.names)
    cause = f"there is no column for the {missing} among the headings {quoted(best.headings)}."
    return Fault(f"{cause} {remedy}.", path, best.line)


def _refuse_repeats(header: _Header, faults: Faults) -> None:
    for name in dict.fromkeys(filter(None, header.names)):
        pairs = zip(header.headings, header.names, strict=True)
        rivals = [heading for heading, its_name in pairs if its_name == name]
        if len(rivals) > 1:
            cause = f"there are two columns or more for the {name}: {quoted(rivals)}."
            faults.add(f"{cause} Keep one, or name only that one {name}.", header.line)


def _warn_of_unused(
    header: _Header, rows: list[TableRow], columns: Columns, faults: Faults
) -> None:
    """Name each column that holds something and is not read."""
    absent = [name for name in columns.optional if name not in header.names]
    for place, (heading, name) in enumerate(zip(header.headings, header.names, strict=True)):
        cells = {cell for row in rows for cell in row.written[place : place + 1]}
        if name or cells <= {"", *columns.remarks}:
            continue
        message = f"the column {quoted([heading]) or place + 1} is not used."
        if nearest := nearest_name(heading.name, absent):
            message += f" If it is the {nearest}, name it so."
        faults.warn(message, header.line)


def _is_filler(cells: list[str], header: _Header) -> bool:
    """Whether a row is empty, a comment, or a repeat of the header."""
    if not any(cells):
        return True
    first, *others = cells
    if first.startswith("#") and not any(others):
        return True
    names = [heading[:2] for heading in header.headings]
    return [parse_heading(cell)[:2] for cell in cells] == names


def _is_row_of_units(cells: dict[str, str], columns: Columns) -> bool:
    is_lone_remark = len(cells) == 1 and len(columns.numeric) > 1
    return all(
        may_be_unit(cell)
        or (name in columns.numeric and not is_lone_remark and _NO_NUMBER.fullmatch(cell))
        for name, cell in cells.items()
    )


def _digits(rows: list[TableRow], columns: Sequence[str]) -> Iterator[str]:
    """Yield every cell of these columns as a bare number."""
    for row in rows:
        for column in columns:
            if column in row.cells:
                yield split_measure(row.cells[column], column).digits
