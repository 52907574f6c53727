"""The best design, for a terminal. The page has the bill of quantities in place of its pipes."""

from collections import defaultdict

from jaxpipe.report.blocks import Blocks, Heading, Table
from jaxpipe.report.formatting import MOST_ELEMENTS_LISTED, diameter
from jaxpipe.report.sections.bill_of_quantities import split_pipes
from jaxpipe.report.sections.equipment import equipment_and_cost
from jaxpipe.search.result import Result
from jaxpipe.studies.simulate import Simulation


def best_design(result: Result) -> Blocks:
    """The choice for each pipe or, if there are too many pipes, the totals of each choice."""
    if not result.feasible:
        yield Heading("Infeasible design")
    elif isinstance(result, Simulation):
        yield Heading("Design")
    else:
        yield Heading("Best design")

    if len(result.best.choices) > MOST_ELEMENTS_LISTED:
        yield _totals_by_choice(result._as_laid)
        yield "--out DIR or --json gives the design pipe by pipe."
    elif result.best.choices or not result.problem.decides_equipment:
        yield _pipe_by_pipe(result)
    if 0 < len(result.best.segments) <= MOST_ELEMENTS_LISTED:
        yield from split_pipes(result)
    yield from equipment_and_cost(result)


def _pipe_by_pipe(result: Result) -> Table:
    units = result.problem.network.units
    rows = [
        (
            pipe,
            choice.action,
            " / ".join(diameter(part.diameter, units) for part in choice.segments or [choice]),
            " / ".join(part.product or "" for part in choice.segments or [choice]),
        )
        for pipe, choice in result.best.choices.items()
    ]
    headings = ("Pipe", "Action", f"Diameter ({units.diameter_name})", "Product")
    width = len(headings) if result.problem.has_products else -1
    return Table(headings[:width], [row[:width] for row in rows], left_aligned=(0, 1, 3))


def _totals_by_choice(result: Result) -> Table:
    """The number and the length of the pipes that share each action and diameter."""
    network = result.problem.network
    units = network.units
    lengths_by_choice = defaultdict(list)
    for name, choice in result.best.choices.items():
        pipe = network.pipes[network.link_index[name]]
        lengths_by_choice[choice].append(pipe.length / units.length)

    rows = []
    for choice in sorted(
        lengths_by_choice, key=lambda one: (one.action, one.diameter or 0, one.product or "")
    ):
        lengths = lengths_by_choice[choice]
        size = diameter(choice.diameter, units)
        rows.append(
            (choice.action, size, f"{len(lengths):,}", f"{sum(lengths):,.0f}", choice.product or "")
        )
    headings = (
        "Action",
        f"Diameter ({units.diameter_name})",
        "Pipes",
        f"Length ({units.length_name})",
        "Product",
    )
    width = len(headings) if result.problem.has_products else -1
    return Table(headings[:width], [row[:width] for row in rows], left_aligned=(0, 4))
