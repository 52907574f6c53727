"""Where a design breaks, or comes nearest to, the checks that its own choices set the bounds of."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from jaxpipe.evaluation.envelope import Envelope, Extreme
from jaxpipe.evaluation.kernels.extras import SAME_BORE, STILL
from jaxpipe.evaluation.limit_checks import LimitCheck, broken_or_tightest
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.snapshots import ruling_snapshot
from jaxpipe.network.model import Link, Pipe
from jaxpipe.problem.decisions.pipe_designs import build_pipes
from jaxpipe.problem.decisions.variable import NO_SIZE, size_numbers
from jaxpipe.problem.problem import Problem


def rule_checks(
    problem: Problem, design: Sequence[int], envelope: Envelope | None
) -> list[LimitCheck]:
    """For ratings, PSVs and the rules of practice: each breach, or else the tightest."""
    kinds = []
    if envelope and problem.has_ratings:
        kinds.append(_ratings(problem, design, envelope))
    if envelope and problem.sets_requirements:
        kinds.append(_sustaining_valves(problem, envelope))
    if problem.limits.telescoping and problem.variables:
        kinds.append(_telescoping(problem, design))
    if problem.limits.max_sizes is not None and problem.variables:
        kinds.append(_sizes(problem, design, most=problem.limits.max_sizes))
    return [check for checks in kinds for check in broken_or_tightest(list(checks))]


def case_and_time(problem: Problem, extreme: Extreme, place: int) -> tuple[str, int | None]:
    """The name of the load case in which a place has its extreme, and the time if that is a run."""
    case = problem.load_cases[extreme.case[place]]
    return case.name, int(extreme.time[place]) if case.period else None


def _ratings(problem: Problem, design: Sequence[int], envelope: Envelope) -> Iterator[LimitCheck]:
    network = problem.network
    highest = envelope.highest_pressure
    duplicates = build_pipes(problem, design).duplicates
    for variable, number in zip(problem.variables, design, strict=True):
        rating = variable.options[number].rating
        for pipe in variable.pipes if np.isfinite(rating) else ():
            ends = [network.node_index[pipe.start], network.node_index[pipe.end]]
            junctions = [node for node in ends if node < len(network.junctions)]
            junctions = [node for node in junctions if node not in network.joints]
            junction = max(junctions, key=lambda node: highest.value[node], default=None)
            if junction is not None and np.isfinite(highest.value[junction]):
                case, time = case_and_time(problem, highest, junction)
                yield LimitCheck(
                    limit="pressure_rating",
                    where=duplicates.get(pipe.id, pipe).id,
                    case=case,
                    value=float(highest.value[junction]),
                    bound=rating,
                    time=time,
                )


def _sustaining_valves(problem: Problem, envelope: Envelope) -> Iterator[LimitCheck]:
    network = problem.solved_network
    equipment = prepare(problem).numbering.equipment
    unmet = envelope.unmet_pressure
    for place in np.flatnonzero(unmet.value > 0).tolist():
        valve = network.links[equipment[place].link]
        pressure = float(envelope.lowest_of_all.value[network.node_index[valve.start]])
        case, time = case_and_time(problem, unmet, place)
        bound = pressure + float(unmet.value[place])
        yield LimitCheck("valve_setting", valve.id, case, value=pressure, bound=bound, time=time)


def _telescoping(problem: Problem, design: Sequence[int]) -> Iterator[LimitCheck]:
    network = problem.solved_network
    snapshot = ruling_snapshot(problem, design)
    if not snapshot.converged:
        return
    changed, duplicates = build_pipes(problem, design)
    links: dict[str, Link] = {link.id: link for link in network.links}
    links |= changed | {pipe.id: pipe for pipe in duplicates.values()}
    decided = {pipe.id for variable in problem.variables for pipe in variable.pipes}

    feeder: dict[str, float] = defaultdict(float)
    leaving: list[tuple[Pipe, str]] = []
    for name, state in snapshot.links.items():
        link = links[name]
        if abs(state.flow) > STILL:
            upstream, downstream = (link.start, link.end)[:: 1 if state.flow > 0 else -1]
            bore = link.diameter if isinstance(link, Pipe) else np.inf
            feeder[downstream] = max(feeder[downstream], bore)
            if isinstance(link, Pipe) and (state.duplicate_of or name) in decided:
                leaving.append((link, upstream))

    is_well = problem.load_cases[0].wells(network)
    for pipe, upstream in leaving:
        node = network.node_index[upstream]
        widest = feeder[upstream]
        if node < len(is_well) and not is_well[node] and 0 < widest < np.inf:
            is_same = abs(pipe.diameter / widest - 1) <= SAME_BORE
            yield LimitCheck(
                limit="telescoping",
                where=pipe.id,
                case=snapshot.name,
                value=pipe.diameter,
                bound=pipe.diameter if is_same else widest,
                time=snapshot.time,
            )


def _sizes(problem: Problem, design: Sequence[int], *, most: int) -> Iterator[LimitCheck]:
    pairs = zip(size_numbers(problem.variables), design, strict=True)
    bought = {numbers[option] for numbers, option in pairs} - {NO_SIZE}
    yield LimitCheck(limit="max_sizes", where="", case="", value=len(bought), bound=most)
