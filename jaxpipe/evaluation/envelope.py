"""The extremes that one design meets at each place, over all load cases and times, in float64."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxpipe.evaluation.confirm import solve_exactly
from jaxpipe.evaluation.period.record import record_of
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.equipment import LinkStatus
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.system import Status
from jaxpipe.network.model import Link, Pump, Valve
from jaxpipe.problem.decisions.equipment_designs import designed_cases
from jaxpipe.problem.problem import Problem


class Extreme(NamedTuple):
    """A value at each place, with the load case and the time that have it. Each is (places,)."""

    value: np.ndarray  # infinite where there is none
    case: np.ndarray
    time: np.ndarray  # s


@dataclass(frozen=True, kw_only=True)
class Envelope:
    """Only the load cases that converged count. Links are in the solver's order."""

    highest_pressure: Extreme  # m, at each junction
    lowest_pressure: Extreme  # m, at each junction while it has a demand
    lowest_of_all: Extreme  # m, at each junction at any time
    pipe_flow: Extreme  # m3/s, the highest either way
    pump_flow: Extreme  # m3/s, the highest through each piece of equipment, over its speed
    shut: Extreme  # the highest lift in m that a pump could not give, over its speed squared
    unmet_flow: Extreme  # m3/s by which an FCV falls short of its setting
    unmet_pressure: Extreme  # m by which a PSV that must stay open falls short of its setting


class _Instants(NamedTuple):
    """Some solves of a design. Each array is (solves, rows), or (solves,)."""

    case: np.ndarray
    time: np.ndarray
    head: np.ndarray  # of the junctions and then the sources, m above the datum
    is_checked: np.ndarray  # of the junctions: the limits apply there
    demands: np.ndarray
    flow: np.ndarray  # of the pipes
    equipment_flow: np.ndarray
    status: np.ndarray  # of the equipment
    setting: np.ndarray  # of the equipment: a pump's speed or a valve's setting, or else NaN


def envelope_of(
    problem: Problem, design: Sequence[int], *, may_hurry: bool = False
) -> Envelope | None:
    """Solve a design, given as option numbers. Gives None if no load case converges."""
    numbering = prepare(problem).numbering
    if problem.runs_over_time:
        blocks = _of_runs(problem, design, may_hurry=may_hurry)
    else:
        blocks = _of_instants(problem, design)

    highest: dict[str, Extreme] = {}
    for block in blocks:
        for name, values in _readings(numbering, block).items():
            solve = values.argmax(axis=0)
            found = Extreme(values.max(axis=0), case=block.case[solve], time=block.time[solve])
            so_far = highest.get(name, found)
            pairs = zip(found, so_far, strict=True)
            highest[name] = Extreme(
                *(np.where(found.value > so_far.value, *pair) for pair in pairs)
            )
    if not highest:
        return None
    for name in ("lowest_pressure", "lowest_of_all"):
        highest[name] = highest[name]._replace(value=-highest[name].value)
    return Envelope(**highest)


def _readings(numbering: Numbering, block: _Instants) -> dict[str, np.ndarray]:
    """For each field of an Envelope, what it is the highest of, with a lowest negated."""
    network = numbering.network
    elevation = np.array([junction.elevation for junction in network.junctions])
    pressure = block.head[:, : len(elevation)] + numbering.datum - elevation
    is_checked = block.is_checked & numbering.connected

    links = [network.links[slot.link] for slot in numbering.equipment]
    kinds = np.array(
        [link.kind if isinstance(link, Valve) else type(link).__name__ for link in links], str
    )
    starts = [network.node_index[link.start] for link in links]
    ends = [network.node_index[link.end] for link in links]
    lift = block.head[:, ends] - block.head[:, starts]
    start_pressure = pressure[:, np.minimum(starts, len(elevation) - 1).astype(int)]
    is_pump = (kinds == "Pump") & (block.setting > 0)
    speed = np.where(is_pump, block.setting, 1)
    is_open_fcv = (kinds == "FCV") & (block.status == LinkStatus.OPEN) & (block.setting > 0)

    def where(applies: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.where(applies, values, -np.inf)

    return {
        "highest_pressure": where(is_checked, pressure),
        "lowest_pressure": where(is_checked & (block.demands > 0), -pressure),
        "lowest_of_all": where(is_checked, -pressure),
        "pipe_flow": abs(block.flow),
        "pump_flow": where(
            is_pump & (block.status > LinkStatus.SHUT), block.equipment_flow / speed
        ),
        "shut": where(is_pump & (block.status == LinkStatus.SHUT), lift / speed**2),
        "unmet_flow": where(is_open_fcv, block.setting - block.equipment_flow),
        "unmet_pressure": where(
            block.status == LinkStatus.OVERDRAWN, block.setting - start_pressure
        ),
    }


def _setting(link: Link) -> float:
    if isinstance(link, Pump):
        return link.speed
    return link.setting if isinstance(link, Valve) and link.setting is not None else np.nan


def _of_instants(problem: Problem, design: Sequence[int]) -> Iterator[_Instants]:
    numbering = prepare(problem).numbering
    count = len(numbering.equipment)
    first = 0
    load_cases = designed_cases(problem, design)
    for group in solve_exactly(problem, np.array([design], int).reshape(1, -1)):
        status = np.asarray(group.margins.status)[:, 0]
        places = np.flatnonzero(status == Status.CONVERGED)
        cases = first + places
        first += len(status)
        if not places.size:
            continue
        found = jax.tree.map(
            lambda array, rows=places: array[..., rows, 0].T, group.heads_and_flows
        )
        states = [load_cases[case].state for case in cases.tolist()]
        non_pipes = found.solution.non_pipes
        nothing = np.zeros((len(cases), 0))
        source_heads = np.array([state.source_heads for state in states]) - numbering.datum
        supplied = (
            np.ones(found.solution.head.shape, bool) if found.supplied is None else found.supplied
        )
        settings = [
            [_setting(state.links[slot.link]) for slot in numbering.equipment] for state in states
        ]
        yield _Instants(
            case=cases,
            time=np.zeros_like(cases),
            head=np.hstack([found.solution.head, source_heads]),
            is_checked=supplied,
            demands=np.array([state.demands for state in states]),
            flow=np.hstack(found.flow),
            equipment_flow=non_pipes.flow[:, :count] if count else nothing,
            status=non_pipes.switches.status if count else nothing,
            setting=np.array(settings, float),
        )


def _of_runs(problem: Problem, design: Sequence[int], *, may_hurry: bool) -> Iterator[_Instants]:
    modes = prepare(problem).modes
    assert modes
    setting_of_mode = np.array([_setting(link) for link in modes.links], float)
    for case in range(len(problem.load_cases)):
        record = record_of(problem, design, case, may_hurry=may_hurry)
        solves = record.notable
        if solves and record.end.margins.status in (Status.CONVERGED, Status.STEP_LIMIT):
            yield _Instants(
                case=np.full(len(solves.time), case),
                time=solves.time,
                head=np.hstack([solves.head, solves.source_head]),
                is_checked=record.end.checked[None],
                demands=solves.demands,
                flow=solves.flow,
                equipment_flow=solves.equipment_flow,
                status=solves.status,
                setting=setting_of_mode[solves.mode],
            )
