"""`simulate`: the heads and flows of one design, or of a network as it stands."""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxpipe.evaluation.confirm import confirm, warm_up
from jaxpipe.evaluation.confirm_split import as_laid, confirm_split
from jaxpipe.evaluation.design import Design
from jaxpipe.evaluation.period.exact import only_a_few_runs
from jaxpipe.evaluation.reliability import estimate_reliability
from jaxpipe.evaluation.snapshots import snapshots
from jaxpipe.network.inp_reader import as_network
from jaxpipe.network.model import Network
from jaxpipe.problem.decisions.equipment import ScheduleVariable, of_kind, schedule_columns
from jaxpipe.problem.decisions.segments import SplitDesign
from jaxpipe.problem.limits import at_an_instant
from jaxpipe.problem.parts import Case
from jaxpipe.problem.problem import Duration, Problem, as_it_stands, refuse_time_and_duration
from jaxpipe.runtime.session import Session
from jaxpipe.search.result import Result, conclude, one_design


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Simulation(Result):
    """The result of `simulate`, with the heads and flows in `cases`.

    `designs` holds the design that was given, and is empty if none was.
    """

    method = "simulate"

    # For a design under uncertainty: how often each junction's own limits hold, by its ID.
    node_reliability: dict[str, float] | None = None

    @property
    def converged(self) -> bool:
        """Whether the solver converged in every load case."""
        return all(case.converged for case in self.cases)


def simulate(
    subject: Problem | Network,
    design: Design | SplitDesign | ArrayLike | None = None,
    *,
    time: int | None = None,
    duration: Duration = None,
) -> Simulation:
    """Solve every load case in float64. Without a `design` the network is as it stands.

    `time`, in seconds since the start, makes every load case that instant. `duration`, in seconds
    or "file", makes each a run over time.
    """
    if design is None and isinstance(subject, Problem) and subject.decisions:
        subject = replace(subject, decisions=())
    problem = _problem_at(subject, time, duration)
    options = None
    segments = design.segments if isinstance(design, Design | SplitDesign) else {}
    if design is not None:
        stated = subject if isinstance(subject, Problem) else problem
        if isinstance(design, Design | SplitDesign):
            design = design.options
        options = _carried_over(one_design(stated, design), stated, problem)

    session = Session(time_limit=None, progress=None)
    session.evaluations = 1

    # A design is solved twice, as each of these solves for itself and keeps only its own part:
    # `confirm` the verdict, and `snapshots` the heads and flows.
    if options is None:
        designs = []
        node_reliability = None
        with only_a_few_runs(problem):
            with session.preparing():
                warm_up(problem)
            cases = tuple(snapshots(problem, ()))
    elif segments:
        with session.preparing():
            designs = [confirm_split(problem, SplitDesign(tuple(options.tolist()), segments))]
        node_reliability = None
        with_joints, laid = as_laid(problem, designs[0])
        cases = tuple(snapshots(with_joints, laid.options))
    else:
        with session.preparing():
            warm_up(problem)
        designs = confirm(problem, [options])
        node_reliability = _node_reliability(problem, options) if problem.uncertainty else None
        cases = tuple(snapshots(problem, options.tolist()))

    given = {"time": time, "duration": duration}
    settings = {name: value for name, value in given.items() if value is not None}
    with only_a_few_runs(problem) if options is None else nullcontext():
        result = conclude(
            Simulation,
            problem,
            session,
            designs,
            settings=settings,
            node_reliability=node_reliability,
        )
    # `Result.cases` is a cached property that solves on first use, after the clock has stopped.
    # Here that solve is the work that `seconds` must count, so it came first, and fills the cache.
    object.__setattr__(result, "cases", cases)
    return result


def _problem_at(subject: Problem | Network, time: int | None, duration: Duration) -> Problem:
    """The subject as a problem, with every load case at `time` or for `duration`, if given."""
    if not isinstance(subject, Problem):
        return as_it_stands(as_network(subject, expected="a Network or a Problem"), time, duration)
    refuse_time_and_duration(time, duration)
    cases = subject.cases or [Case()]
    if duration is not None:
        if all(case.duration == duration for case in cases):
            return subject
        return replace(subject, cases=[replace(case, time=0, duration=duration) for case in cases])
    if time is None:
        return subject
    instants = [_at_time(case, time) for case in cases]
    return replace(subject, limits=at_an_instant(subject.limits), cases=instants, energy=None)


def _carried_over(options: np.ndarray, stated: Problem, problem: Problem) -> np.ndarray:
    """A design of the `stated` problem as one of the same with other durations.

    Only its schedules may differ in length. They are cut short, or repeated.
    """
    old_steps = list(of_kind(stated.variables, ScheduleVariable))
    new_steps = list(of_kind(problem.variables, ScheduleVariable))
    carried = np.zeros(len(problem.variables), int)
    carried[np.delete(np.arange(len(carried)), new_steps)] = np.delete(options, old_steps)
    old_columns = schedule_columns(stated.variables)
    for pump, columns in schedule_columns(problem.variables).items():
        carried[columns] = np.resize(options[old_columns[pump]], len(columns))
    return carried


def _at_time(case: Case, time: int) -> Case:
    """A case as the instant `time`. It keeps its fire only if that is drawn then."""
    fire = case.fire_flow
    if fire:
        has_ended = fire.duration is not None and time >= fire.start + fire.duration
        is_drawn = time >= fire.start and not has_ended
        fire = replace(fire, start=0, duration=None) if is_drawn else None
    limits = at_an_instant(case.limits)
    return replace(case, time=time, duration=None, fire_flow=fire, limits=limits)


def _node_reliability(problem: Problem, options: np.ndarray) -> dict[str, float]:
    """For one design (variables,), the share of scenarios in which each junction's limits hold.

    This solves the scenarios of `confirm` again, since a `Design` keeps only the whole network's.
    """
    (reliability,) = estimate_reliability(problem, options[None])
    ids = [junction.id for junction in problem.network.junctions]
    return dict(zip(ids, reliability.nodes.tolist(), strict=True))
