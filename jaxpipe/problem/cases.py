"""The cases that a user states, resolved into load cases: the network's state, and its limits.

A plain case gives one load case. A case with `fire_flow` or `each_closed` is a family, which gives
one for each fire, each closure, or each pair of the two.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxpipe.network.instant import Instant, instant
from jaxpipe.network.model import Element, Joint, Network
from jaxpipe.network.over_time import regular_solves
from jaxpipe.problem.limits import Limits, bounds_by_element, junctions_with_own_limits
from jaxpipe.problem.parts import Case, FireFlow
from jaxpipe.problem.periods import (
    Period,
    ever_draws,
    fire_at,
    period_of,
    wells_in,
    with_operated_links_open,
)
from jaxpipe.problem.supply import Supply
from jaxpipe.reading.faults import Fault, Faults, InputError, listed

MAX_CASES = 20_000

_MOST_CASES_TIMES_LINKS = 50_000_000  # a large network is allowed fewer load cases


@dataclass(frozen=True, eq=False)
class LoadCase:
    """One state of the network, or one run over time, and the limits that a design must meet."""

    name: str  # no other load case of the problem has it
    state: Instant = field(repr=False)  # of a run, its first
    # By the limit's name: its bound at each of its elements, infinite where there is none.
    limits: dict[str, np.ndarray] = field(repr=False)
    period: Period | None = field(default=None, repr=False)  # None for an instant

    def solves(self, network: Network) -> int:
        """How many solves it takes, if no event cuts a step short."""
        return regular_solves(network, self.period.duration) if self.period else 1

    def draws(self, network: Network) -> np.ndarray:
        """Mark the junctions (junctions,) that have a demand or an inflow, at any time."""
        return ever_draws(network, self.period) if self.period else self.state.demands != 0

    def wells(self, network: Network) -> np.ndarray:
        """Mark the junctions (junctions,) that only supply water."""
        return wells_in(network, self.period) if self.period else self.state.demands < 0


class ResolvedCases(NamedTuple):
    """A problem's load cases, and the closures that were left out of them."""

    load_cases: tuple[LoadCase, ...]
    uncovered: tuple[str, ...]  # pipes whose loss cuts a demand off in any design


def resolve_cases(
    network: Network, limits: Limits, *, cases: Sequence[Case], duplicable: set[str]
) -> ResolvedCases:
    """Make the load cases of checked `cases`. `duplicable` are the pipes that may gain a duplicate.

    Raises an InputError if there are too many or none, or if a case itself cuts a demand off.
    """
    _refuse_if_too_many(network, cases, duplicable)
    times = {case.time for case in cases}
    instants = {time: instant(network, int(time)) for time in times}

    resolver = _Resolver(network, duplicable)
    for index, case in enumerate(cases):
        period = period_of(case, network)
        own_limits = limits | case.limits
        base = LoadCase(
            name=case.name or _default_name(case, index, len(cases)),
            state=_loaded_state(network, instants[case.time], case),
            limits=bounds_by_element(network, own_limits, over_time=bool(period)),
            period=period,
        )
        base = resolver.with_other_customers(base, junctions_with_own_limits(own_limits))
        resolver.add(case, base, index=index, is_only_case=len(cases) == 1)
    return resolver.finish()


