"""Numbers as people write them. What could mean two values is refused, never guessed."""

import math
import re
from collections.abc import Iterable

from jaxpipe.reading.faults import InputError

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMA_DECIMAL = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+([eE][+-]?\d+)?", re.ASCII)
_COMMA_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", re.ASCII)
_POINT_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+", re.ASCII)


def readings(text: str) -> tuple[float | None, float | None]:
    """The value if the decimal mark is a point, and the value if it is a comma."""
    text = text.replace("\u2212", "-")
    point = comma = None
    if _PLAIN.fullmatch(text) or _COMMA_GROUPED.fullmatch(text):
        point = float(text.replace(",", ""))
    if _COMMA_DECIMAL.fullmatch(text) or _POINT_GROUPED.fullmatch(text):
        comma = float(text.replace(".", "").replace(",", "."))
    elif "." not in text and "," not in text:
        comma = point
    return point, comma


class NumberReader:
    """Reads one file's numbers; those that can mean only one thing show its decimal mark."""

    _groups_with_commas = True

    def __init__(self, samples: Iterable[str], commas_likely: bool = False) -> None:
        """`commas_likely` says that 1.250 needs proof too, as in a table split by semicolons."""
        self._has_points = self._has_commas = False
        for sample in samples:
            if "," in sample or (not self._has_points and "." in sample):
                point, comma = readings(sample)
                self._has_points |= point is not None and comma is None
                self._has_commas |= comma is not None and point is None
        self._commas_likely = commas_likely

    def __call__(self, text: str, what: str) -> float:
        point, comma = readings(text)
        if point is None or comma is None or point == comma:
            value = comma if point is None else point
        elif self.decimal_mark == ",":
            value = comma
        elif self._is_point_proved(text):
            value = point
        else:
            low, high = sorted((point, comma))
            raise InputError(
                f"{what} '{text}' may mean {low:g} or {high:g}. Write the one that you mean."
            )
        if value is None or not math.isfinite(value):
            raise InputError(f"{what} '{text}' is not a finite number. Write one such as 12.5.")
        return value

    def _is_point_proved(self, text: str) -> bool:
        if "," in text:
            return self._has_points and not self._has_commas and self._groups_with_commas
        return self._has_points or not self._commas_likely

    @property
    def decimal_mark(self) -> str:
        return "," if self._has_commas and not self._has_points else "."


class InpNumberReader(NumberReader):
    """For .inp files, whose points are always decimal and whose commas are typed by hand."""

    _groups_with_commas = False

    def __call__(self, text: str, what: str) -> float:
        if _PLAIN.fullmatch(text) and math.isfinite(value := float(text)):
            if self.decimal_mark == "." or not _POINT_GROUPED.fullmatch(text):
                return value
            raise InputError(
                f"{what} '{text}' may mean {value:g} or {value * 1000:g}, since other numbers here have"
                " decimal commas. Use one decimal mark throughout."
            )
        return super().__call__(text, what)
