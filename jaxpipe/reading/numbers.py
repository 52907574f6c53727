"""Numbers as people write them. What could mean two values is refused, never guessed."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxpipe.reading.faults import InputError

_TYPOGRAPHIC_MINUS = "\u2212"

# 1250, 12.5 or 1.25e3
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# 12,5 or 1.250,5
_COMMA_DECIMAL = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+([eE][+-]?\d+)?", re.ASCII)
# 1,250 or 1,250.5
_COMMA_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", re.ASCII)
# 1.250 or 1.250.000
_POINT_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+", re.ASCII)


class Readings(NamedTuple):
    """What a text means under each decimal mark, or None where it is not a number."""

    point: float | None
    comma: float | None


def readings(text: str) -> Readings:
    """Read a text both ways: "1,250" is 1250 if the decimal mark is a point, and else 1.25."""
    text = text.replace(_TYPOGRAPHIC_MINUS, "-")

    point = None
    if _PLAIN.fullmatch(text) or _COMMA_GROUPED.fullmatch(text):
        point = float(text.replace(",", ""))

    comma = None
    if "." not in text and "," not in text:
        comma = point
    elif _COMMA_DECIMAL.fullmatch(text) or _POINT_GROUPED.fullmatch(text):
        comma = float(text.replace(".", "").replace(",", "."))
    return Readings(point, comma)


class NumberReader:
    """Reads the numbers of one file. Those that can mean only one thing show its decimal mark."""

    _commas_may_group_thousands = True

    def __init__(self, samples: Iterable[str], *, commas_likely: bool = False) -> None:
        """Learn the decimal mark from `samples`, the file's cells.

        With `commas_likely`, as in a table split by semicolons, 1.250 too needs proof of the mark.
        """
        self._commas_likely = commas_likely
        self._has_decimal_points = False
        self._has_decimal_commas = False
        for sample in samples:
            may_tell_more = "," in sample or (not self._has_decimal_points and "." in sample)
            if not may_tell_more:
                continue
            point, comma = readings(sample)
            if point is not None and comma is None:
                self._has_decimal_points = True
            if comma is not None and point is None:
                self._has_decimal_commas = True

    @property
    def decimal_mark(self) -> str:
        """The file's decimal mark: a comma if that is the only one proved, and else a point."""
        return "," if self._has_decimal_commas and not self._has_decimal_points else "."

    def __call__(self, text: str, what: str) -> float:
        """Read one finite number. `what` names it in a fault, as in "the diameter"."""
        value = self._meaning(text, what)
        if value is None or not math.isfinite(value):
            raise InputError(f"{what} '{text}' is not a finite number. Write one such as 12.5.")
        return value

    def _meaning(self, text: str, what: str) -> float | None:
        """The one value that the text has in this file, or None if it is not a number."""
        point, comma = readings(text)
        if point is None:
            return comma
        if comma is None or comma == point:
            return point
        if self.decimal_mark == ",":
            return comma
        if self._is_point_proved(text):
            return point
        low, high = sorted((point, comma))
        raise InputError(
            f"{what} '{text}' may mean {low:g} or {high:g}. Write the one that you mean."
        )

    def _is_point_proved(self, text: str) -> bool:
        """Whether a text with two readings, 1,250 or 1.250, is safely read with a decimal point."""
        if "," in text:
            has_only_points = self._has_decimal_points and not self._has_decimal_commas
            return has_only_points and self._commas_may_group_thousands
        return self._has_decimal_points or not self._commas_likely


class InpNumberReader(NumberReader):
    """Reads the numbers of an .inp file.

    Its points are always decimal. Its commas are typed by hand, so the decimal points that a
    program wrote elsewhere do not prove that they group thousands.
    """

    _commas_may_group_thousands = False

    def __call__(self, text: str, what: str) -> float:
        """Read one finite number. `what` names it in a fault, as in "the diameter"."""
        value = float(text) if _PLAIN.fullmatch(text) else None
        if value is None or not math.isfinite(value):
            return super().__call__(text, what)
        if self.decimal_mark == "," and _POINT_GROUPED.fullmatch(text):
            raise InputError(
                f"{what} '{text}' may mean {value:g} or {value * 1000:g}, since other numbers"
                " here have decimal commas. Use one decimal mark throughout."
            )
        return value
