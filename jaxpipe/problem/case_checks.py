"""What can be wrong with limits, cases and uncertainty.

Each check adds to `faults`. Its `key` says where the checked part lies within the problem.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Literal

from jaxpipe.network.model import Element, Network
from jaxpipe.problem.limits import LIMIT_KINDS, RULES_OF_PRACTICE, LimitKind, Limits
from jaxpipe.problem.parts import Case, FireFlow, Uncertainty
from jaxpipe.reading.faults import Faults, Key, unknown

HIGHEST_RELIABILITY = 0.999

_ElementKind = Literal["junction", "pipe", "link", "tank", "pump", "valve", "design"]


def check_limits(network: Network, limits: Limits, faults: Faults, key: Key) -> None:
    """Check that every bound is usable, and that the elements which have their own exist."""
    _check_rules_of_practice(limits, faults, key)
    if not network.pressure_demand and (limits.min_delivery or limits.min_delivery_at):
        faults.warn("min_delivery limits nothing, since the demands are not pressure-driven.")
    for kind in LIMIT_KINDS.values():
        if not kind.has_values:
            _check_where_it_applies(network, kind, limits, faults, key=(*key, kind.name))
            continue
        by_element = getattr(limits, kind.name_at) or {}
        _check_ids(network, kind.element, by_element, faults, key=(*key, kind.name_at))
        _check_bound(kind, getattr(limits, kind.name), faults, key=(*key, kind.name))
        for element, bound in by_element.items():
            _check_bound(kind, bound, faults, key=(*key, kind.name_at, element))


def check_case(network: Network, case: Case, faults: Faults, key: Key) -> None:
    """Check that a case's numbers are usable, and that the elements which it names exist."""
    if not _is_finite_and_not_negative(case.demand_multiplier):
        message = "demand_multiplier must be a finite number, zero or more."
        faults.add(message, key=(*key, "demand_multiplier"))
    if not _is_finite_and_not_negative(case.time):
        faults.add("the time must be zero or more seconds.", key=(*key, "time"))
    _check_demands(network, case.demands, faults, key=(*key, "demands"))
    _check_demands(network, case.extra_demands, faults, key=(*key, "extra_demands"))
    _check_ids(network, "link", case.closed, faults, key=(*key, "closed"))
    check_limits(network, case.limits, faults, key=(*key, "limits"))
    for name in RULES_OF_PRACTICE:
        if getattr(case.limits, name) is not None:
            message = f"{name} is a rule for the whole design. Move it to [limits]."
            faults.add(message, key=(*key, "limits", name))
    if case.fire_flow:
        _check_fire_flow(network, case.fire_flow, faults, key=(*key, "fire_flow"))
    if case.each_closed is not None:
        _check_all_or_ids(network, "pipe", case.each_closed, faults, key=(*key, "each_closed"))


def check_uncertainty(uncertainty: Uncertainty, faults: Faults) -> None:
    """Check that something is uncertain, and that shares are not given as percentages."""
    spreads = {"demand_cv": uncertainty.demand_cv, "roughness_cv": uncertainty.roughness_cv}
    for name, spread in spreads.items():
        if not 0 <= spread <= 1:
            message = f"{name} must be from 0 to 1. For 10%, write 0.1."
            faults.add(message, key=("uncertainty", name))
    if not any(spreads.values()):
        message = "nothing is uncertain. Give demand_cv or roughness_cv, or remove this."
        faults.add(message, key=("uncertainty",))
    if not 0 < uncertainty.reliability <= HIGHEST_RELIABILITY:
        rule = f"reliability must be above 0 and at most {HIGHEST_RELIABILITY}."
        faults.add(f"{rule} For 90%, write 0.9.", key=("uncertainty", "reliability"))


