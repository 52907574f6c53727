"""A case that runs over time: how long it lasts, and how its demands differ from the network's."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from numbers import Real

import numpy as np

from jaxpipe.network.instant import Instant, instant
from jaxpipe.network.model import Network
from jaxpipe.network.over_time import longest_step, operated_links, rule_step
from jaxpipe.problem.parts import Case, FireFlow
from jaxpipe.reading.clock import DAY, hours_and_minutes
from jaxpipe.reading.faults import Faults, Key

MOST_STEPS = 200_000  # in one run
LONGEST_RUN = 3650 * DAY  # s; the solver counts seconds in 32 bits


@dataclass(frozen=True, eq=False)
class Fire:
    """An extra demand at one junction, from `start` until just before `end`."""

    junction: int
    flow: float  # m3/s
    start: int  # s
    end: int  # s


@dataclass(frozen=True, eq=False)
class Period:
    """A load case's run over time.

    A junction's demand is the network's own at the time, times `demand_scale`, plus
    `steady_demands`, plus any fire.
    """

    duration: int  # s
    demand_scale: np.ndarray  # (junctions,)
    steady_demands: np.ndarray  # (junctions,) m3/s
    fire: Fire | None = None


def duration_of(case: Case, network: Network) -> int | None:
    """The seconds for which a checked case runs, or None if it is an instant."""
    if case.duration is None:
        return None
    return network.duration if isinstance(case.duration, str) else round(case.duration)


def longest_duration(cases: Sequence[Case], network: Network) -> int:
    """The seconds for which the longest of these cases runs, or 0. They need not be checked yet."""
    return max(
        (
            # A bad duration has a fault of its own, and should cause no other.
            DAY if not _is_a_duration(case.duration) else duration_of(case, network) or 0
            for case in cases
            if case.duration is not None
        ),
        default=0,
    )


def period_of(case: Case, network: Network) -> Period | None:
    """A checked case's run, without any fire; or None if it is an instant."""
    duration = duration_of(case, network)
    if duration is None:
        return None
    scale = np.full(len(network.junctions), float(case.demand_multiplier))
    steady = np.zeros(len(network.junctions))
    for node, demand in case.demands.items():
        scale[network.node_index[node]] = 0
        steady[network.node_index[node]] = demand
    for node, demand in case.extra_demands.items():
        steady[network.node_index[node]] += demand
    return Period(duration=duration, demand_scale=scale, steady_demands=steady)


def fire_at(junction: int, fire_flow: FireFlow) -> Fire:
    """The fire of a checked fire flow at one of its junctions."""
    start = round(fire_flow.start)
    lasts = LONGEST_RUN if fire_flow.duration is None else min(fire_flow.duration, LONGEST_RUN)
    return Fire(junction=junction, flow=fire_flow.flow, start=start, end=start + round(lasts))


def ever_draws(network: Network, period: Period) -> np.ndarray:
    """Mark the junctions (junctions,) that may have a demand, or an inflow, at some time."""
    has_own = [
        any(demand for demand, _ in ((junction.demand, None), *junction.more_demands))
        for junction in network.junctions
    ]
    draws = (np.array(has_own) & (period.demand_scale != 0)) | (period.steady_demands != 0)
    if period.fire:
        draws[period.fire.junction] = True
    return draws


def wells_in(network: Network, period: Period) -> np.ndarray:
    """Mark the wells (junctions,): those that have an inflow at some time, and never a demand."""
    least, most = _demand_ranges(network) * period.demand_scale + period.steady_demands
    is_well = (least < 0) & (most <= 0)
    if period.fire:
        is_well[period.fire.junction] = False
    return is_well


def instants_of(network: Network, start: Instant, period: Period) -> list[Instant]:
    """The distinct instants of a run in which nothing is stored or operated."""
    step = network.pattern_step
    times = {0, *range(step - network.pattern_start % step, period.duration + 1, step)}
    fire = period.fire
    if fire:
        times |= {time for time in (fire.start, fire.end) if time <= period.duration}
    distinct: dict[bytes, Instant] = {}
    for time in sorted(times):
        own = _instants(network)(time)
        demands = own.demands * period.demand_scale + period.steady_demands
        if fire and fire.start <= time < fire.end:
            demands[fire.junction] += fire.flow
        state = replace(start, demands=demands, source_heads=own.source_heads, time=time)
        distinct.setdefault(demands.tobytes() + own.source_heads.tobytes(), state)
    return list(distinct.values())