class _Resolver:
    """Expands cases into load cases, and gathers those with the uncovered pipes and the faults."""

    def __init__(self, network: Network, duplicable: set[str]) -> None:
        self._network = network
        self._duplicable = duplicable
        self._supply = Supply(network, duplicable)
        self._faults = Faults()
        self._load_cases: list[LoadCase] = []
        self._uncovered: list[str] = []
        self._opened: Instant | None = None  # the start of a run, with its operated links open

    def with_other_customers(self, base: LoadCase, with_own_limits: set[str]) -> LoadCase:
        """The case, in which emitters and junctions with limits of their own need a source.

        A warning names those that no design can join to one.
        """
        junctions = self._network.junctions
        wanted = np.array([one.emitter > 0 or one.id in with_own_limits for one in junctions])
        if not wanted.any():
            return base
        wanted &= ~base.wells(self._network)
        reachable = self._supply.reachable(self._at_best(base))
        dry = np.flatnonzero(wanted & ~reachable & ~base.draws(self._network))
        if dry.size:
            self._warn(
                base,
                f"no open link joins {self._names(dry)} to a source, so no limit applies there.",
            )
        needing_supply = tuple(np.flatnonzero(wanted & reachable).tolist())
        return replace(base, state=replace(base.state, needing_supply=needing_supply))

    def add(self, case: Case, base: LoadCase, *, index: int, is_only_case: bool) -> None:
        """Add the load cases of the case at this index. `base` is it with no fire or closure."""
        members = self._with_each_fire(base, case.fire_flow) if case.fire_flow else [base]

        for member in members:
            at_best = self._at_best(member)
            cut_off = np.flatnonzero(at_best.customers & ~self._supply.reachable(at_best))
            if cut_off.size:
                is_sole_load_case = is_only_case and not _is_family(case)
                self._report_cut_off(member, cut_off, index=index, is_sole=is_sole_load_case)
                return

        idle = np.flatnonzero(self._supply.idle_wells(self._at_best(base)))
        if idle.size:
            self._warn(base, f"the inflow at {self._names(idle)} has no way out, and is stopped.")
        if case.each_closed is None:
            self._load_cases += map(self._completed, members)
            return
        pipes = _chosen_ids(case.each_closed, self._network.pipes)
        for member in members:
            unserved = self._unserved(member)
            for pipe in pipes:
                self._add_closures(member, pipe, unserved_anyway=unserved)

    def finish(self) -> ResolvedCases:
        """Give all that was gathered, or raise an InputError if there were faults."""
        if not self._load_cases and not self._faults.found:
            message = (
                "no load case is left, since each would cut a demand off whatever the design."
                " Add a plain case."
            )
            self._faults.add(message, key=("cases",))
        self._faults.raise_any()
        return ResolvedCases(
            load_cases=tuple(_with_distinct_names(self._load_cases)),
            uncovered=tuple(dict.fromkeys(self._uncovered)),
        )

    def _at_best(self, load_case: LoadCase) -> Instant:
        """The state that decides what is cut off: for a run, all that ever draws or can open."""
        if not load_case.period:
            return load_case.state
        self._opened = self._opened or with_operated_links_open(self._network, load_case.state)
        # Amounts change with time, so any well is taken to give enough.
        demands = np.where(load_case.wells(self._network), -np.inf, load_case.draws(self._network))
        return replace(load_case.state, links=self._opened.links, demands=demands)

    def _unserved(self, load_case: LoadCase) -> np.ndarray:
        at_best = self._at_best(load_case)
        return self._supply.unserved(at_best, is_run=bool(load_case.period))

    def _completed(self, load_case: LoadCase) -> LoadCase:
        """The load case with its idle wells stopped, and no delivery asked where none is drawn."""
        network = self._network
        is_idle = self._supply.idle_wells(self._at_best(load_case))
        if is_idle.any():
            state = replace(load_case.state, demands=load_case.state.demands * ~is_idle)
            if period := load_case.period:
                period = replace(
                    period,
                    demand_scale=period.demand_scale * ~is_idle,
                    steady_demands=period.steady_demands * ~is_idle,
                )
            load_case = replace(load_case, state=state, period=period)
        if network.pressure_demand:
            draws = load_case.draws(network) & ~load_case.wells(network)
            to_deliver = np.where(draws, load_case.limits["min_delivery"], -np.inf)
            load_case = replace(load_case, limits=load_case.limits | {"min_delivery": to_deliver})
        return load_case

    def _names(self, junctions: np.ndarray) -> str:
        return listed([self._network.junctions[number].id for number in junctions.tolist()])

    def _warn(self, base: LoadCase, message: str) -> None:
        is_its_doing = base.name and base.state.out_of_service
        self._faults.warn(f"in the case '{base.name}', {message}" if is_its_doing else message)

    def _with_each_fire(self, base: LoadCase, fire_flow: FireFlow) -> list[LoadCase]:
        """One load case for each node of a fire flow."""
        nodes = _chosen_ids(fire_flow.nodes, self._network.junctions)
        if isinstance(fire_flow.nodes, str):
            # "all" passes over a junction with no source. To name one is a fault.
            nodes = self._without_dry_nodes(nodes, self._at_best(base))

        fires = []
        for node in nodes:
            fire = fire_at(self._network.node_index[node], fire_flow)
            demands = base.state.demands.copy()
            if not fire.start:
                demands[fire.junction] += fire.flow
            member = _variant(base, f"fire at {node}", replace(base.state, demands=demands))
            if base.period:
                member = replace(member, period=replace(base.period, fire=fire))
            fires.append(member)
        return fires

    def _without_dry_nodes(self, nodes: list[str], state: Instant) -> list[str]:
        """The nodes that can be joined to a source. A warning names the others."""
        reachable = self._supply.reachable(state)
        index = self._network.node_index
        if dry := [node for node in nodes if not reachable[index[node]]]:
            message = f"no fire is tried at {listed(dry)}, which no open link joins to a source."
            self._faults.warn(message)
        return [node for node in nodes if reachable[index[node]]]

    def _add_closures(self, base: LoadCase, pipe: str, *, unserved_anyway: np.ndarray) -> None:
        """Add a load case with this pipe closed, and one for its duplicate if it may have one.

        If either cuts a customer off in any design, it is skipped and the pipe is uncovered.
        """
        pipe_closed = replace(base.state, out_of_service=base.state.out_of_service | {pipe})
        closures = {f"pipe {pipe} closed": pipe_closed}
        if pipe in self._duplicable:
            closures[f"duplicate of {pipe} closed"] = replace(base.state, closed_duplicate=pipe)

        for event, state in closures.items():
            member = _variant(base, event, state)
            if (self._unserved(member) & ~unserved_anyway).any():
                self._uncovered.append(pipe)
                return
            self._load_cases.append(self._completed(member))

    def _report_cut_off(
        self, load_case: LoadCase, cut_off: np.ndarray, *, index: int, is_sole: bool
    ) -> None:
        """Report the junctions, given by number, whose demand has no source in a load case.

        If the case closes no link, the network's file is to blame. That fault is raised at once,
        since other cases would repeat it. Any other is recorded against the case at `index`.
        """
        junctions = [self._network.junctions[int(number)] for number in cut_off]
        closes_links = bool(load_case.state.out_of_service)
        message = (
            f"the demand at {listed([junction.id for junction in junctions])} is cut off from every"
            " reservoir and tank. Open or add a link to it, or remove the demand."
        )
        if load_case.name and (closes_links or not is_sole):
            message = f"in the case '{load_case.name}', {message}"

        file = self._network.file
        line = junctions[0].line
        if file and line and not closes_links:
            raise InputError(*self._faults.found, Fault(message, file.path, line))
        self._faults.add(message, key=("cases", index))


