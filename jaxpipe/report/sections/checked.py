"""For the head of the page: which instants and which days a verdict covers."""

from collections.abc import Iterator, Sequence

from jaxpipe.network.over_time import changes_with_time
from jaxpipe.problem.parts import Case
from jaxpipe.problem.periods import duration_of
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.clock import hours_and_minutes, in_hours
from jaxpipe.reading.faults import listed


def what_was_checked(problem: Problem) -> str:
    """A few sentences on the cases as the problem states them."""
    cases = problem.cases or [Case()]
    instants = [case for case in cases if case.duration is None]
    runs = [case for case in cases if case.duration is not None]
    sentences = []
    if instants:
        described = [f"{hours_and_minutes(case.time)}{_with(case)}" for case in instants]
        noun = "instant" if len(instants) == 1 else "instants"
        sentences.append(f"Checked at the {noun} {listed(described)}.")
    if runs:
        sentences.append(_of_runs(problem, runs))
    elif changes_with_time(problem.network):
        sentences.append("The verdict covers no whole day.")
    else:
        sentences.append("No day was run: nothing in the network file changes with time.")
    if problem.uncovered:
        sentences.append(f"The loss of pipe {listed(problem.uncovered)} was not checked.")
    return " ".join(sentences)


def _of_runs(problem: Problem, runs: Sequence[Case]) -> str:
    network = problem.network
    described = [f"{in_hours(duration_of(case, network) or 0)}{_with(case)}" for case in runs]
    clock = hours_and_minutes(network.start_clocktime)
    return (
        f"Checked at every solve over {listed(described)}, from the start of the network file's"
        f" patterns, at {clock} by its clock."
    )


def _with(case: Case) -> str:
    """What sets a case apart, in brackets."""
    details = "; ".join(_details(case))
    return f" ({details})" if details else ""


def _details(case: Case) -> Iterator[str]:
    if case.name:
        yield f"'{case.name}'"
    if case.demand_multiplier != 1:
        yield f"demands times {case.demand_multiplier:g}"
    if changed := list(dict.fromkeys([*case.demands, *case.extra_demands])):
        yield f"other demands at {listed(changed)}"
    if case.closed:
        yield f"{listed(case.closed)} closed"
    if case.fire_flow:
        yield f"a fire at {_each(case.fire_flow.nodes, 'junction')}"
    if case.each_closed is not None:
        yield f"the loss of {_each(case.each_closed, 'pipe')}"


def _each(ids: str | Sequence[str], noun: str) -> str:
    if isinstance(ids, str):
        return f"each {noun}"
    return f"{noun} {ids[0]}" if len(ids) == 1 else f"each of {len(ids):,} {noun}s"
