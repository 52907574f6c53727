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

# The wide letters, digits and brackets of East Asian keyboards.
_TO_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_IN_BRACKETS = re.compile(r"[(\[{](.*)[)\]}]", re.DOTALL)
# Nothing, a dash, words in brackets, or a unit such as mm or EUR/m.
_UNIT_CELL = re.compile(r"-?|[(\[]\D*[)\]]|(\D*/)?(mm|cm|m|in|ft|s|psi|kpa|bar)")
# The space or apostrophe in 1 250 or 1'250.
_THOUSANDS_SEPARATOR = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
# The letters in USD 20, R$20 or 20 EUR.
_CURRENCY_CODE = re.compile(r"^[A-Z]{1,3}(?=\s*[-+\d$])|(?<=[\d\s])[A-Z]{3}$")
_CURRENCY_SIGN = "Sc"  # the Unicode category
_NO_CENTS = re.compile(r"(?<=\d)[.,][-\u2013]+")  # as in 20,-
# A number, with a mark before it as in DN100, or a unit after it as in 100 mm.
_MEASURE = re.compile(
    r"(?P<mark>dn|nw|nps|pn|od|d[ae]?|[ø⌀φ])?\s*"
    r"(?P<digits>[-+\u2212]?[\d.,]*\d\.?(?:e[-+]?\d+)?)\s*(?P<unit>(?:[^\W\d]|[/\"%‰]).*)?",
    re.IGNORECASE,
)
_UNIT_OF_MARK = {"dn": "mm", "nw": "mm", "nps": "in", "pn": "bar"}
_FRACTION = re.compile(r"(?:(\d{1,2})[ -])?(\d)/(2|4|8)(?!\d)")  # of an inch, as in 1 1/2
_INCH_MARKS = re.compile("''|[\u201d\u2033]")


class Heading(NamedTuple):
    """A column's heading: "Cleaning cost ($/m)" has the name cleaning_cost and the unit $/m."""

    name: str
    unit: str  # empty if none is stated
    text: str = ""  # as it was written

    def with_unit(self, cell: str) -> "Heading":
        """This heading, with the unit that a row of units gives it."""
        unit = cell.lower().strip("()[]")
        if unit in ("-", self.unit):
            return self
        return Heading(self.name, f"{self.unit} {unit}".strip(), text=f"{self.text} {cell}")


class Measured(NamedTuple):
    """A cell's number, and the unit that the cell states."""

    digits: str
    unit: str = ""


def tidy(cell: str) -> str:
    """Remove a cell's outer and invisible spaces, and the ="..." that forces it to be text."""
    cell = _NO_BREAK_OR_THIN_SPACE.sub(" ", cell)
    cell = cell.replace(_ZERO_WIDTH_SPACE, "").strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell.removeprefix('="').removesuffix('"')
    return cell


def parse_heading(cell: str) -> Heading:
    """Split a tidied cell into a column's name and unit, both in lower case."""
    text = cell[:LONGEST_HEADING].translate(_TO_NARROW).lower()
    brackets = _IN_BRACKETS.search(text)
    unit = brackets[1] if brackets else ""
    # A heading may end in a footnote's star or a colon.
    name = re.sub(r"[\s-]+", "_", _IN_BRACKETS.sub(" ", text).rstrip("*: \n").strip())
    return Heading(name, unit.strip(), text=" ".join(cell.split()))


def folded(text: str) -> str:
    """Text in lower case, without accents and with plain digits, to compare with known words."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def may_be_unit(cell: str) -> bool:
    """Whether a tidied cell could stand in a row of units below the header."""
    return _UNIT_CELL.fullmatch(cell.lower()) is not None


def split_measure(cell: str, column: str) -> Measured:
    """Split a number from its unit, its guard, the spaces between thousands and any currency.

    A cell that holds no number is left whole, for the message that refuses it.
    """
    cell = cell.translate(_TO_NARROW)
    if "cost" in column:
        cell = _CURRENCY_CODE.sub("", _NO_CENTS.sub("", cell))
        cell = "".join(sign for sign in cell if unicodedata.category(sign) != _CURRENCY_SIGN)
    cell = cell.strip().removeprefix(_TEXT_GUARD)
    if "diameter" in column:
        cell = _FRACTION.sub(_as_decimal, _INCH_MARKS.sub('"', cell))
    cell = _THOUSANDS_SEPARATOR.sub("", cell)

    match = _MEASURE.fullmatch(cell[:LONGEST_HEADING])
    if match is None or len(cell) > LONGEST_HEADING:
        return Measured(cell)
    unit = match["unit"] or _UNIT_OF_MARK.get((match["mark"] or "").lower(), "")
    return Measured(match["digits"], unit)


def _as_decimal(fraction: re.Match[str]) -> str:
    whole, numerator, denominator = (int(part or 0) for part in fraction.groups())
    return f"{whole + numerator / denominator:.4f}"


def unguarded(cell: str) -> str:
    """A cell's text without the guard that `as_text_cell` gives it."""
    text = cell.removeprefix(_TEXT_GUARD)
    return text if as_text_cell(text) == cell else cell


def as_text_cell(text: str) -> str:
    """Guard `text` so that no spreadsheet runs it as a formula. `find_id` reads it back."""
    if text.startswith(_NEEDS_GUARD) or text[:1].isspace():
        return _TEXT_GUARD + text
    return text


def as_cell(value: str | float | None) -> str:
    """A value as a CSV holds it, so that a spreadsheet takes no text for a formula."""
    if value is None:
        return ""
    return as_text_cell(value) if isinstance(value, str) else f"{value:.12g}"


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
