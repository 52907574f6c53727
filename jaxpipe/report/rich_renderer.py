"""Renders blocks for a terminal, with Rich.

Rich reads markup and emoji codes in a plain string, so every string goes through `literal_text`.
"""

from collections.abc import Iterable, Iterator

import rich.box
import rich.table
from rich.console import RenderableType
from rich.text import Text

from jaxpipe.report.blocks import Block, Heading, Table
from jaxpipe.report.formatting import printable


def to_rich(blocks: Iterable[Block]) -> Iterator[RenderableType]:
    """Turn each block into something that a Rich console prints."""
    follows_text = False
    for block in blocks:
        if isinstance(block, Table):
            yield _rich_table(block)
        elif isinstance(block, Heading):
            gap = "\n" if follows_text else ""  # a table ends with its own blank line
            yield literal_text(gap + block.words, style="bold")
        else:
            yield literal_text(block)
        follows_text = not isinstance(block, Table)


def literal_text(words: str, *, style: str = "") -> Text:
    """Text that a terminal shows as it is written, with no markup and no control codes."""
    return Text(printable(words), style)


def _rich_table(table: Table) -> rich.table.Table:
    """Lay out a table, folding any cell that is too wide so that no ID is cut short."""
    rendered = rich.table.Table(
        box=rich.box.SIMPLE_HEAD,
        show_header=bool(table.headings),
        pad_edge=False,
        collapse_padding=True,
    )
    column_count = max(len(row) for row in (table.headings, *table.rows))
    for column, heading in enumerate(table.headings or [""] * column_count):
        rendered.add_column(
            literal_text(heading),
            justify="left" if column in table.left_aligned else "right",
            overflow="fold",
        )
    for number, row in enumerate(table.rows):
        style = "red" if number in table.alarming_rows else None
        rendered.add_row(*map(literal_text, row), style=style)
    if table.total:
        rendered.add_row(*map(literal_text, table.total), style="bold")
    return rendered
