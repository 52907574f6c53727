"""The hash by which a checkpoint or a result names its problem.

Checkpoints in users' hands hold this hash, so the text that is hashed must never change for a
problem that an earlier release could state. It is therefore spelt out here, and does not follow
the classes. Hash a new field at the end of `problem_digest`, and only in a problem that uses it.
"""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpipe.network import model
from jaxpipe.network.units import Units
from jaxpipe.problem.cases import LoadCase
from jaxpipe.problem.decisions import equipment
from jaxpipe.problem.decisions.variable import Option, Variable
from jaxpipe.problem.limits import Limits
from jaxpipe.problem.parts import Case, Decision, EnergyCost, Size, Uncertainty
from jaxpipe.problem.periods import Fire


class Spelling(NamedTuple):
    """How an object is written in the hashed text: as `name(field=value, ...)`."""

    name: str
    fields: str  # in order, with spaces between them


NETWORK_FIELDS = (
    "junctions reservoirs pipes tanks pumps valves controls patterns headloss viscosity"
    " demand_multiplier pressure_demand emitter_exponent emitter_backflow pattern_step"
    " pattern_start start_clocktime head_tolerance flow_tolerance units"
)
SPELLINGS: dict[type, Spelling] = {
    model.Junction: Spelling("Junction", "id tag elevation demand pattern more_demands emitter"),
    model.Reservoir: Spelling("Reservoir", "id tag head pattern"),
    model.Tank: Spelling("Tank", "id tag elevation level min_level max_level overflows"),
    model.Pipe: Spelling(
        "Pipe",
        "id tag start end closed length diameter roughness minor_loss check_valve"
        " leak_area leak_growth",
    ),
    model.Pump: Spelling("Pump", "id tag start end closed curve power speed pattern"),
    model.Valve: Spelling(
        "Valve", "id tag start end closed diameter kind setting minor_loss curve"
    ),
    model.Control: Spelling("Control", "link action when threshold node"),
    model.PressureDemand: Spelling("PressureDemand", "minimum required exponent"),
    Units: Spelling("Units", "flow_name pressure_name specific_gravity"),
    Size: Spelling("Size", "diameter cost roughness cleaning_cost"),
    Option: Spelling("Option", "action size cost"),
    Uncertainty: Spelling("Uncertainty", "reliability demand_cv roughness_cv"),
    model.Rule: Spelling("Rule", "id conditions if_true if_false priority"),
    model.Premise: Spelling("Premise", "subject id reading relation value tolerance"),
    model.RuleAction: Spelling("RuleAction", "link action"),
    model.Energy: Spelling("Energy", "efficiency price price_pattern demand_charge"),
    Fire: Spelling("Fire", "junction flow start end"),
}
# These are hashed only in a problem that runs over time.
OVER_TIME_FIELDS: dict[type, str] = {
    model.Network: "duration hydraulic_step report_step rule_step rules energy",
    model.Tank: "diameter volume_curve",
    model.Pump: "efficiency_curve price price_pattern",
    model.Control: "seconds_early",
}
_LIMITS_ALWAYS_HASHED = (
    "min_pressure",
    "max_pressure",
    "min_head",
    "max_velocity",
    "max_headloss_gradient",
)


