"""A result's designs side by side: the alternatives to the best, or the points of a front.

The terminal and the page show the same table. They differ in which designs they have room for, and
in how fully they say which pipes differ.
"""

from collections.abc import Callable, Iterable
from operator import ne
from typing import NamedTuple

from jaxpipe.evaluation.design import Choice, Design
from jaxpipe.network.units import Units
from jaxpipe.report.blocks import Blocks, Heading, Table
from jaxpipe.report.equipment_items import equipment_items
from jaxpipe.report.formatting import (
    MISSING,
    cost_heading,
    counted,
    diameter,
    measure,
    money,
    with_product,
)
from jaxpipe.report.sampling import evenly_spaced
from jaxpipe.search.result import Result

_MOST_ALTERNATIVES = 100
_MOST_FRONT_POINTS_IN_TERMINAL = 20
_MOST_CHANGES_IN_TERMINAL = 5
_MOST_CHANGES_ON_PAGE = 20


class Column(NamedTuple):
    """A column of a table that has a row for each design."""

    heading: str
    cell: Callable[[Design], str]


def alternatives_for_terminal(result: Result) -> Blocks:
    """The cheapest alternatives, or a few points along a front. One design alone gives nothing."""
    count = len(result.designs)
    if count < 2:
        return

    is_front = result.best.resilience is not None
    if is_front:
        title = "The front"
        shown = list(evenly_spaced(count, most=_MOST_FRONT_POINTS_IN_TERMINAL))
        changes = None
    else:
        title = "Alternatives"
        shown = list(range(min(count, _MOST_ALTERNATIVES)))
        changes = _brief_changes(result)
    if len(shown) < count:
        title += f" ({len(shown)} of {count:,})"
    yield Heading(title)
    yield _alternatives_table(result, shown, changes)


def alternatives_for_page(result: Result) -> Blocks:
    """Designs from the cheapest to the dearest. One design alone gives nothing."""
    count = len(result.designs)
    if count < 2:
        return

    shown = evenly_spaced(count, most=_MOST_ALTERNATIVES)
    if len(shown) < count:
        yield (
            f"These are {len(shown)} of the {count:,} designs in result.json, "
            "evenly spaced by rank."
        )
    yield _alternatives_table(result, shown, _full_changes(result))


def figures_of_merit(result: Result) -> list[Column]:
    """The columns for what only some results know of each design: resilience and reliability."""
    columns = []
    if result.best.resilience is not None:
        columns.append(Column("Resilience", lambda design: f"{design.resilience:.4f}"))
    if result.best.reliability is not None:
        columns.append(Column("Reliability", lambda design: f"{design.reliability:.2%}"))
    return columns


def _alternatives_table(result: Result, shown: Iterable[int], changes: Column | None) -> Table:
    """A row for each index into the result's designs. Any column of `changes` comes last."""
    units = result.problem.network.units

    def extra_cost(design: Design) -> str:
        if design.cost == result.best.cost:
            return MISSING
        return money(design.cost - result.best.cost)

    def margin(design: Design) -> str:
        return measure(design.margin, units.pressure)

    columns = [
        Column(cost_heading(result.problem.currency), lambda design: money(design.cost)),
        Column("Extra cost", extra_cost),
        Column(f"Margin ({units.pressure_name})", margin),
        *figures_of_merit(result),
    ]
    if changes:
        columns.append(changes)

    headings = ["Rank", *(column.heading for column in columns)]
    rows = []
    for index in shown:
        cells = [column.cell(result.designs[index]) for column in columns]
        rows.append([f"{index + 1:,}", *cells])
    last_column = len(headings) - 1
    return Table(headings, rows, left_aligned=[last_column] if changes else [])


def _brief_changes(result: Result) -> Column:
    """The pipes that differ from the best design, each with its own choice: "13: 203".

    A terminal's lines are short, and its code page may have no arrow.
    """
    units = result.problem.network.units

    def cell(design: Design) -> str:
        changes = [
            f"{pipe}: {_choice_in_words(design.choices[pipe], units)}"
            for pipe in _pipes_that_differ(design, result.best)
        ]
        changes += _equipment_that_differs(result, design)
        return _first_few(changes, most=_MOST_CHANGES_IN_TERMINAL, separator=", ") or "(the best)"

    what = "Choices" if result.problem.decides_equipment else "Pipes"
    return Column(f"{what} that differ from the best", cell)


def _full_changes(result: Result) -> Column:
    """The pipes that differ from the best design, each with both choices: "13: 152 → 203"."""
    units = result.problem.network.units

    def cell(design: Design) -> str:
        changes = []
        for pipe in _pipes_that_differ(design, result.best):
            in_best = _choice_in_words(result.best.choices[pipe], units)
            in_this = _choice_in_words(design.choices[pipe], units)
            changes.append(f"{pipe}: {in_best} → {in_this}")
        changes += _equipment_that_differs(result, design)
        words = _first_few(changes, most=_MOST_CHANGES_ON_PAGE, separator="; ")
        return words or "The design of this report"

    what = "Choices" if result.problem.decides_equipment else "Pipes"
    sizes = f", with diameters ({units.diameter_name})" if result.best.choices else ""
    return Column(f"{what} that differ{sizes}", cell)


def _equipment_that_differs(result: Result, design: Design) -> list[str]:
    """Each pump, tank and valve that is not as in the best design, with its own choice."""
    network = result.problem.network
    in_best = set(equipment_items(network, result.best))
    items = (item for item in equipment_items(network, design) if item not in in_best)
    changes = [f"{item.name}: {item.words}" for item in items]
    for name, pump in design.pumps.items():
        if steps := sum(map(ne, pump.schedule, result.best.pumps[name].schedule)):
            changes.append(f"pump {name}: {counted(steps, 'step')}")
    return changes


def _pipes_that_differ(design: Design, best: Design) -> list[str]:
    return [pipe for pipe, choice in design.choices.items() if choice != best.choices[pipe]]


def _choice_in_words(choice: Choice, units: Units) -> str:
    """Write a choice as "clean" or "duplicate 356", or as its diameter alone if it is a size."""
    if choice.segments:
        sizes = (
            with_product(diameter(one.diameter, units), one.product) for one in choice.segments
        )
        return " / ".join(sizes)
    action = "" if choice.action == "size" else choice.action
    return with_product(f"{action} {diameter(choice.diameter, units)}".strip(), choice.product)


def _first_few(items: list[str], *, most: int, separator: str) -> str:
    """Join the first `most` items, and say how many more there are."""
    words = separator.join(items[:most])
    if len(items) > most:
        words += f" and {len(items) - most:,} more"
    return words
