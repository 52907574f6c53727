"""Load cases resolved into the network's state and a limit for each node and pipe."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxpipe.network.checks import supplied_nodes
from jaxpipe.network.instant import Instant, instant, pressure_controls
from jaxpipe.network.model import Network
from jaxpipe.problem.limits import Limits, bounds_by_element
from jaxpipe.problem.parts import Case
from jaxpipe.reading.faults import Fault, Faults, InputError, listed

MAX_CASES = 20_000

_MOST_CASES_TIMES_LINKS = 50_000_000


@dataclass(frozen=True, eq=False)
class LoadCase:
    name: str
    state: Instant = field(repr=False)
    limits: dict[str, np.ndarray] = field(
        repr=False
    )  # by name: (junctions,) or (pipes,), infinite where there is none


class CaseResolver:
    """Makes the `load_cases`, and finds the `uncovered` pipes: those whose loss cuts a demand off in any design."""

    def __init__(
        self, network: Network, limits: Limits, cases: Sequence[Case], duplicable: set[str]
    ) -> None:
        self._network, self._duplicable, self._faults = network, duplicable, Faults()
        self._switchable = {control.link for control in pressure_controls(network)}
        self._supplied: dict[tuple[int, frozenset[str]], np.ndarray] = {}
        self.load_cases: list[LoadCase] = []
        self.uncovered: dict[str, None] = {}
        self._check_count(cases)
        states = {time: instant(network, int(time)) for time in {case.time for case in cases}}
        for index, case in enumerate(cases):
            demands = states[case.time].demands * case.demand_multiplier
            for node, demand in case.demands.items():
                demands[network.node_index[node]] = demand
            for node, demand in case.extra_demands.items():
                demands[network.node_index[node]] += demand
            state = replace(
                states[case.time], demands=demands, out_of_service=frozenset(case.closed)
            )
            is_family = case.fire_flow or case.each_closed is not None
            name = case.name or (
                "" if is_family else f"case {index + 1}" if len(cases) > 1 else "base"
            )
            base = LoadCase(name, state, bounds_by_element(network, limits | case.limits))
            fires = list(self._fires(case, base))
            if all(
                self._is_supplied(fire, index, named=bool(is_family) or len(cases) > 1)
                for fire in fires
            ):
                self.load_cases += [burst for fire in fires for burst in self._bursts(case, fire)]
        if not (self.load_cases or self._faults.found):
            message = "no load case is left, since each would cut a demand off whatever the design. Add a plain case."
            self._faults.add(message, key=("cases",))
        self._faults.raise_any()
        self.load_cases = list(_with_distinct_names(self.load_cases))

    def _nodes(self, case: Case) -> list[str]:
        nodes = case.fire_flow.nodes if case.fire_flow else ()
        return (
            [node.id for node in self._network.junctions]
            if isinstance(nodes, str)
            else list(dict.fromkeys(nodes))
        )

    def _pipes(self, case: Case) -> list[str]:
        pipes = () if case.each_closed is None else case.each_closed
        return (
            [pipe.id for pipe in self._network.pipes]
            if isinstance(pipes, str)
            else list(dict.fromkeys(pipes))
        )

    def _check_count(self, cases: Sequence[Case]) -> None:
        count = sum(
            max(1, len(self._nodes(case)))
            * max(1, sum(1 + (pipe in self._duplicable) for pipe in self._pipes(case)))
            for case in cases
        )
        if count > (
            most := min(MAX_CASES, _MOST_CASES_TIMES_LINKS // max(1, len(self._network.links)))
        ):
            message = f"there are {count:,} load cases, and the limit is {most:,}. List fewer nodes or pipes."
            raise InputError(Fault(message, key=("cases",)))

    def _fires(self, case: Case, base: LoadCase) -> Iterator[LoadCase]:
        if not case.fire_flow:
            yield base
            return
        nodes, index = self._nodes(case), self._network.node_index
        supplied = self._can_be_supplied(base.state)
        if isinstance(case.fire_flow.nodes, str) and (
            dry := [node for node in nodes if not supplied[index[node]]]
        ):
            Faults().warn(
                f"no fire is tried at {listed(dry)}, which no open link joins to a source."
            )
            nodes = [node for node in nodes if supplied[index[node]]]
        for node in nodes:
            demands = base.state.demands.copy()
            demands[index[node]] += case.fire_flow.flow
            yield _variant(base, f"fire at {node}", replace(base.state, demands=demands))

    def _bursts(self, case: Case, base: LoadCase) -> Iterator[LoadCase]:
        if case.each_closed is None:
            yield base
        for pipe in self._pipes(case):
            state = replace(base.state, out_of_service=base.state.out_of_service | {pipe})
            if self._cut_off(state).size:
                self.uncovered[pipe] = None
                continue
            yield _variant(base, f"pipe {pipe} closed", state)
            if pipe in self._duplicable and not self._cut_off(base.state, without=pipe).size:
                yield _variant(
                    base, f"duplicate of {pipe} closed", replace(base.state, closed_duplicate=pipe)
                )
            elif pipe in self._duplicable:
                self.uncovered[pipe] = None

    def _can_be_supplied(self, state: Instant, without: str | None = None) -> np.ndarray:
        """The junctions that some design and control can join to a source, `without` one pipe's duplicate."""
        out = state.out_of_service
        if without or (id(state.links), out) not in self._supplied:
            usable = [
                link
                for link in state.links
                if (link.id in self._duplicable and link.id != without)
                or (link.id not in out and (not link.closed or link.id in self._switchable))
            ]
            supplied = supplied_nodes(self._network, usable)[: len(self._network.junctions)]
            return (
                supplied if without else self._supplied.setdefault((id(state.links), out), supplied)
            )
        return self._supplied[id(state.links), out]

    def _cut_off(self, state: Instant, without: str | None = None) -> np.ndarray:
        return np.flatnonzero(~self._can_be_supplied(state, without) & (state.demands != 0))

    def _is_supplied(self, case: LoadCase, index: int, named: bool) -> bool:
        """If not, that is a fault."""
        network, out = self._network, case.state.out_of_service
        if not (cut := [network.junctions[int(at)] for at in self._cut_off(case.state)]):
            return True
        where = f"in the case '{case.name}', " if case.name and (named or out) else ""
        message = (
            f"{where}the demand at {listed([junction.id for junction in cut])} is cut off from every"
            " reservoir and tank. Open or add a link to it, or remove the demand."
        )
        if out or not cut[0].line or not network.file:
            self._faults.add(message, key=("cases", index))
            return False
        raise InputError(*self._faults.found, Fault(message, network.file.path, cut[0].line))


def _with_distinct_names(cases: Sequence[LoadCase]) -> Iterator[LoadCase]:
    """Results refer to a case by its name."""
    taken: set[str] = set()
    for number, case in enumerate(cases, 1):
        while case.name in taken:
            case = replace(case, name=f"{case.name} ({number})")
        taken.add(case.name)
        yield case


def _variant(base: LoadCase, what: str, state: Instant) -> LoadCase:
    return LoadCase(f"{base.name}: {what}" if base.name else what, state, base.limits)
