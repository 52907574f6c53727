"""The one form of all that is said about a result: headings, paragraphs and tables.

A paragraph is a plain string. Blocks hold plain text, never markup, so a user's IDs and names may
go into them as they are. Two renderers show them, and each makes the text safe for its medium:
`rich_renderer.py` for a terminal, and the macro `blocks` in `template/report.html` for the page.
"""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass


@dataclass(frozen=True)
class Heading:
    """A title for the blocks that follow it."""

    words: str


@dataclass(frozen=True)
class Table:
    """Rows of cells that are already formatted. Columns and rows are numbered from 0."""

    headings: Sequence[str]  # empty for a list of names and values
    rows: Sequence[Sequence[str]]
    _: KW_ONLY
    left_aligned: Sequence[int] = (0,)  # the columns of words; the others are set to the right
    total: Sequence[str] = ()  # a last row, in bold
    alarming_rows: Sequence[int] = ()  # these are shown in red


Block = str | Heading | Table
Blocks = Iterator[Block]
