"""A result as people read it in a terminal."""

from collections import defaultdict

from jaxpipe.evaluation.confirm import Choice, Design
from jaxpipe.network.units import Units, from_si
from jaxpipe.reading.faults import listed
from jaxpipe.report.details import MOST_PIPES_LISTED, Parts, details
from jaxpipe.report.layout import counted, measure, money, table, text
from jaxpipe.search.result import Result
from jaxpipe.search.simulate import Simulation

_MOST_LIMITS_LISTED = 12
_MOST_CHANGES_LISTED = 5


def render(result: Result) -> Parts:
    problem = result.problem
    yield text(f"{problem.name}: {result.method}", "bold")
    yield from details(result)
    if result.designs:
        yield from _best_design(result)
        yield from _limits(result)
    if len(result.designs) > 1:
        yield from _alternatives(result)
    if not isinstance(result, Simulation):
        stop = {"finished": "", "time limit": " Stopped at the time limit.", "interrupted": " Interrupted."}
        work = (
            f"{counted(result.evaluations, 'design')} solved in {result.seconds:.1f} s on the {result.device.upper()}."
        )
        yield text(work + stop[result.stopped])
    yield text(verdict(result), "bold green" if succeeded(result) else "bold red")


def succeeded(result: Result) -> bool:
    return result.converged if isinstance(result, Simulation) and not result.designs else result.feasible


def verdict(result: Result) -> str:
    unsolved = [] if result.feasible else [case for case in result.cases if not case.converged]
    if unsolved and unsolved[0].cut_off:
        cause = f"cuts off the demand at {listed(unsolved[0].cut_off)} in the case '{unsolved[0].name}'"
    elif unsolved:
        cause = f"does not converge in the case {listed([repr(case.name) for case in unsolved])}"
    else:
        cause = "breaks " + listed(list(dict.fromkeys(check.limit for check in result.limits if not check.holds)))
    if not result.designs:
        return f"The network {cause}." if unsolved else "Converged."
    cost = f"{money(result.best.cost)} {result.problem.currency}".strip()
    if isinstance(result, Simulation):
        return f"The design costs {cost} and " + ("is feasible." if result.feasible else f"is infeasible: it {cause}.")
    if result.feasible:
        return f"Best feasible design: {cost}"
    return f"No feasible design was found. The nearest costs {cost} and {cause}."


def _diameter(choice: Choice, units: Units) -> str:
    return "" if choice.diameter is None else f"{from_si(choice.diameter, units.diameter):g}"


def _best_design(result: Result) -> Parts:
    network, choices = result.problem.network, result.best.choices
    units, title = network.units, "Design" if isinstance(result, Simulation) else "Best design"
    yield text(f"\n{title if result.feasible else 'Infeasible design'}", "bold")
    size = f"Diameter ({units.diameter_name})"
    if len(choices) <= MOST_PIPES_LISTED:
        rows = [(pipe, choice.action, _diameter(choice, units)) for pipe, choice in choices.items()]
        yield table(("Pipe", "Action", size), rows, left=(0, 1))
        return
    lengths = defaultdict(list)
    for pipe, choice in choices.items():
        lengths[choice].append(network.pipes[network.link_index[pipe]].length / units.length)
    kinds = sorted(lengths, key=lambda choice: (choice.action, choice.diameter or 0))
    totals = [
        (kind.action, _diameter(kind, units), f"{len(lengths[kind]):,}", f"{sum(lengths[kind]):,.0f}") for kind in kinds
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
        unit, name = result.problem.network.units.of_limit(check.limit)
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
            f"{pipe}: {'' if choice.action == 'size' else choice.action} {_diameter(choice, units)}".replace(
                "  ", " "
            ).strip()
            for pipe, choice in design.choices.items()
            if choice != result.best.choices[pipe]
        ]
        rest = len(found) - _MOST_CHANGES_LISTED
        return ", ".join(found[:_MOST_CHANGES_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")

    rows = [
        (str(rank), money(design.cost), measure(design.margin, units.pressure), changes(design) or "(the best)")
        for rank, design in enumerate(result.designs, 1)
    ]
    yield text("Alternatives", "bold")
    yield table(("Rank", "Cost", f"Margin ({units.pressure_name})", "Pipes that differ from the best"), rows, left=(3,))
