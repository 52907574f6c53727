"""What can be wrong with limits, cases and uncertainty."""

import math
from collections.abc import Collection, Sequence

from jaxpipe.network.model import Network
from jaxpipe.problem.limits import LIMIT_KINDS, Limits
from jaxpipe.problem.parts import Case, Uncertainty
from jaxpipe.reading.faults import Faults, Key, unknown

HIGHEST_RELIABILITY = 0.999


def check_limits(network: Network, limits: Limits, faults: Faults, key: Key) -> None:
    for name, kind in LIMIT_KINDS.items():
        by_element = getattr(limits, kind.name_at) or {}
        _check_names(network, kind.element, by_element, faults, (*key, kind.name_at))
        bounds = {(*key, name): getattr(limits, name)}
        bounds |= {(*key, kind.name_at, element): bound for element, bound in by_element.items()}
        for place, bound in bounds.items():
            if bound is None:
                continue
            if not math.isfinite(bound):
                faults.add(f"{name} must be a finite number.", key=place)
            elif kind.element == "pipe" and bound <= 0:
                faults.add(f"{name} must be greater than zero.", key=place)


def check_case(network: Network, case: Case, faults: Faults, key: Key) -> None:
    if not (math.isfinite(case.demand_multiplier) and case.demand_multiplier >= 0):
        faults.add(
            "demand_multiplier must be a finite number, zero or more.",
            key=(*key, "demand_multiplier"),
        )
    if not (math.isfinite(case.time) and case.time >= 0):
        faults.add("the time must be zero or more.", key=(*key, "time"))
    for name, demands in (("demands", case.demands), ("extra_demands", case.extra_demands)):
        _check_names(network, "junction", demands, faults, (*key, name))
        for node, demand in demands.items():
            if not math.isfinite(demand):
                faults.add(f"the demand at {node} must be a finite number.", key=(*key, name, node))
    _check_names(network, "link", case.closed, faults, (*key, "closed"))
    check_limits(network, case.limits, faults, (*key, "limits"))
    if case.fire_flow:
        _check_list(network, "junction", case.fire_flow.nodes, faults, (*key, "fire_flow", "nodes"))
        if not 0 < case.fire_flow.flow < math.inf:
            faults.add(
                "the fire flow must be a number greater than zero.", key=(*key, "fire_flow", "flow")
            )
    if case.each_closed is not None:
        _check_list(network, "pipe", case.each_closed, faults, (*key, "each_closed"))


def check_uncertainty(uncertainty: Uncertainty, faults: Faults) -> None:
    for name in ("demand_cv", "roughness_cv"):
        if not 0 <= getattr(uncertainty, name) <= 1:
            faults.add(
                f"{name} must be from 0 to 1. For 10%, write 0.1.", key=("uncertainty", name)
            )
    if not (uncertainty.demand_cv or uncertainty.roughness_cv):
        faults.add(
            "nothing is uncertain. Give demand_cv or roughness_cv, or remove this.",
            key=("uncertainty",),
        )
    if not 0 < uncertainty.reliability <= HIGHEST_RELIABILITY:
        message = (
            f"reliability must be above 0 and at most {HIGHEST_RELIABILITY}. For 90%, write 0.9."
        )
        faults.add(message, key=("uncertainty", "reliability"))


def _check_list(
    network: Network, kind: str, names: str | Sequence[str], faults: Faults, key: Key
) -> None:
    if not isinstance(names, str) and len(names):
        _check_names(network, kind, names, faults, key)
    elif not isinstance(names, str) or names != "all":
        faults.add(f'{key[-1]} must be "all" or a list of at least one {kind}.', key=key)


def _check_names(
    network: Network, kind: str, names: Collection[str], faults: Faults, key: Key
) -> None:
    if not names:
        return
    elements = (
        network.junctions
        if kind == "junction"
        else network.pipes
        if kind == "pipe"
        else network.links
    )
    known = dict.fromkeys(element.id for element in elements)
    for name in names:
        if name in known:
            continue
        if name in (network.node_index if kind == "junction" else network.link_index):
            faults.add(
                f"'{name}' is not a {kind}, and this applies to {kind}s only.", key=(*key, name)
            )
        else:
            faults.add(unknown(kind, str(name), known), key=(*key, name))
