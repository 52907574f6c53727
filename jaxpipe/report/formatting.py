"""Words and numbers as people read them, in a terminal, on the page or in a figure."""

import math

from jaxpipe.network.units import Units, from_si
from jaxpipe.reading.clock import hours_and_minutes

MISSING = "-"  # stands for a number that is not known
MOST_ELEMENTS_LISTED = 60  # pipes or junctions in a table that has a row for each

ACTION_NAMES = {
    "size": "New",
    "duplicate": "Duplicate",
    "clean": "Clean",
    "leave": "Existing",
    "omit": "Omit",
}

_LEAST_COST_WITHOUT_CENTS = 1000
_LEAST_WITH_EXPONENT = 1e9
_SMALL = 0.1  # two decimals would hide most of a smaller value
_NEGLIGIBLE = 5e-5  # four decimals would show no more of it than two


def printable(words: str) -> str:
    """Spell out each control code as its escape, such as `\\x1b`. Line breaks are kept."""
    return "".join(_printable_character(character) for character in words)


def _printable_character(character: str) -> str:
    if character.isprintable() or character == "\n":
        return character
    return ascii(character).strip("'")


def money(cost: float | None) -> str:
    """Format a cost without its currency. Only a small one shows its cents."""
    if cost is None:
        return MISSING
    if abs(cost) >= _LEAST_COST_WITHOUT_CENTS:
        return f"{cost:,.0f}"
    return f"{cost:,.2f}"


def rounded_down(cost: float) -> float:
    """A cost less whatever `money` would round, so that a bound stays one."""
    per_unit = 1 if cost >= _LEAST_COST_WITHOUT_CENTS else 100
    return math.floor(cost * per_unit) / per_unit


def money_in(currency: str, cost: float) -> str:
    """Format a cost with its currency, which may be empty."""
    return f"{money(cost)} {currency}".strip()


def cost_heading(currency: str) -> str:
    """The heading of a column of costs."""
    return f"Cost ({currency})" if currency else "Cost"


def measure(value: float | None, unit: float) -> str:
    """Format an SI value in the unit whose SI value is `unit`.

    It has two decimals, or four where two would hide a small margin or its sign.
    """
    if value is None:
        return MISSING
    shown = value / unit
    if abs(shown) >= _LEAST_WITH_EXPONENT:
        return f"{shown:.3g}"
    if _NEGLIGIBLE < abs(shown) < _SMALL:
        return f"{shown:.4f}"
    return f"{shown:,.2f}"


def diameter(metres: float | None, units: Units) -> str:
    """Format a diameter in millimetres or inches, without the unit. None gives no text."""
    if metres is None:
        return ""
    return f"{from_si(metres, units.diameter):g}"


def with_product(size: str, product: str | None) -> str:
    """A size as it is written, followed by its product if it has one."""
    return f"{size} {product}" if product else size


def name_and_time(case: str, time: int | None) -> str:
    """A load case's name and, in a run over time, which of its instants is meant."""
    return case if time is None else f"{case}, at {hours_and_minutes(time)}"


def span(lowest: str, highest: str, *, joined_by: str) -> str:
    """Write a range by its two ends, or by one if they read the same."""
    return lowest if lowest == highest else f"{lowest}{joined_by}{highest}"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 run" or "1,000 runs"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"
