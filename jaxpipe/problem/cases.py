"""Load cases resolved into the network's state and a limit for each node and pipe."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxpipe.network.checks import supplied_nodes
from jaxpipe.network.instant import Instant, instant, pressure_controls
from jaxpipe.network.model import Network
from jaxpipe.problem.parts import NODE_LIMITS, PIPE_LIMITS, Case, Limits
from jaxpipe.reading.faults import Fault, Faults, listed, unknown

MAX_CASES = 20_000

Key = tuple[str | int, ...]


@dataclass(frozen=True, eq=False)
class LoadCase:
    name: str
    state: Instant
    limits: dict[str, np.ndarray]  # by name: (junctions,) or (pipes,), infinite where there is none


def check_limits(network: Network, limits: Limits, faults: Faults, key: Key) -> None:
    for name in (*NODE_LIMITS, *PIPE_LIMITS):
        plain, at = getattr(limits, name), getattr(limits, f"{name}_at") or {}
        _check_names(network, "junction" if name in NODE_LIMITS else "pipe", at, faults, (*key, f"{name}_at"))
        values = {(*key, name): plain} | {(*key, f"{name}_at", where): value for where, value in at.items()}
        for place, value in values.items():
            if value is not None and not math.isfinite(value):
                faults.add(f"{name} must be a finite number.", key=place)
            elif value is not None and name in PIPE_LIMITS and value <= 0:
                faults.add(f"{name} must be greater than zero.", key=place)


def check_case(network: Network, case: Case, faults: Faults, key: Key) -> None:
    if not (math.isfinite(case.demand_multiplier) and case.demand_multiplier >= 0):
        faults.add("demand_multiplier must be a finite number, zero or more.", key=(*key, "demand_multiplier"))
    if not (math.isfinite(case.time) and case.time >= 0):
        faults.add("the time must be zero or more.", key=(*key, "time"))
    for name, demands in (("demands", case.demands), ("extra_demands", case.extra_demands)):
        _check_names(network, "junction", demands, faults, (*key, name))
        for node, demand in demands.items():
            if not math.isfinite(demand):
                faults.add(f"the demand at {node} must be a finite number.", key=(*key, name, node))
    _check_names(network, "link", case.closed, faults, (*key, "closed"))
    check_limits(network, case.limits, faults, (*key, "limits"))


def _check_names(network: Network, kind: str, names: Collection[str], faults: Faults, key: Key) -> None:
    if not names:
        return
    elements = network.junctions if kind == "junction" else network.pipes if kind == "pipe" else network.links
    known = dict.fromkeys(element.id for element in elements)
    for name in names:
        if name in known:
            continue
        if name in (network.node_index if kind == "junction" else network.link_index):
            faults.add(f"'{name}' is not a {kind}, and this applies to {kind}s only.", key=(*key, name))
        else:
            faults.add(unknown(kind, str(name), known), key=(*key, name))


def resolve_cases(network: Network, limits: Limits, cases: Sequence[Case]) -> tuple[LoadCase, ...]:
    states = {time: instant(network, int(time)) for time in {case.time for case in cases}}
    resolved = []
    for number, case in enumerate(cases, 1):
        demands = states[case.time].demands * case.demand_multiplier
        for node, demand in case.demands.items():
            demands[network.node_index[node]] = demand
        for node, demand in case.extra_demands.items():
            demands[network.node_index[node]] += demand
        state = replace(states[case.time], demands=demands, out_of_service=frozenset(case.closed))
        name = case.name or (f"case {number}" if len(cases) > 1 else "base")
        resolved.append(LoadCase(name, state, _limit_arrays(network, limits | case.limits)))
    return tuple(resolved)


def _limit_arrays(network: Network, limits: Limits) -> dict[str, np.ndarray]:
    arrays = {}
    for name in (*NODE_LIMITS, *PIPE_LIMITS):
        index: Mapping[str, int] = network.node_index if name in NODE_LIMITS else network.link_index
        plain, none = getattr(limits, name), -np.inf if name.startswith("min") else np.inf
        count = len(network.junctions if name in NODE_LIMITS else network.pipes)
        arrays[name] = np.full(count, none if plain is None else float(plain))
        for where, value in (getattr(limits, f"{name}_at") or {}).items():
            arrays[name][index[where]] = value
    return arrays


def check_supply(network: Network, cases: Sequence[LoadCase], duplicable: set[str], faults: Faults) -> None:
    """Refuse a demand that no design and no control can join to a source."""
    switchable = {control.link for control in pressure_controls(network)}
    known: dict[tuple[int, frozenset[str]], np.ndarray] = {}
    for index, case in enumerate(cases):
        links, out = case.state.links, case.state.out_of_service
        if (id(links), out) not in known:
            usable = [
                link
                for link in links
                if link.id in duplicable or (link.id not in out and (not link.closed or link.id in switchable))
            ]
            known[id(links), out] = supplied_nodes(network, usable)[: len(network.junctions)]
        if cut := [
            network.junctions[int(k)] for k in np.flatnonzero(~known[id(links), out] & (case.state.demands != 0))
        ]:
            where = f"in the case '{case.name}', " if len(cases) > 1 or out else ""
            message = (
                f"{where}the demand at {listed([junction.id for junction in cut])} is cut off from every"
                " reservoir and tank. Open or add a link to it, or remove the demand."
            )
            if out or not cut[0].line or not network.file:
                faults.add(message, key=("cases", index))
            else:
                faults.found.append(Fault(message, network.file.path, cut[0].line))
                return
