"""Each method's own facts in the report. A method that registers none says what it says in a terminal."""

from functools import singledispatch

import rich.table

from jaxpipe.report.blocks import Blocks, Table
from jaxpipe.report.details import Parts, details, node_reliabilities
from jaxpipe.search.result import Result
from jaxpipe.studies.simulate import Simulation


@singledispatch
def facts(result: Result) -> Blocks:
    return _as_blocks(details(result))


def _as_blocks(parts: Parts) -> Blocks:
    for part in parts:
        if isinstance(part, rich.table.Table):
            rows = list(zip(*(map(str, column.cells) for column in part.columns), strict=True))
            left = [at for at, column in enumerate(part.columns) if column.justify == "left"]
            yield Table([str(column.header) for column in part.columns], rows, left)
        else:
            yield str(part).strip()


@facts.register
def _(result: Simulation) -> Blocks:
    yield "The map gives the head and flow at every node and link, and result.json lists them."
    yield from _as_blocks(node_reliabilities(result.node_reliability or {}))
