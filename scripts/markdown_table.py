"""Markdown tables, as the benchmarks and the reproduction of the paper print them."""

from collections.abc import Iterable, Sequence


def row(cells: Iterable[object]) -> str:
    """One line of a table, without its line end."""
    return "| " + " | ".join(map(str, cells)) + " |"


def header(headings: Sequence[str]) -> str:
    """The two lines that begin a table, without the last line end."""
    rule = ["---"] * len(headings)
    return f"{row(headings)}\n{row(rule)}"
