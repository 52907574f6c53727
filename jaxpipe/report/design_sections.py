"""The report's account of a design: its load cases and its quantities."""

from collections.abc import Sequence

import numpy as np

from jaxpipe.report.blocks import Blocks, Heading, Table
from jaxpipe.report.formatting import (
    ACTION_NAMES,
    MOST_ELEMENTS_LISTED,
    cost_heading,
    diameter,
    measure,
    money,
)
from jaxpipe.report.load_cases import pressures
from jaxpipe.report.quantities import bill_of_quantities
from jaxpipe.search.result import Result


def load_cases(result: Result, shown: Sequence[int]) -> Blocks:
    network, units, rows = result.problem.network, result.problem.network.units, []
    for case in shown:
        snapshot, values = result.cases[case], pressures(result, case)
        lowest = highest = fastest = "-"
        if not np.isnan(values).all():
            lowest, highest = (
                f"{measure(values[at], units.pressure)} at {network.junctions[at].id}"
                for at in (int(np.nanargmin(values)), int(np.nanargmax(values)))
            )
        if snapshot.links:
            name, link = max(snapshot.links.items(), key=lambda pair: pair[1].velocity)
            fastest = f"{measure(link.velocity, units.length)} in {name}"
        demand = measure(result.problem.load_cases[case].state.demands.sum(), units.flow)
        rows.append((case_label(result, case), demand, lowest, highest, fastest))
    extremes = (f"{end} pressure ({units.pressure_name})" for end in ("Lowest", "Highest"))
    headings = (
        "Load case",
        f"Demand ({units.flow_name})",
        *extremes,
        f"Highest velocity ({units.length_name}/s)",
    )
    yield Table(
        headings,
        rows,
        alarming_rows=[at for at, case in enumerate(shown) if not result.cases[case].converged],
    )


def case_label(result: Result, case: int) -> str:
    snapshot = result.cases[case]
    return snapshot.name + (
        "" if snapshot.converged else " (demand cut off)" if snapshot.cut_off else " (not solved)"
    )


def quantities(result: Result) -> Blocks:
    if not result.designs:
        return
    problem, units = result.problem, result.problem.network.units
    if not (items := bill_of_quantities(problem, result.best)):
        yield "The design builds nothing and cleans nothing."
        return
    size, length = f"Diameter ({units.diameter_name})", f"Length ({units.length_name})"
    rows = [
        (
            ACTION_NAMES[item.action],
            diameter(item.diameter, units),
            f"{item.pipes:,}",
            f"{item.length / units.length:,.1f}",
            f"{item.rate * units.length:,.2f}",
            money(item.cost),
        )
        for item in items
    ]
    pipes, metres = sum(item.pipes for item in items), sum(item.length for item in items)
    total = (
        "Total",
        "",
        f"{pipes:,}",
        f"{metres / units.length:,.1f}",
        "",
        money(result.best.cost),
    )
    yield Table(
        (
            "Work",
            size,
            "Pipes",
            length,
            f"Price per {units.length_name}",
            cost_heading(problem.currency),
        ),
        rows,
        total=total,
    )
    if len(result.best.choices) > MOST_ELEMENTS_LISTED:
        yield "design.csv gives the design pipe by pipe."
        return
    schedule = []
    for name, (action, chosen) in result.best.choices.items():
        pipe = problem.network.pipes[problem.network.link_index[name]]
        built = "" if action == "omit" else diameter(chosen or pipe.diameter, units)
        schedule.append(
            (
                name,
                pipe.start,
                pipe.end,
                ACTION_NAMES[action],
                built,
                f"{pipe.length / units.length:,.1f}",
            )
        )
    yield Heading("Pipe by pipe")
    yield Table(("Pipe", "From", "To", "Work", size, length), schedule, left_aligned=range(4))
