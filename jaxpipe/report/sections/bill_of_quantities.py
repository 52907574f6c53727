"""The page's bill of quantities, and its table with a row for every pipe."""

from collections.abc import Callable

from jaxpipe.network.units import Units
from jaxpipe.report.blocks import Blocks, Heading, Table
from jaxpipe.report.equipment_items import cost_of_pipes
from jaxpipe.report.formatting import (
    ACTION_NAMES,
    cost_heading,
    diameter,
    measure,
    money,
    with_product,
)
from jaxpipe.report.schedule import ScheduledPipe, bill_items
from jaxpipe.search.result import Result

_PRODUCT = "Product"


def bill_of_quantities(result: Result, schedule: list[ScheduledPipe]) -> Blocks:
    """The pipes that the best design builds or cleans, and what that costs."""
    if not result.designs:
        return
    items = bill_items(schedule)
    if not items:
        if not result.problem.decides_equipment:
            yield "The design builds nothing and cleans nothing."
        return

    units = result.problem.network.units
    columns = {  # each ends with its total
        "Work": [*(ACTION_NAMES[item.action] for item in items), "Total"],
        _PRODUCT: [*(item.product for item in items), ""],
        f"Diameter ({units.diameter_name})": [
            *(diameter(item.diameter, units) for item in items),
            "",
        ],
        "Pipes": [f"{count:,}" for count in _and_sum([item.pipe_count for item in items])],
        f"Length ({units.length_name})": [
            _length(length, units) for length in _and_sum([item.length for item in items])
        ],
        f"Price per {units.length_name}": [
            *(f"{item.price * units.length:,.2f}" for item in items),
            "",
        ],
        cost_heading(result.problem.currency): [
            *(money(item.cost) for item in items),
            money(cost_of_pipes(result.problem.network, result.best)),
        ],
    }
    if not result.problem.has_products:
        del columns[_PRODUCT]
    *rows, total = zip(*columns.values(), strict=True)
    yield Table(
        list(columns), rows, total=total, left_aligned=(0, 1) if _PRODUCT in columns else (0,)
    )


def split_pipes(result: Result) -> Blocks:
    """The two segments of each pipe that the best design lays in two sizes, if any."""
    if not (result.designs and result.best.segments):
        return
    network = result.problem.network
    units = network.units
    rows = []
    for name, segments in result.best.segments.items():
        cells = [name, network.pipes[network.link_index[name]].start]
        for segment in segments:
            size = with_product(diameter(segment.diameter, units), segment.product)
            cells += [size, f"{segment.length / units.length:,.2f}"]
        rows.append(cells)
    size, length = f"({units.diameter_name})", f"Length ({units.length_name})"
    yield Heading("Pipes in two sizes")
    headings = ("Pipe", "From", f"First {size}", length, f"Then {size}", length)
    yield Table(headings, rows, left_aligned=(0, 1))


def pipes_table(result: Result, schedule: list[ScheduledPipe]) -> Table:
    """A row for every pipe of the network. Without a design there is no work and no cost."""
    problem = result.problem
    units = problem.network.units
    in_diameters = f"({units.diameter_name})"
    words: dict[str, Callable[[ScheduledPipe], str]] = {
        "Pipe": lambda row: row.pipe.id,
        "From": lambda row: row.pipe.start,
        "To": lambda row: row.pipe.end,
    }
    numbers: dict[str, Callable[[ScheduledPipe], str]] = {
        f"Length ({units.length_name})": lambda row: _length(row.pipe.length, units)
    }
    if result.designs:
        words["Work"] = lambda row: ACTION_NAMES[row.work.action]
        if problem.has_products:
            words[_PRODUCT] = lambda row: (row.work.laid and row.work.laid.product) or ""
        numbers[f"In the file {in_diameters}"] = lambda row: diameter(row.pipe.diameter, units)
    numbers[f"Diameter {in_diameters}"] = lambda row: diameter(row.new_diameter, units)
    if result.designs:
        numbers[cost_heading(problem.currency)] = lambda row: f"{row.cost:,.2f}"
    velocity = f"Highest velocity ({units.length_name}/s)"
    numbers[velocity] = lambda row: measure(row.highest_velocity, units.length)

    columns = words | numbers
    rows = [[cell(row) for cell in columns.values()] for row in schedule]
    return Table(list(columns), rows, left_aligned=range(len(words)))


def _and_sum(values: list[float]) -> list[float]:
    return [*values, sum(values)]


def _length(metres: float, units: Units) -> str:
    return f"{metres / units.length:,.1f}"
