"""The limits that the best design breaks or comes nearest to, and which load cases govern.

The terminal and the page show the same table. They differ in how many checks they have room for.
"""

from collections import defaultdict
from collections.abc import Sequence

from jaxpipe.evaluation.limit_checks import LimitCheck
from jaxpipe.network.units import Units
from jaxpipe.problem.limits import CHECK_KINDS
from jaxpipe.reading.faults import listed
from jaxpipe.report.blocks import Blocks, Heading, Table
from jaxpipe.report.formatting import counted, measure, name_and_time
from jaxpipe.search.result import Result

_MOST_CHECKS_IN_TERMINAL = 12
_MOST_OF_A_KIND_ON_PAGE = 8


def limits_for_terminal(result: Result) -> Blocks:
    """The worst of the broken limits or, if none is broken, the tightest limits."""
    broken = [check for check in result.limits if not check.holds]
    checks = broken or result.limits
    if not checks:
        return

    # Among many, show the worst of each kind before more of the first kind.
    by_priority = dict.fromkeys([*_worst_of_each_kind(checks, count=1), *checks])
    shown = list(by_priority)[:_MOST_CHECKS_IN_TERMINAL]
    shown.sort(key=checks.index)

    title = "Broken limits" if broken else "Tightest limits"
    if len(shown) < len(checks):
        title += f" (the worst {len(shown)} of {len(checks):,})"
    yield Heading(title)
    yield _limits_table(shown, result.problem.network.units)


def limits_for_page(result: Result) -> Blocks:
    """The worst checks of each kind of limit, whether they hold or not, with an explanation."""
    shown = _worst_of_each_kind(result.limits, count=_MOST_OF_A_KIND_ON_PAGE)
    if not shown:
        return

    sentences = []
    times_broken = sum(not check.holds for check in result.limits)
    if times_broken:
        times = counted(times_broken, "time")
        sentences.append(f"Limits are broken {times}, over all places and load cases.")
    sentences.append("Where a limit holds in a load case, its tightest place is given.")
    if len(shown) < len(result.limits):
        sentences.append(f"These are the worst {len(shown)} of {len(result.limits):,}.")
    yield " ".join(sentences)
    yield _limits_table(shown, result.problem.network.units)


def case_notes(result: Result) -> Blocks:
    """Which load cases govern the design, and what the checks of its limits leave out."""
    problem = result.problem
    case_count = len(problem.load_cases)
    if result.designs and case_count > 1 and result.governing_cases:
        names = listed([f"'{name}'" for name in result.governing_cases])
        govern = "this governs" if len(result.governing_cases) == 1 else "these govern"
        yield f"Of the {case_count:,} load cases, {govern}: {names}."
    if problem.uncovered:
        pipes = listed(problem.uncovered)
        yield f"No design covers the loss of pipe {pipes}, so that is not checked."
    if result.designs and problem.uncertainty:
        yield "Margins and limits are for the mean demands and roughness."


def _worst_of_each_kind(checks: Sequence[LimitCheck], *, count: int) -> list[LimitCheck]:
    """The first `count` checks of each kind of limit. A result lists each kind's worst first."""
    by_kind = defaultdict(list)
    for check in checks:
        by_kind[check.limit].append(check)
    return [check for of_a_kind in by_kind.values() for check in of_a_kind[:count]]


def _limits_table(checks: Sequence[LimitCheck], units: Units) -> Table:
    """A row for each check. Those that are broken are alarming."""
    return Table(
        headings=("Limit", "At", "Load case", "Value", "Bound", "Margin", ""),
        rows=[_limit_row(check, units) for check in checks],
        left_aligned=(0, 1, 2, 6),
        alarming_rows=[row for row, check in enumerate(checks) if not check.holds],
    )


def _limit_row(check: LimitCheck, units: Units) -> list[str]:
    kind = CHECK_KINDS[check.limit]
    unit, unit_name = kind.unit(units)
    is_a_count = kind.quantity in ("starts", "sizes")
    numbers = (check.value, check.bound, check.margin)
    return [
        kind.title if is_a_count else f"{kind.title} ({unit_name})",
        f"{kind.element.capitalize()} {check.where}".strip(),
        name_and_time(check.case, check.time),
        *(f"{number:.0f}" if is_a_count else measure(number, unit) for number in numbers),
        "holds" if check.holds else "broken",
    ]
