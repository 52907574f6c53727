"""The devices' and outflows' part of a Newton iteration. A network without them runs none of this."""

import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics import equipment as equipment_laws
from jaxpipe.hydraulics import outflows as outflow_laws
from jaxpipe.hydraulics.equipment import PUMPS, Kind, Settings, is_kind
from jaxpipe.hydraulics.pipes import CLOSED_SLOPE
from jaxpipe.hydraulics.status import (
    ACTIVE,
    NO_CONTROL,
    SHUT,
    STARVED,
    STUCK,
    last_control,
    next_status,
    settings_under,
)
from jaxpipe.hydraulics.system import Loads, NonPipes, Switches, System
from jaxpipe.hydraulics.tables import take

# EPANET's rhythm: links other than PRVs and PSVs switch at every second of the first iterations, and
# later only near a root. Switching at every iteration can cycle.
_EARLY_ITERATIONS = 10
_NEAR_ROOT = 1e-2  # m of imbalance
_AT_ROOT = 1e-3  # what cannot be undone, such as a pressure control, waits for this
_PATIENCE = 20  # after this, PRVs and PSVs wait too
_LONGEST_WAIT = 25
_ONE_AT_A_TIME = 40  # from this iteration on, only the first link that wants to switch does


def start_non_pipes(system: System, loads: Loads, flow: Array) -> NonPipes:
    anchors, switches = [], None
    if system.equipment and loads.settings:
        shape = (len(system.equipment.kind), flow.shape[1])
        anchors.append(jnp.broadcast_to(system.equipment.start_flow * loads.settings.speed, shape))
        status = jnp.broadcast_to(loads.settings.status, shape)
        switches = Switches(status, jnp.full_like(status, NO_CONTROL), jnp.zeros(shape, flow.dtype))
    if system.outflows and loads.outflow_scale is not None:
        anchor = outflow_laws.first_anchor(system.outflows, loads.outflow_scale)
        anchors.append(jnp.broadcast_to(anchor, (len(anchor), flow.shape[1])))
    return _linearise(system, loads, flow, jnp.concatenate(anchors), switches)


def move_non_pipes(
    system: System, loads: Loads, non_pipes: NonPipes, flow: Array, switches: Switches | None
) -> NonPipes:
    anchors, count, damping = [], _device_count(system), None
    if system.equipment and switches and non_pipes.switches:
        equipment, is_open = system.equipment, switches.status > SHUT
        reopened = is_open & (non_pipes.switches.status <= SHUT)
        anchor = jnp.where(
            is_open,
            equipment_laws.next_anchor(equipment, non_pipes.anchor[:count], flow[:count]),
            flow[:count],
        )
        # At no flow a link has no slope, and the next step would be enormous. A pump restarts from its
        # design flow; any other link gets the slope that keeps its flow ordinary for one step.
        restarts = reopened & is_kind(equipment, *PUMPS)
        anchors.append(
            jnp.where(
                restarts, equipment.start_flow * _settings(system, loads, switches).speed, anchor
            )
        )
        damping = jnp.where(
            reopened & ~restarts,
            jnp.minimum(abs(flow[:count]) * CLOSED_SLOPE, 10) / equipment.start_flow,
            0,
        )
    if system.outflows and loads.outflow_scale is not None:
        anchors.append(
            outflow_laws.next_anchor(
                system.outflows, loads.outflow_scale, non_pipes.anchor[count:], flow[count:]
            )
        )
    moved = _linearise(system, loads, flow, jnp.concatenate(anchors), switches)
    return moved if damping is None else moved._replace(slope=moved.slope.at[:count].add(damping))


def _device_count(system: System) -> int:
    return len(system.equipment.kind) if system.equipment else 0


def _settings(system: System, loads: Loads, switches: Switches) -> Settings:
    assert system.equipment and loads.settings
    return settings_under(system.equipment, loads.settings, switches.control)


