"""A result as people read it in a terminal."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from jaxpipe.evaluation.design import Design
from jaxpipe.problem.limits import LIMIT_KINDS
from jaxpipe.reading.faults import listed
from jaxpipe.report.details import MOST_PIPES_LISTED, Parts, details
from jaxpipe.report.formatting import counted, diameter, measure, money, table, text
from jaxpipe.search.result import Result
from jaxpipe.studies.simulate import Simulation

_MOST_LIMITS_LISTED = 12
_MOST_CHANGES_LISTED = 5
_MOST_ALTERNATIVES_LISTED = 100
_MOST_POINTS_LISTED = 20


def render(result: Result) -> Parts:
    problem = result.problem
    yield text(f"{problem.name}: {result.method}", "bold")
    yield from details(result)
    if result.designs:
        yield from _best_design(result)
        yield from _limits(result)
    yield from map(text, case_notes(result))
    if len(result.designs) > 1:
        yield from _alternatives(result)
    if not isinstance(result, Simulation):
        stop = {
            "finished": "",
            "time limit": " Stopped at the time limit.",
            "interrupted": " Interrupted.",
        }
        work = f"{counted(result.evaluations, 'design')} solved in {result.seconds:.1f} s on the {result.device.upper()}."
        yield text(work + stop[result.stopped])
    yield text(verdict(result), "bold green" if succeeded(result) else "bold red")


def case_notes(result: Result) -> Iterator[str]:
    problem = result.problem
    if result.designs and len(problem.load_cases) > 1 and result.governing_cases:
        names = listed([f"'{name}'" for name in result.governing_cases])
        govern = "this governs" if len(result.governing_cases) == 1 else "these govern"
        yield f"Of the {len(problem.load_cases):,} load cases, {govern}: {names}."
    if problem.uncovered:
        yield f"No design covers the loss of pipe {listed(problem.uncovered)}, so that is not checked."
    if result.designs and problem.uncertainty:
        yield "Margins and limits are for the mean demands and roughness."


def figures_of_merit(result: Result) -> dict[str, Callable[[Design], str]]:
    """The headings and cells of what only some results give for each design."""
    columns: dict[str, Callable[[Design], str]] = {}
    if result.best.resilience is not None:
        columns["Resilience"] = lambda design: f"{design.resilience:.4f}"
    if result.best.reliability is not None:
        columns["Reliability"] = lambda design: f"{design.reliability:.2%}"
    return columns


def succeeded(result: Result) -> bool:
    return (
        result.converged
        if isinstance(result, Simulation) and not result.designs
        else result.feasible
    )


def verdict(result: Result) -> str:
    unsolved = [] if result.feasible else [case for case in result.cases if not case.converged]
    holds = ""
    if result.designs and result.problem.uncertainty and result.best.reliability_interval:
        low, high = result.best.reliability_interval
        holds = f"holds in {result.best.reliability:.1%} of samples (95% interval: {low:.1%} to {high:.1%})"
    if holds and result.problem.uncertainty:
        cause = f"{holds}, short of {result.problem.uncertainty.reliability:.1%}"
    elif unsolved and unsolved[0].cut_off:
        cause = (
            f"cuts off the demand at {listed(unsolved[0].cut_off)} in the case '{unsolved[0].name}'"
        )
    elif unsolved:
        cause = f"does not converge in the case {listed([repr(case.name) for case in unsolved])}"
    else:
        cause = "breaks " + listed(
            list(dict.fromkeys(check.limit for check in result.limits if not check.holds))
        )
    if not result.designs:
        return f"The network {cause}." if unsolved else "Converged."
    cost = f"{money(result.best.cost)} {result.problem.currency}".strip()
    if isinstance(result, Simulation):
        feasible = f"is feasible: it {holds}." if holds else "is feasible."
        return f"The design costs {cost} and " + (
            feasible if result.feasible else f"is infeasible: it {cause}."
        )
    if result.feasible:
        return f"Best feasible design: {cost}" + (f", which {holds}" if holds else "")
    return f"No feasible design was found. The nearest costs {cost} and {cause}."


def _best_design(result: Result) -> Parts:
    network, choices = result.problem.network, result.best.choices
    units, title = network.units, "Design" if isinstance(result, Simulation) else "Best design"
    yield text(f"\n{title if result.feasible else 'Infeasible design'}", "bold")
    size = f"Diameter ({units.diameter_name})"
    if len(choices) <= MOST_PIPES_LISTED:
        rows = [
            (pipe, choice.action, diameter(choice.diameter, units))
            for pipe, choice in choices.items()
        ]
        yield table(("Pipe", "Action", size), rows, left=(0, 1))
        return
    lengths = defaultdict(list)
    for pipe, choice in choices.items():
        lengths[choice].append(network.pipes[network.link_index[pipe]].length / units.length)
    kinds = sorted(lengths, key=lambda choice: (choice.action, choice.diameter or 0))
    totals = [
        (
            kind.action,
            diameter(kind.diameter, units),
            f"{len(lengths[kind]):,}",
            f"{sum(lengths[kind]):,.0f}",
        )
        for kind in kinds
    ]
    yield table(("Action", size, "Pipes", f"Length ({units.length_name})"), totals)
    yield text("--out DIR or --json gives the design pipe by pipe.\n")


def _limits(result: Result) -> Parts:
    broken = [check for check in result.limits if not check.holds]
    checks, rows = broken or result.limits, []
    # Among many, show the worst of each kind before more of the first kind.
    firsts = {check.limit: check for check in reversed(checks)}.values()
    shown = list(dict.fromkeys([*firsts, *checks]))[:_MOST_LIMITS_LISTED]
    for check in sorted(shown, key=checks.index):
        unit, name = LIMIT_KINDS[check.limit].unit(result.problem.network.units)
        amounts = (measure(amount, unit) for amount in (check.value, check.bound, check.margin))
        rows.append((f"{check.limit} ({name})", check.where, check.case, *amounts))
    if rows:
        more = f" (the worst {len(rows)} of {len(checks):,})" if len(checks) > len(rows) else ""
        yield text(("Broken limits" if broken else "Tightest limits") + more, "bold")
        yield table(("Limit", "At", "Case", "Value", "Bound", "Margin"), rows, left=(0, 1, 2))


def _alternatives(result: Result) -> Parts:
    units = result.problem.network.units

    def changes(design: Design) -> str:
        found = [
            f"{pipe}: {'' if choice.action == 'size' else choice.action} {diameter(choice.diameter, units)}".replace(
                "  ", " "
            ).strip()
            for pipe, choice in design.choices.items()
            if choice != result.best.choices[pipe]
        ]
        rest = len(found) - _MOST_CHANGES_LISTED
        return ", ".join(found[:_MOST_CHANGES_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")

    is_front = result.best.resilience is not None
    count = min(len(result.designs), _MOST_POINTS_LISTED if is_front else _MOST_ALTERNATIVES_LISTED)
    ranks = (
        np.linspace(0, len(result.designs) - 1, count).round().astype(int)
        if is_front
        else range(count)
    )
    columns = {"Cost": lambda design: money(design.cost), **figures_of_merit(result)}
    columns[f"Margin ({units.pressure_name})"] = lambda design: measure(
        design.margin, units.pressure
    )
    if not is_front:
        columns["Pipes that differ from the best"] = lambda design: changes(design) or "(the best)"
    rows = [
        (str(rank + 1), *(cell(result.designs[rank]) for cell in columns.values()))
        for rank in ranks
    ]
    more = f" ({count} of {len(result.designs):,})" if count < len(result.designs) else ""
    yield text(("The front" if is_front else "Alternatives") + more, "bold")
    yield table(("Rank", *columns), rows, left=() if is_front else (len(columns),))
