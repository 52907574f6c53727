"""The report's account of a design: its limits, load cases, quantities and alternatives."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxpipe.evaluation.design import Choice, Design
from jaxpipe.evaluation.limit_checks import LimitCheck
from jaxpipe.network.units import Units
from jaxpipe.problem.limits import LIMIT_KINDS
from jaxpipe.report.blocks import Blocks, Table
from jaxpipe.report.details import MOST_PIPES_LISTED
from jaxpipe.report.formatting import ACTION_NAMES, counted, diameter, measure, money
from jaxpipe.report.load_cases import pressures
from jaxpipe.report.quantities import bill_of_quantities
from jaxpipe.report.terminal import case_notes, figures_of_merit
from jaxpipe.search.result import Result

_MOST_CHECKS_OF_A_KIND = 8
_MOST_ALTERNATIVES = 100
_MOST_CHANGES_LISTED = 20


def limits(result: Result) -> Blocks:
    units = result.problem.network.units
    by_kind: dict[str, list[LimitCheck]] = {}
    for check in result.limits:
        by_kind.setdefault(check.limit, []).append(check)
    shown = [check for checks in by_kind.values() for check in checks[:_MOST_CHECKS_OF_A_KIND]]
    yield from case_notes(result)
    if not shown:
        return
    rows = []
    for check in shown:
        kind = LIMIT_KINDS[check.limit]
        unit, name = kind.unit(units)
        place = f"{kind.element.capitalize()} {check.where}"
        amounts = (measure(amount, unit) for amount in (check.value, check.bound, check.margin))
        state = "holds" if check.holds else "broken"
        rows.append((f"{kind.title} ({name})", place, check.case, *amounts, state))
    broken = sum(not check.holds for check in result.limits)
    yield (
        (
            f"Limits are broken {counted(broken, 'time')}, over all places and load cases. "
            if broken
            else ""
        )
        + "Where a limit holds in a load case, its tightest place is given."
        + (
            f" These are the worst {len(shown)} of {len(result.limits):,}."
            if len(shown) < len(result.limits)
            else ""
        )
    )
    alarming = [at for at, check in enumerate(shown) if not check.holds]
    yield Table(
        ("Limit", "At", "Load case", "Value", "Bound", "Margin", ""),
        rows,
        (0, 1, 2, 6),
        alarming=alarming,
    )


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
        alarming=[at for at, case in enumerate(shown) if not result.cases[case].converged],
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
        ("Work", size, "Pipes", length, f"Price per {units.length_name}", _cost(result)),
        rows,
        total=total,
    )
    if len(result.best.choices) > MOST_PIPES_LISTED:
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
    yield Table(
        ("Pipe", "From", "To", "Work", size, length), schedule, range(4), title="Pipe by pipe"
    )


def alternatives(result: Result) -> Blocks:
    if len(result.designs) < 2:
        return
    units, best = result.problem.network.units, result.best
    columns: dict[str, Callable[[Design], str]] = {
        _cost(result): lambda design: money(design.cost),
        "Extra cost": lambda design: (
            money(design.cost - best.cost) if design.cost != best.cost else "-"
        ),
        f"Margin ({units.pressure_name})": lambda design: measure(design.margin, units.pressure),
        **figures_of_merit(result),
    }
    ranks = (
        np.linspace(0, len(result.designs) - 1, min(len(result.designs), _MOST_ALTERNATIVES))
        .round()
        .astype(int)
    )
    if len(ranks) < len(result.designs):
        yield f"These are {len(ranks)} of the {len(result.designs):,} designs in result.json, evenly spaced by rank."
    rows = [
        (
            f"{rank + 1:,}",
            *(cell(design) for cell in columns.values()),
            _differences(design, best, units),
        )
        for rank, design in ((rank, result.designs[rank]) for rank in ranks)
    ]
    yield Table(
        ("Rank", *columns, f"Pipes that differ, with diameters ({units.diameter_name})"),
        rows,
        [len(columns) + 1],
    )


def _cost(result: Result) -> str:
    return f"Cost ({result.problem.currency})" if result.problem.currency else "Cost"


def _differences(design: Design, best: Design, units: Units) -> str:
    def words(choice: Choice) -> str:
        return f"{'' if choice.action == 'size' else choice.action} {diameter(choice.diameter, units)}".strip()

    changed = [
        (pipe, choice) for pipe, choice in design.choices.items() if choice != best.choices[pipe]
    ]
    found = [
        f"{pipe}: {words(best.choices[pipe])} → {words(new)}"
        for pipe, new in changed[:_MOST_CHANGES_LISTED]
    ]
    rest = len(changed) - len(found)
    return "; ".join(found) + (f" and {rest:,} more" if rest else "") or "The design of this report"