def _linearise(
    system: System, loads: Loads, flow: Array, anchor: Array, switches: Switches | None
) -> NonPipes:
    laws, count = [], _device_count(system)
    if system.equipment and switches:
        settings = _settings(system, loads, switches)
        loss, slope = equipment_laws.device_law(
            system.equipment, settings, switches.status, anchor[:count]
        )
        laws.append((loss + switches.throttle, slope))
    if system.outflows and loads.outflow_scale is not None:
        laws.append(outflow_laws.outflow_law(system.outflows, loads.outflow_scale, anchor[count:]))
    loss, slope = map(jnp.concatenate, zip(*laws, strict=True))
    return NonPipes(flow, anchor, loss + slope * (flow - anchor), slope, switches)


def holding_valves(system: System, non_pipes: NonPipes | None) -> Array | None:
    """Which PRVs and PSVs (valves, lanes) are active."""
    if not (
        system.equipment and system.equipment.holders.size and non_pipes and non_pipes.switches
    ):
        return None
    return take(non_pipes.switches.status, system.equipment.holders) == ACTIVE


def with_held_heads(system: System, loads: Loads, non_pipes: NonPipes, residual: Array) -> Array:
    """Complete the valves' rows of the residual: the head to hold, less the head that is there."""
    if (holding := holding_valves(system, non_pipes)) is None:
        return residual
    assert system.equipment and non_pipes.switches
    target, loops = (
        take(_settings(system, loads, non_pipes.switches).target, system.equipment.holders),
        system.linear.loops,
    )
    return jnp.concatenate([residual[:loops], jnp.where(holding, residual[loops:] + target, 0)])


def per_device(system: System, valve_values: Array) -> Array:
    """Values of the PRVs and PSVs (valves, lanes), and zero for the other devices."""
    assert system.equipment
    padded = jnp.pad(valve_values, ((0, 1), (0, 0)))
    return take(padded, system.equipment.holder_number)


def switch(
    system: System,
    loads: Loads,
    switches: Switches,
    flow: Array,
    anchor: Array,
    head: Array,
    singular: Array,
    imbalance: Array,
    iteration: Array,
) -> tuple[Switches, Array]:
    """The switches after a step, and the lanes in which the rules call for no change.

    `imbalance` (lanes,) is the one before the step, less rounding. A lane with a `singular` valve took no step.
    """
    equipment = system.equipment
    assert equipment and loads.locked is not None
    settings, at_root = _settings(system, loads, switches), imbalance < _AT_ROOT
    wanted = next_status(equipment, settings, switches.status, flow, anchor, head)
    control = last_control(equipment, switches.control, head, loads.locked)
    steady = (wanted == switches.status).all(0)
    settled = steady & (control == switches.control).all(0) & ~singular.any(0)

    early = (iteration <= _EARLY_ITERATIONS) & (iteration % 2 == 0)
    due = early | (imbalance < _NEAR_ROOT) | (iteration % _LONGEST_WAIT == 0)
    due = due | (is_kind(equipment, Kind.PRV, Kind.PSV) & (iteration <= _PATIENCE))
    # Away from a root a tangent overstates the lift, so a pump that still delivers is not shut yet.
    delivers = is_kind(equipment, Kind.LAW_PUMP, Kind.CURVE_PUMP) & (wanted == SHUT) & (flow > 0)
    due &= at_root | ~(delivers | (wanted == STARVED))
    switching = due & ~singular.any(0) & (wanted != switches.status)
    is_first = jnp.arange(len(wanted))[:, None] == switching.argmax(0)
    status = jnp.where(
        switching & (is_first | (iteration < _ONE_AT_A_TIME)), wanted, switches.status
    )
    status = jnp.where(per_device(system, singular), STUCK, status)

    control = jnp.where(steady & at_root & ~singular.any(0), control, switches.control)
    if equipment.controls:
        restarted = _settings(system, loads, switches._replace(control=control)).status
        status = jnp.where(control == switches.control, status, restarted)
    return Switches(status, control, jnp.where(status == ACTIVE, switches.throttle, 0)), settled
