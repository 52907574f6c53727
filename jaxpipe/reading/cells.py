"""Single cells of a CSV table, and how to undo what a spreadsheet does to them."""

import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

from jaxpipe.reading.numbers import readings

LONGEST_HEADING = 500  # characters; matching a longer cell as a heading would be slow

_TEXT_GUARD = "'"  # before a cell, it tells a spreadsheet that the rest is text
_NEEDS_GUARD = ("=", "+", "-", "@", _TEXT_GUARD)
_NO_BREAK_OR_THIN_SPACE = re.compile("[\xa0\u202f\u2009]")
_ZERO_WIDTH_SPACE = "\u200b"

# A name, perhaps with a unit in brackets, and perhaps ending in a footnote's star or a colon.
_HEADING = re.compile(r"(?P<name>.*?)\s*(?:[(\[](?P<unit>.*)[)\]])?\s*[*:]?", re.DOTALL)
# Nothing, a dash, words in brackets, or a unit such as mm or EUR/m.
_UNIT_CELL = re.compile(r"-?|[(\[]\D*[)\]]|(\D*/)?(mm|cm|m|in|ft|s|psi|kpa|bar)")
# The space or apostrophe in 1 250 or 1'250.
_THOUSANDS_SEPARATOR = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
# The letters in USD 20, R$20 or 20 EUR.
_CURRENCY_CODE = re.compile(r"^[A-Z]{1,3}(?=\s*[-+\d$])|(?<=[\d\s])[A-Z]{3}$")
_CURRENCY_SIGN = "Sc"  # the Unicode category


class Heading(NamedTuple):
    """A column's heading: "Cleaning cost ($/m)" has the name cleaning_cost and the unit $/m."""

    name: str
    unit: str  # empty if none is stated


def tidy(cell: str) -> str:
    """Remove a cell's outer and invisible spaces, and the ="..." that forces it to be text."""
    cell = _NO_BREAK_OR_THIN_SPACE.sub(" ", cell)
    cell = cell.replace(_ZERO_WIDTH_SPACE, "").strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell.removeprefix('="').removesuffix('"')
    return cell


def parse_heading(cell: str) -> Heading:
    """Split a tidied cell into a column's name and unit, both in lower case."""
    match = _HEADING.fullmatch(cell[:LONGEST_HEADING].lower())
    assert match is not None  # every text matches
    name = re.sub(r"[\s-]+", "_", match["name"])
    unit = match["unit"] or ""
    return Heading(name, unit.strip())


def may_be_unit(cell: str) -> bool:
    """Whether a tidied cell could stand in a row of units below the header."""
    return _UNIT_CELL.fullmatch(cell.lower()) is not None


def bare_number(cell: str, column: str) -> str:
    """Strip a number of its guard and the spaces between thousands, and a cost of its currency."""
    if "cost" in column:
        cell = _CURRENCY_CODE.sub("", cell)
        cell = "".join(sign for sign in cell if unicodedata.category(sign) != _CURRENCY_SIGN)
    cell = cell.strip().removeprefix(_TEXT_GUARD)
    return _THOUSANDS_SEPARATOR.sub("", cell)


def as_text_cell(text: str) -> str:
    """Guard `text` so that no spreadsheet runs it as a formula. `find_id` reads it back."""
    if text.startswith(_NEEDS_GUARD) or text[:1].isspace():
        return _TEXT_GUARD + text
    return text


def find_id(cell: str, known: Collection[str]) -> str | None:
    """The known ID that a tidied cell names, even if it is guarded or 7 was saved as 7.0."""
    for spelling in (cell.removeprefix(_TEXT_GUARD), cell):
        if spelling in known:
            return spelling

    whole_number = _as_whole_number(cell)
    if whole_number is not None and whole_number in known:
        return whole_number

    # An ID may itself hold the spaces that tidying removes.
    alike = [name for name in known if tidy(as_text_cell(name)) == cell]
    return alike[0] if len(alike) == 1 else None


def _as_whole_number(cell: str) -> str | None:
    """The digits of a whole number saved as 7.0, 7,0 or 1.1E+01, if it can be only that one."""
    if not re.search("[.,eE]", cell):
        return None  # 007 is not the ID 7
    values = [value for value in readings(cell) if value is not None]
    spellings = {f"{value:.0f}" for value in values if value.is_integer()}
    return spellings.pop() if len(spellings) == 1 else None