def _refuse_if_too_many(network: Network, cases: Sequence[Case], duplicable: set[str]) -> None:
    """Raise an InputError if the cases would give too many load cases, before any is made."""
    count = sum(_count_load_cases(network, case, duplicable) for case in cases)
    link_count = max(1, len(network.links))
    most = min(MAX_CASES, _MOST_CASES_TIMES_LINKS // link_count)
    if count > most:
        cause = f"there are {count:,} load cases, and the limit is {most:,}."
        raise InputError(Fault(f"{cause} List fewer nodes or pipes.", key=("cases",)))


def _count_load_cases(network: Network, case: Case, duplicable: set[str]) -> int:
    """The number of load cases that a case gives, if none is skipped."""
    fires = 0
    if case.fire_flow:
        fires = len(_chosen_ids(case.fire_flow.nodes, network.junctions))
    closures = 0
    if case.each_closed is not None:
        pipes = _chosen_ids(case.each_closed, network.pipes)
        closures = len(pipes) + len(duplicable.intersection(pipes))
    return max(1, fires) * max(1, closures)


def _chosen_ids(all_or_ids: str | Sequence[str], elements: Sequence[Element]) -> list[str]:
    """The IDs of all the elements for "all", and else the listed IDs, each once."""
    if isinstance(all_or_ids, str):
        return [element.id for element in elements if not isinstance(element, Joint)]
    return list(dict.fromkeys(all_or_ids))


def _is_family(case: Case) -> bool:
    return bool(case.fire_flow) or case.each_closed is not None


def _default_name(case: Case, index: int, case_count: int) -> str:
    """The name of a case that is given none. A family needs none: its members name their event."""
    if _is_family(case):
        return ""
    return f"case {index + 1}" if case_count > 1 else "base"


def _loaded_state(network: Network, state: Instant, case: Case) -> Instant:
    """The network's own state at the case's time, with the case's demands and closed links."""
    demands = state.demands * case.demand_multiplier
    for node, demand in case.demands.items():
        demands[network.node_index[node]] = demand
    for node, demand in case.extra_demands.items():
        demands[network.node_index[node]] += demand
    return replace(state, demands=demands, out_of_service=frozenset(case.closed))


def _variant(base: LoadCase, event: str, state: Instant) -> LoadCase:
    """A member of a family: its base in another state, named after the event that causes that."""
    name = f"{base.name}: {event}" if base.name else event
    return replace(base, name=name, state=state)


def _with_distinct_names(load_cases: Sequence[LoadCase]) -> Iterator[LoadCase]:
    """Yield the load cases, adding its number to a repeated name, since results go by name."""
    taken: set[str] = set()
    for number, load_case in enumerate(load_cases, start=1):
        while load_case.name in taken:
            load_case = replace(load_case, name=f"{load_case.name} ({number})")
        taken.add(load_case.name)
        yield load_case
