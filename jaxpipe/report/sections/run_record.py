"""The page's record of a run: the settings, inputs and prices that are needed to repeat it."""

import math
from collections.abc import Iterator, Sequence

from jaxpipe.network.model import Network, contents
from jaxpipe.network.units import from_si
from jaxpipe.problem.limits import LIMIT_KINDS
from jaxpipe.problem.parts import Size
from jaxpipe.problem.problem import Problem
from jaxpipe.report.blocks import Blocks, Heading, Table
from jaxpipe.report.file_values import settings_in_file_units
from jaxpipe.report.files import input_files
from jaxpipe.report.formatting import counted, diameter, span
from jaxpipe.search.result import Result
from jaxpipe.version import __version__

_FORMULAS = {"H-W": "Hazen-Williams", "D-W": "Darcy-Weisbach", "C-M": "Chezy-Manning"}

_NamedValues = Iterator[tuple[str, str]]


def run_record(result: Result) -> Blocks:
    """How the method was run, what it was given, and the price lists."""
    yield Heading("The run")
    yield _names_and_values(_run(result))
    if result.stopped != "finished":
        yield (
            "This run was cut short by the clock or by hand, so a repeat may end at another design."
        )
    yield Heading("The inputs")
    yield _names_and_values(_inputs(result.problem))
    yield from _price_lists(result.problem)


def work_done(result: Result) -> str:
    """How many designs were solved, in what time and on what device."""
    designs = counted(result.evaluations, "design")
    return f"{designs} solved in {result.seconds:.1f} s on the {result.device.upper()}"


def _names_and_values(rows: _NamedValues) -> Table:
    return Table(headings=(), rows=list(rows), left_aligned=(0, 1))


def _run(result: Result) -> _NamedValues:
    yield "Program", f"jaxpipe {__version__}"
    yield "Method", result.method
    settings = settings_in_file_units(result.settings, result.problem.network.units)
    for name, value in settings.items():
        title = name.replace("_", " ").capitalize()
        yield title, _setting_in_words(name, value)
    yield "Work", work_done(result)
    yield "Stopped", result.stopped


def _setting_in_words(name: str, value: object) -> str:
    """Format the value of a method's setting, whatever its type."""
    if name in ("time", "duration") and isinstance(value, int):
        whole_minutes, seconds = divmod(value, 60)
        hours, minutes = divmod(whole_minutes, 60)
        return f"{hours}:{minutes:02}:{seconds:02}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value))
    if isinstance(value, float):
        return f"{value:.12g}"
    return str(value)


def _inputs(problem: Problem) -> _NamedValues:
    # Names alone: a client has no use for the folders of the engineer's machine.
    file_names = dict.fromkeys(path.name for path in input_files(problem))
    yield "Files", ", ".join(file_names) or "None: the problem was built in Python"
    yield "Hash of the inputs", problem.digest
    yield "Network", contents(problem.network)
    yield "Head loss", _FORMULAS[problem.network.headloss]
    yield "Decisions", f"{len(problem.variables):,}"
    yield "Load cases", f"{len(problem.load_cases):,}"
    yield from _limits(problem)
    if problem.limits.telescoping:
        yield "Telescoping", "no pipe under decision is wider than its widest feeder"
    if problem.limits.max_sizes:
        yield "Most sizes", f"{problem.limits.max_sizes:g}"
    if problem.energy:
        stated = {name: value for name, value in vars(problem.energy).items() if value is not None}
        yield (
            "Energy",
            "; ".join(f"{name} {_setting_in_words(name, value)}" for name, value in stated.items()),
        )
    if problem.uncertainty:
        settings = [f"{name} {value:g}" for name, value in vars(problem.uncertainty).items()]
        yield "Uncertainty", ", ".join(settings)


def _limits(problem: Problem) -> _NamedValues:
    """Each kind of limit that is set, with the range of its bounds over all places and cases."""
    for kind in LIMIT_KINDS.values():
        bounds: set[float] = set()  # an infinite one marks a place without the limit
        for case in problem.load_cases:
            bounds.update(case.limits[kind.name].tolist())
        finite = [bound for bound in bounds if math.isfinite(bound)]
        if not finite:
            continue

        unit, unit_name = kind.unit(problem.network.units)
        lowest = f"{from_si(min(finite), unit):g}"
        highest = f"{from_si(max(finite), unit):g}"
        words = f"{span(lowest, highest, joined_by=' to ')} {unit_name}"
        if len(bounds) > 1:
            words += ", by place and load case"
        yield kind.title, words


def _price_lists(problem: Problem) -> Blocks:
    """A table for each catalogue. One that several decisions share is shown once."""
    catalogs = dict.fromkeys(
        tuple(decision.catalog) for decision in problem.decisions if decision.catalog
    )
    for number, catalog in enumerate(catalogs, start=1):
        yield Heading(f"Price list {number}" if len(catalogs) > 1 else "Price list")
        yield _price_list(catalog, problem.network)


def _price_list(catalog: Sequence[Size], network: Network) -> Table:
    """A row for each size. A column that no size fills is left out."""
    units = network.units
    roughness_unit = units.roughness(network.headloss)

    def price(per_metre: float | None) -> str:
        return "" if per_metre is None else f"{per_metre * units.length:,.2f}"

    def roughness(value: float | None) -> str:
        return "" if value is None else f"{from_si(value, roughness_unit):g}"

    def rating(metres: float | None) -> str:
        return "" if metres is None else f"{metres / units.pressure:,.1f}"

    columns = {
        f"Diameter ({units.diameter_name})": [diameter(size.diameter, units) for size in catalog],
        f"Bore ({units.diameter_name})": [
            diameter(size.internal_diameter, units) for size in catalog
        ],
        "Product": [size.product or "" for size in catalog],
        f"Rating ({units.pressure_name})": [rating(size.pressure_rating) for size in catalog],
        f"Price per {units.length_name}": [price(size.cost) for size in catalog],
        f"Cleaning per {units.length_name}": [price(size.cleaning_cost) for size in catalog],
        "Roughness": [roughness(size.roughness) for size in catalog],
    }
    filled = {heading: cells for heading, cells in columns.items() if any(cells)}
    rows = list(zip(*filled.values(), strict=True))
    return Table(list(filled), rows, left_aligned=())
