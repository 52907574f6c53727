"""Tables out of spreadsheets: any delimiter, title rows, empty rows, units and currency signs."""

import csv
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from jaxpipe.reading.faults import Fault, Faults, InputError, unknown
from jaxpipe.reading.numbers import NumberReader, readings
from jaxpipe.reading.text import read_text

_DELIMITERS = ",;\t|"
_ROWS_ABOVE_HEADER = 50
_HEADING = re.compile(r"(.*?)\s*(?:[(\[](.*)[)\]])?\s*[*:]?", re.DOTALL)
_DIGIT_GROUPS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_CURRENCY_CODE = re.compile(r"^[A-Z]{1,3}(?=\s*[-+\d$])|(?<=[\d\s])[A-Z]{3}$")
_UNIT = re.compile(
    r"-?|[(\[]\D*[)\]]|(\D*/)?(mm|cm|m|in|ft|s|psi|kpa|bar)"
)  # a cell in a row of units
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


class TableRow(NamedTuple):
    line: int
    cells: dict[str, str]  # by column name; empty cells are left out


@dataclass(frozen=True)
class Table:
    rows: list[TableRow]
    units: dict[str, str]  # what a heading such as "Diameter (mm)" states
    header_line: int
    read_number: NumberReader

    def text(self, row: TableRow, column: str) -> str:
        if column not in row.cells:
            raise InputError(f"this row has no {column}. Fill it in, or remove the row.")
        return row.cells[column]

    def number(self, row: TableRow, column: str) -> float:
        return self.read_number(_bare_number(self.text(row, column), column), f"the {column}")

    def name(self, row: TableRow, column: str, known: Mapping[str, object]) -> str:
        """An ID, undoing what a spreadsheet does to one: 7 saved as 7.0, or a guard against formulas."""
        text = self.text(row, column)
        whole = [
            f"{value:.0f}"
            for value in readings(text)[::-1]
            if value is not None and value.is_integer()
        ]
        whole = whole if len(set(whole)) == 1 and re.search("[.,eE]", text) else []
        forms = (text[1:] if text.startswith("'") else text, text, *whole)
        if (found := next((form for form in forms if form in known), None)) is not None:
            return found
        # An ID may itself hold the spaces that reading a cell removes.
        if len(alike := [name for name in known if _tidy(as_text_cell(name)) == text]) != 1:
            raise InputError(unknown(column, text, known))
        return alike[0]


def as_text_cell(text: str) -> str:
    """`text` such that no spreadsheet runs it as a formula; `Table.name` reads it back."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) or text[:1].isspace() else text


def read_table(
    path: Path, required: Sequence[str], optional: Sequence[str], numeric: Sequence[str]
) -> Table:
    """The header is the first row that has all the `required` columns. Other columns are passed over."""
    lines = read_text(path).lines
    faults = Faults(path)
    start, delimiter, headings = _find_header(path, lines, required)
    names = [name for name, _ in headings]
    for name in dict.fromkeys(names):
        if name in (*required, *optional):
            if names.count(name) > 1:
                faults.add(f"there are two columns named {name}. Keep one.", start + 1)
        elif name and "Did you mean" in (
            hint := unknown("column", name, set(optional) - set(names))
        ):
            faults.warn(f"{hint} It is not used.", start + 1)
    rows: list[TableRow] = []
    units = {name: unit for name, unit in headings if unit}
    reader = csv.reader(
        (line + "\n" for line in lines[start + 1 :]), delimiter=delimiter, skipinitialspace=True
    )
    try:
        for cells in reader:
            line, cells = start + 1 + reader.line_num, [_tidy(cell) for cell in cells]
            if not any(cells) or [_heading(cell) for cell in cells] == headings:
                continue
            if cells[0].startswith("#") and not any(cells[1:]):
                continue
            if not rows and all(_UNIT.fullmatch(cell.lower()) for cell in cells):
                stated = (cell.lower().strip("()[]") for cell in [*cells, *[""] * len(names)])
                units |= {name: unit for name, unit in zip(names, stated, strict=False) if unit}
                continue
            if any(cell for at, cell in enumerate(cells) if at >= len(names)):
                faults.add(
                    "this row has more cells than the header. Quote any number that holds a comma.",
                    line,
                )
            rows.append(
                TableRow(
                    line, {name: cell for name, cell in zip(names, cells, strict=False) if cell}
                )
            )
    except csv.Error as error:
        faults.add(
            f"this is not a CSV table ({error}). Look for an unclosed quote.",
            start + 1 + reader.line_num,
        )
    if not rows:
        faults.add("the table has no rows below its header.", start + 1)
    faults.raise_any()
    samples = (
        _bare_number(row.cells[name], name) for row in rows for name in numeric if name in row.cells
    )
    return Table(rows, units, start + 1, NumberReader(samples, commas_likely=delimiter == ";"))


def _find_header(
    path: Path, lines: list[str], required: Sequence[str]
) -> tuple[int, str, list[tuple[str, str]]]:
    for start, line in enumerate(lines[:_ROWS_ABOVE_HEADER]):
        for delimiter in _DELIMITERS:
            cells = next(
                csv.reader(
                    [line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True
                ),
                [],
            )
            headings = [_heading(_tidy(cell)) for cell in cells if len(cell) < 500]
            if len(headings) == len(cells) and set(required) <= {name for name, _ in headings}:
                return start, delimiter, headings
    raise InputError(
        Fault(
            f"no header row found. Start the table with the columns {', '.join(required)}.", path, 1
        )
    )


def _tidy(cell: str) -> str:
    cell = re.sub("[\xa0\u202f\u2009]", " ", cell).replace("\u200b", "").strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _heading(cell: str) -> tuple[str, str]:
    match = _HEADING.fullmatch(cell[:500].lower())
    assert match is not None
    return re.sub(r"[\s-]+", "_", match[1]), (match[2] or "").strip()


def _bare_number(text: str, column: str) -> str:
    if "cost" in column:
        text = "".join(
            sign for sign in _CURRENCY_CODE.sub("", text) if unicodedata.category(sign) != "Sc"
        )
    return _DIGIT_GROUPS.sub("", text.strip().removeprefix("'"))
