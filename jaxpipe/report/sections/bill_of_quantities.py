"""The page's bill of quantities: what the best design builds or cleans, and what that costs."""

from collections import defaultdict
from typing import NamedTuple

from jaxpipe.evaluation.design import Design
from jaxpipe.network.model import Network, Pipe
from jaxpipe.network.units import Units
from jaxpipe.problem.catalog import size_to_clean
from jaxpipe.problem.decisions.variable import Option, Variable
from jaxpipe.problem.problem import Problem
from jaxpipe.report.blocks import Blocks, Heading, Table
from jaxpipe.report.formatting import (
    ACTION_NAMES,
    MOST_ELEMENTS_LISTED,
    cost_heading,
    diameter,
    money,
)
from jaxpipe.search.result import Result

_BILLED_ACTIONS = ("size", "duplicate", "clean")  # in the order of the bill


class _Work(NamedTuple):
    """What is done to a pipe, and at what price."""

    action: str
    diameter: float  # m
    price: float  # per m


class _Item(NamedTuple):
    """One line of the bill: all the pipes that get the same work."""

    work: _Work
    pipe_count: int
    length: float  # m, of them all


def bill_of_quantities(result: Result) -> Blocks:
    """The best design's bill and, if few pipes are decided, the work on each of them."""
    if not result.designs:
        return
    items = _items(result.problem, result.best)
    if not items:
        yield "The design builds nothing and cleans nothing."
        return

    yield _bill_table(result, items)
    if len(result.best.choices) > MOST_ELEMENTS_LISTED:
        yield "design.csv gives the design pipe by pipe."
    else:
        yield Heading("Pipe by pipe")
        yield _pipes_table(result.problem.network, result.best)


def _items(problem: Problem, design: Design) -> list[_Item]:
    """One item for each action, diameter and price. Pipes that are left or omitted have none."""
    lengths_by_work = defaultdict(list)
    for variable, number in zip(problem.variables, design.options, strict=True):
        option = variable.options[number]
        if option.action in _BILLED_ACTIONS:
            for pipe in variable.pipes:
                lengths_by_work[_work_on(pipe, variable, option)].append(pipe.length)

    items = []
    for work in sorted(lengths_by_work, key=_place_in_bill):
        lengths = lengths_by_work[work]
        items.append(_Item(work, pipe_count=len(lengths), length=sum(lengths)))
    return items


def _work_on(pipe: Pipe, variable: Variable, option: Option) -> _Work:
    """A new pipe is priced by its chosen size, and cleaning by the size that the pipe has."""
    if option.size:
        return _Work(option.action, diameter=option.size.diameter, price=option.size.cost)
    existing = size_to_clean(variable.catalog, pipe.diameter)
    assert existing is not None  # only a size in the catalogue is offered cleaning
    return _Work(option.action, diameter=existing.diameter, price=existing.cleaning_cost or 0.0)


def _place_in_bill(work: _Work) -> tuple[int, float, float]:
    return _BILLED_ACTIONS.index(work.action), work.diameter, work.price


def _bill_table(result: Result, items: list[_Item]) -> Table:
    """A row for each item, and their total."""
    units = result.problem.network.units
    headings = (
        "Work",
        f"Diameter ({units.diameter_name})",
        "Pipes",
        f"Length ({units.length_name})",
        f"Price per {units.length_name}",
        cost_heading(result.problem.currency),
    )
    rows = [_item_row(item, units) for item in items]

    pipe_count = sum(item.pipe_count for item in items)
    length = _length(sum(item.length for item in items), units)
    total = ("Total", "", f"{pipe_count:,}", length, "", money(result.best.cost))
    return Table(headings, rows, total=total)


def _item_row(item: _Item, units: Units) -> list[str]:
    work = item.work
    return [
        ACTION_NAMES[work.action],
        diameter(work.diameter, units),
        f"{item.pipe_count:,}",
        _length(item.length, units),
        f"{work.price * units.length:,.2f}",
        money(work.price * item.length),
    ]


def _pipes_table(network: Network, design: Design) -> Table:
    """A row for each pipe that is decided. One that is left or cleaned shows its own diameter."""
    units = network.units
    rows = []
    for name, choice in design.choices.items():
        pipe = network.pipes[network.link_index[name]]
        work = ACTION_NAMES[choice.action]
        size = "" if choice.action == "omit" else diameter(choice.diameter or pipe.diameter, units)
        rows.append((name, pipe.start, pipe.end, work, size, _length(pipe.length, units)))
    headings = (
        "Pipe",
        "From",
        "To",
        "Work",
        f"Diameter ({units.diameter_name})",
        f"Length ({units.length_name})",
    )
    return Table(headings, rows, left_aligned=(0, 1, 2, 3))


def _length(metres: float, units: Units) -> str:
    return f"{metres / units.length:,.1f}"