def _check_rules_of_practice(limits: Limits, faults: Faults, key: Key) -> None:
    if limits.telescoping not in (None, True, False):
        faults.add("telescoping must be true or false.", key=(*key, "telescoping"))
    most = limits.max_sizes
    if most is not None and not (isinstance(most, Real) and 1 <= most < 2**31 and most % 1 == 0):
        faults.add("max_sizes must be a whole number, 1 or more.", key=(*key, "max_sizes"))


def _is_finite_and_not_negative(value: float) -> bool:
    return not isinstance(value, str) and math.isfinite(value) and value >= 0


def _check_bound(kind: LimitKind, bound: float | None, faults: Faults, key: Key) -> None:
    """Check one bound, if it is set. A pressure or a head may be negative, but a pipe's may not."""
    if bound is None:
        return
    if not math.isfinite(bound):
        faults.add(f"{kind.name} must be a finite number.", key=key)
    elif kind.is_share and not 0 <= bound <= 1:
        faults.add(f"{kind.name} must be from 0 to 1. For 90%, write 0.9.", key=key)
    elif kind.name == "min_velocity":
        if bound < 0:  # zero exempts a pipe
            faults.add(f"{kind.name} must be zero or more.", key=key)
    elif kind.element == "pipe" and bound <= 0:
        faults.add(f"{kind.name} must be greater than zero.", key=key)
    elif kind.quantity == "starts" and (bound < 0 or bound % 1):
        faults.add(f"{kind.name} must be a whole number, zero or more.", key=key)


def _check_where_it_applies(
    network: Network, kind: LimitKind, limits: Limits, faults: Faults, key: Key
) -> None:
    """Check a limit that has no values, and so is true, false or a list of IDs."""
    stated = getattr(limits, kind.name)
    if stated is None or isinstance(stated, bool):
        return
    if isinstance(stated, str) or not isinstance(stated, Collection):
        faults.add(f"{kind.name} must be true, false or a list of {kind.element}s.", key=key)
    else:
        _check_ids(network, kind.element, stated, faults, key)


def _check_demands(
    network: Network, demands: Mapping[str, float], faults: Faults, key: Key
) -> None:
    _check_ids(network, "junction", demands, faults, key)
    for node, demand in demands.items():
        if not math.isfinite(demand):
            faults.add(f"the demand at {node} must be a finite number.", key=(*key, node))


def _check_fire_flow(network: Network, fire_flow: FireFlow, faults: Faults, key: Key) -> None:
    _check_all_or_ids(network, "junction", fire_flow.nodes, faults, key=(*key, "nodes"))
    if not 0 < fire_flow.flow < math.inf:
        faults.add("the fire flow must be a number greater than zero.", key=(*key, "flow"))


def _check_all_or_ids(
    network: Network, kind: _ElementKind, ids: str | Sequence[str], faults: Faults, key: Key
) -> None:
    """Check a value that must be the word "all", or the IDs of some elements of this kind."""
    message = f'{key[-1]} must be "all" or a list of at least one {kind}.'
    if isinstance(ids, str):
        if ids != "all":
            faults.add(message, key=key)
    elif len(ids) == 0:
        faults.add(message, key=key)
    else:
        _check_ids(network, kind, ids, faults, key)


def _check_ids(
    network: Network, kind: _ElementKind, ids: Collection[str], faults: Faults, key: Key
) -> None:
    """Check that each ID names an element of this kind."""
    if not ids:
        return
    elements: dict[_ElementKind, Sequence[Element]] = {
        "junction": network.junctions,
        "pipe": network.pipes,
        "link": network.links,
        "tank": network.tanks,
        "pump": network.pumps,
    }
    known = dict.fromkeys(element.id for element in elements[kind])
    nodes_or_links = network.node_index if kind in ("junction", "tank") else network.link_index
    for name in ids:
        if name in known:
            continue
        if name in nodes_or_links:
            message = f"'{name}' is not a {kind}, and this applies to {kind}s only."
        else:
            message = unknown(kind, str(name), known)
        faults.add(message, key=(*key, name))
