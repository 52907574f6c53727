"""Whether a command succeeded, and that in one sentence, for the terminal and the page."""

from jaxpipe.evaluation.prepared.runs import MOST_SOLVES
from jaxpipe.hydraulics.system import Status
from jaxpipe.reading.faults import listed
from jaxpipe.report.formatting import money_in, name_and_time
from jaxpipe.search.result import Result
from jaxpipe.studies.simulate import Simulation


def succeeded(result: Result) -> bool:
    """Whether the best design is feasible or, for a network as it stands, every case converged."""
    if isinstance(result, Simulation) and not result.designs:
        return result.converged
    return result.feasible


def verdict(result: Result) -> str:
    """The outcome in one line: the cost, whether the design is feasible and, if not, why."""
    if not result.designs:
        failure = _failure_to_solve(result)
        return f"The network {failure}." if failure else "Converged."

    cost = money_in(result.problem.currency, result.best.cost)
    is_given_design = isinstance(result, Simulation)
    if not result.feasible:
        cause = _cause_of_infeasibility(result)
        if is_given_design:
            return f"The design costs {cost} and is infeasible: it {cause}."
        return f"No feasible design was found. The nearest costs {cost} and {cause}."

    reliability = _reliability_in_words(result)
    if is_given_design:
        remark = f": it {reliability}" if reliability else ""
        return f"The design costs {cost} and is feasible{remark}."
    remark = f", which {reliability}" if reliability else ""
    return f"Best feasible design: {cost}{remark}"


def _cause_of_infeasibility(result: Result) -> str:
    """Why the best design is infeasible, as words that follow "it"."""
    uncertainty = result.problem.uncertainty
    reliability = _reliability_in_words(result)
    if uncertainty and reliability:
        return f"{reliability}, short of {uncertainty.reliability:.1%}"

    failure = _failure_to_solve(result)
    if failure:
        return failure

    broken_kinds = dict.fromkeys(check.limit for check in result.limits if not check.holds)
    return f"breaks {listed(list(broken_kinds))}"


def _reliability_in_words(result: Result) -> str | None:
    """How often the best design holds, as words that follow "it". None without uncertainty."""
    best = result.best
    if not (result.problem.uncertainty and best.reliability_interval):
        return None
    low, high = best.reliability_interval
    return f"holds in {best.reliability:.1%} of samples (95% interval: {low:.1%} to {high:.1%})"


def _failure_to_solve(result: Result) -> str | None:
    """Why some load case has no solution, as words that follow "it". None if all have one."""
    unsolved = [case for case in result.cases if not case.converged]
    if not unsolved:
        return None
    first = unsolved[0]
    if first.cut_off:
        in_case = name_and_time(f"'{first.name}'", first.time)
        return f"cuts off the demand at {listed(first.cut_off)} in the case {in_case}"
    names = listed([name_and_time(repr(case.name), case.time) for case in unsolved])
    if first.status == Status.STEP_LIMIT:
        return f"takes more than {MOST_SOLVES:,} solves in the case {names}"
    return f"does not converge in the case {names}"