def problem_digest(
    *,
    network: model.Network,
    decisions: Sequence[Decision],
    variables: Sequence[Variable],
    limits: Limits,
    cases: Sequence[Case],
    load_cases: Sequence[LoadCase],
    uncertainty: Uncertainty | None,
    energy: EnergyCost | None,
) -> str:
    """A hash of everything that a result depends on, and not of how its files were saved."""
    network_values = [getattr(network, name) for name in NETWORK_FIELDS.split()]
    options = [([pipe.id for pipe in variable.pipes], variable.options) for variable in variables]
    catalogs = [sorted(decision.catalog, key=_size_order) for decision in decisions]

    digest = hashlib.sha256(_spell((network_values, options, catalogs)).encode())
    for load_case in load_cases:
        digest.update(_load_case_bytes(load_case))
    digest.update(_spell([case.time for case in cases]).encode())
    if uncertainty:
        digest.update(_spell(uncertainty).encode())
    if any(load_case.period for load_case in load_cases):
        digest.update(_over_time_bytes(network, load_cases))
    sizes = [option.size for variable in variables for option in variable.options if option.size]
    if any(size.internal_diameter or size.pressure_rating for size in sizes):
        digest.update(_spell([(size.bore, size.pressure_rating) for size in sizes]).encode())
    if limits.telescoping or limits.max_sizes:
        digest.update(_spell((bool(limits.telescoping), int(limits.max_sizes or 0))).encode())
    stated = [limits, *(case.limits for case in cases)]
    if any(one.min_delivery is not None or one.min_delivery_at for one in stated):
        digest.update(b"".join(case.limits["min_delivery"].tobytes() for case in load_cases))
    for variable in equipment.of_kind(variables, equipment.EquipmentVariable).values():
        digest.update(_spell((variable.element, variable.ids, _offer_of(variable))).encode())
    if energy:
        life = (energy.days, energy.years, energy.discount_rate)
        digest.update(_spell(_as_floats((*life, energy.price, energy.efficiency))).encode())
    return digest.hexdigest()


def _offer_of(variable: Variable) -> Any:
    """What the options of pumps, tanks or valves stand for."""
    match variable:
        case equipment.PumpVariable():
            offer: Any = [one and (one.name, one.curve, one.efficiency) for one in variable.models]
        case equipment.TankVariable():
            offer = [one and (one.diameter, one.elevation, one.max_level) for one in variable.sizes]
        case equipment.ScheduleVariable():
            offer = (variable.start, variable.step, variable.speeds)
        case equipment.TriggerVariable():
            offer = (variable.tank, variable.triggers)
        case equipment.ValveVariable():
            offer = variable.settings
    return _as_floats(offer)


def _as_floats(value: Any) -> Any:
    """Nested sequences as lists, with their numbers as floats, however a caller gave them."""
    if value is None or isinstance(value, str):
        return value
    return [_as_floats(item) for item in value] if hasattr(value, "__len__") else float(value)


def _size_order(size: Size) -> tuple[float, float, float]:
    return size.diameter, size.cost, size.roughness or 0.0


def _over_time_bytes(network: model.Network, load_cases: Sequence[LoadCase]) -> bytes:
    """All that only a run over time depends on."""
    owners = [network, *network.tanks, *network.pumps, *network.controls]
    values = [
        [getattr(owner, name) for name in names.split()]
        for owner in owners
        for kind, names in OVER_TIME_FIELDS.items()
        if isinstance(owner, kind)
    ]
    parts = [_spell(values).encode()]
    for number, load_case in enumerate(load_cases):
        if period := load_case.period:
            parts.append(_spell((number, period.duration, period.fire)).encode())
            parts += [period.demand_scale.tobytes(), period.steady_demands.tobytes()]
    return b"".join(parts)


def _load_case_bytes(case: LoadCase) -> bytes:
    state = case.state
    parts = [_spell(sorted(state.out_of_service)).encode()]
    if state.closed_duplicate:
        parts.append(_spell(state.closed_duplicate).encode())
    parts += [state.demands.tobytes(), state.source_heads.tobytes()]
    parts += [case.limits[name].tobytes() for name in _LIMITS_ALWAYS_HASHED]
    for name, bounds in sorted(case.limits.items()):
        # The pressure to deliver a demand is there even if no limit states it.
        if name not in (*_LIMITS_ALWAYS_HASHED, "min_delivery") and np.isfinite(bounds).any():
            parts += [name.encode(), bounds.tobytes()]
    return b"".join(parts)


def _spell(value: Any) -> str:
    """As `ascii(value)`, but with the fields of `SPELLINGS` in place of a class's own."""
    if spelling := SPELLINGS.get(type(value)):
        fields = (f"{name}={_spell(getattr(value, name))}" for name in spelling.fields.split())
        return f"{spelling.name}({', '.join(fields)})"
    if type(value) is list:
        return f"[{', '.join(map(_spell, value))}]"
    if type(value) is tuple:
        comma = "," if len(value) == 1 else ""
        return f"({', '.join(map(_spell, value))}{comma})"
    return ascii(value)
