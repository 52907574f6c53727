"""Text, numbers and tables as people read them. Nothing that a user wrote is read as markup or a control code."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.table import Table
from rich.text import Text

from jaxpipe.network.units import Units, from_si

ACTION_NAMES = {
    "size": "New",
    "duplicate": "Duplicate",
    "clean": "Clean",
    "leave": "Existing",
    "omit": "Omit",
}


def printable(words: str) -> str:
    return "".join(
        sign if sign.isprintable() or sign == "\n" else ascii(sign)[1:-1] for sign in words
    )


def text(words: str, style: str = "") -> Text:
    return Text(printable(words), style)


def table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)
) -> Table:
    """Columns are set to the right, except those numbered in `left`."""
    result = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for column, heading in enumerate(headings):
        result.add_column(
            text(heading), justify="left" if column in left else "right", overflow="fold"
        )
    for row in rows:
        result.add_row(*map(text, row))
    return result


def money(cost: float | None) -> str:
    return "-" if cost is None else f"{cost:,.0f}" if abs(cost) >= 1000 else f"{cost:,.2f}"


def measure(value: float | None, unit: float) -> str:
    """Two decimals, and more where they would hide a small margin or its sign."""
    if value is None:
        return "-"
    shown = value / unit
    return (
        f"{shown:.3g}"
        if abs(shown) >= 1e9
        else f"{shown:.4f}"
        if 5e-5 < abs(shown) < 0.1
        else f"{shown:,.2f}"
    )


def diameter(metres: float | None, units: Units) -> str:
    return "" if metres is None else f"{from_si(metres, units.diameter):g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
