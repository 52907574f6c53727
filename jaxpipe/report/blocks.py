"""What the report's sections are made of. A plain string is a paragraph. All text is escaped by the template."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass


@dataclass(frozen=True)
class Table:
    """Columns are set to the right, except those numbered in `left`."""

    headings: Sequence[str]  # none for a list of names and values
    rows: Sequence[Sequence[str]]
    left: Sequence[int] = (0,)
    _: KW_ONLY
    title: str = ""
    total: Sequence[str] = ()
    alarming: Sequence[int] = ()  # rows


Blocks = Iterator[str | Table]