@lru_cache(maxsize=1)  # every load case of a problem asks for the same times
def _instants(network: Network) -> Callable[[int], Instant]:
    return cache(partial(instant, network))


def highest_demands(network: Network, period: Period) -> np.ndarray:
    """A bound (junctions,) on each junction's demand in a run, without any fire."""
    return _demand_ranges(network)[1] * period.demand_scale + period.steady_demands


@lru_cache(maxsize=1)  # every load case of a problem asks for it
def _demand_ranges(network: Network) -> np.ndarray:
    """Bounds (2, junctions) on each junction's own demand, from below and from above."""
    extremes = {name: (min(row), max(row)) for name, row in network.patterns.items() if len(row)}
    ranges = np.zeros((2, len(network.junctions)))
    for row, junction in enumerate(network.junctions):
        for demand, pattern in ((junction.demand, junction.pattern), *junction.more_demands):
            ranges[:, row] += sorted(
                demand * factor for factor in extremes.get(pattern or "", (1, 1))
            )
    return ranges * network.demand_multiplier


def with_operated_links_open(network: Network, start: Instant) -> Instant:
    """A run's first state, but with every link open that a control, rule or pattern may open."""
    operated = operated_links(network)
    links = [replace(link, closed=False) if link.id in operated else link for link in start.links]
    return replace(start, links=tuple(links))


def check_period(network: Network, case: Case, faults: Faults, key: Key) -> None:
    """Check a case's duration and the time of its fire, in a network that can be run."""
    fire = case.fire_flow
    if case.duration is None:
        if fire and (fire.start or fire.duration is not None):
            message = 'a fire has a start or a duration only in a run. Add duration = "24:00".'
            faults.add(message, key=(*key, "fire_flow"))
        return

    if not _is_a_duration(case.duration):
        message = f'the duration must be "file", or seconds from zero up, not {case.duration!r}.'
        faults.add(message, key=(*key, "duration"))
        return
    if case.time:
        message = "a case with a duration runs from time 0. Remove its time, or its duration."
        faults.add(message, key=(*key, "time"))

    duration = duration_of(case, network)
    assert duration is not None
    if cause := _cause_if_too_long(network, duration):
        faults.add(cause, key=(*key, "duration"))
    if case.duration == "file" and not duration:
        file = network.file.path if network.file else None
        Faults(file).warn("the duration is 0, so only time 0 is solved. For a day, give 24:00.")
    if fire:
        _check_fire_times(fire, duration, faults, key=(*key, "fire_flow"))


def _is_a_duration(value: object) -> bool:
    return value == "file" or _is_a_time(value)


def _is_a_time(value: object) -> bool:
    return isinstance(value, Real) and 0 <= float(value) < math.inf


def _cause_if_too_long(network: Network, duration: int) -> str | None:
    """Why a run of so many seconds is refused, if it is. A check of the rules counts as a step."""
    step = rule_step(network) if network.rules else longest_step(network)
    if duration > LONGEST_RUN:
        return f"a run may last at most {LONGEST_RUN // DAY:,} days. Shorten it."
    if duration > MOST_STEPS * step:
        kind = "rule step" if network.rules else "time step"
        return (
            f"a run of {hours_and_minutes(duration)} with a {kind} of {hours_and_minutes(step)}"
            f" takes {math.ceil(duration / step):,} steps, and the limit is {MOST_STEPS:,}."
            " Shorten it, or lengthen the steps in [TIMES]."
        )
    return None


def _check_fire_times(fire: FireFlow, duration: int, faults: Faults, key: Key) -> None:
    if not _is_a_time(fire.start) or fire.start > duration:
        message = f"the fire must start within the run, from 0:00 to {hours_and_minutes(duration)}."
        faults.add(message, key=(*key, "start"))
    if fire.duration is not None and not (_is_a_time(fire.duration) and fire.duration >= 1):
        faults.add("the fire must last at least a second.", key=(*key, "duration"))
