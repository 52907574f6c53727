"""The part of a Newton iteration that is equipment and outflows. Without them none of it runs.

Their laws have kinks and walls, so each is linearised about an anchor: its flow, unless that has
jumped to where the law would mislead the next step. In every array the equipment comes first.
"""

import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics import equipment_laws, outflows
from jaxpipe.hydraulics.equipment import PUMPS, Settings, is_kind
from jaxpipe.hydraulics.pipes import CLOSED_SLOPE
from jaxpipe.hydraulics.sparse.tables import take
from jaxpipe.hydraulics.status import ACTIVE, NO_CONTROL, SHUT, settings_under
from jaxpipe.hydraulics.system import Loads, NonPipes, Switches, System

_MOST_DAMPED_HEAD = 10  # m across a link that has just opened


def start_non_pipes(system: System, loads: Loads, flow: Array) -> NonPipes:
    """Linearise the non-pipes about ordinary flows, with the statuses that the load cases give.

    `flow` (non-pipes, lanes) is what they carry at the start.
    """
    flow = flow.astype(jnp.float64)  # even beside pipes in float32, since a closed link is so steep
    lanes = flow.shape[1]
    anchors = []
    switches = None
    if system.equipment and loads.settings:
        shape = (system.equipment_count, lanes)
        anchors.append(jnp.broadcast_to(system.equipment.start_flow * loads.settings.speed, shape))
        status = jnp.broadcast_to(loads.settings.status, shape)
        switches = Switches(
            status=status,
            control=jnp.full_like(status, NO_CONTROL),
            throttle=jnp.zeros(shape, flow.dtype),
        )
    if system.outflows and loads.outflow_scale is not None:
        anchor = outflows.first_anchor(system.outflows, loads.outflow_scale)
        anchors.append(jnp.broadcast_to(anchor, (len(anchor), lanes)))
    anchor = jnp.concatenate(anchors).astype(flow.dtype)
    return _linearise(system, loads, flow, anchor, switches)


def move_non_pipes(
    system: System, loads: Loads, before: NonPipes, flow: Array, switches: Switches | None
) -> NonPipes:
    """Linearise the non-pipes anew, after a step has given them these flows and switches."""
    count = system.equipment_count
    anchors = []
    damping = None
    if switches:
        anchor, damping = _move_equipment(system, loads, before, flow[:count], switches)
        anchors.append(anchor)
    if system.outflows and loads.outflow_scale is not None:
        anchor = outflows.next_anchor(
            system.outflows, loads.outflow_scale, before.anchor[count:], flow[count:]
        )
        anchors.append(anchor)
    moved = _linearise(system, loads, flow, jnp.concatenate(anchors), switches)
    if damping is None:
        return moved
    return moved._replace(slope=moved.slope.at[:count].add(damping))


def resume_non_pipes(
    system: System,
    loads: Loads,
    solved: NonPipes,
    *,
    added_flow: Array,
    switches: Switches | None,
    earlier_scale: Array | None,
) -> NonPipes:
    """Linearise the non-pipes under new loads and switches, at the flows of the last solution.

    A pressure-driven demand is taken to be met in the same share as under its `earlier_scale`.
    """
    anchor = solved.flow
    if loads.outflow_scale is not None and earlier_scale is not None:
        count = system.equipment_count
        had_scale = earlier_scale > 0
        share = jnp.where(had_scale, anchor[count:] / jnp.where(had_scale, earlier_scale, 1), 1)
        anchor = anchor.at[count:].set(share * loads.outflow_scale)
        solved = solved._replace(anchor=solved.anchor.at[count:].set(anchor[count:]))
    at_anchor = move_non_pipes(system, loads, solved, anchor, switches)
    flow = solved.flow + added_flow
    return at_anchor._replace(flow=flow, loss=at_anchor.loss + at_anchor.slope * (flow - anchor))


def _move_equipment(
    system: System, loads: Loads, before: NonPipes, flow: Array, switches: Switches
) -> tuple[Array, Array]:
    """Return the equipment's next anchors, and a slope to add for one step (equipment, lanes).

    A link that has just opened has no flow, and so no slope, and its next step would be enormous.
    So a pump restarts from its design flow, and any other link gets the slope at which the head
    across it would drive an ordinary flow.
    """
    equipment = system.equipment
    assert equipment and before.switches
    is_open = switches.status > SHUT
    has_opened = is_open & (before.switches.status <= SHUT)
    open_anchor = equipment_laws.next_anchor(equipment, before.anchor[: len(flow)], flow)
    anchor = jnp.where(is_open, open_anchor, flow)

    restarts = has_opened & is_kind(equipment, *PUMPS)
    design_flow = equipment.start_flow * current_settings(system, loads, switches).speed
    anchor = jnp.where(restarts, design_flow, anchor)

    is_damped = has_opened & ~restarts
    # The flow is still what leaked through the closed link, and so tells the head across it.
    head_across = jnp.minimum(abs(flow) * CLOSED_SLOPE, _MOST_DAMPED_HEAD)
    damping = jnp.where(is_damped, head_across / equipment.start_flow, 0)
    return anchor, damping


def _linearise(
    system: System, loads: Loads, flow: Array, anchor: Array, switches: Switches | None
) -> NonPipes:
    """Take each law's tangent at its anchor, and follow that to the flow."""
    count = system.equipment_count
    losses = []
    slopes = []
    if system.equipment and switches:
        settings = current_settings(system, loads, switches)
        loss, slope = equipment_laws.equipment_law(
            system.equipment, settings, switches.status, anchor[:count]
        )
        losses.append(loss + switches.throttle)
        slopes.append(slope)
    if system.outflows and loads.outflow_scale is not None:
        loss, slope = outflows.outflow_law(system.outflows, loads.outflow_scale, anchor[count:])
        losses.append(loss)
        slopes.append(slope)
    loss_at_anchor = jnp.concatenate(losses)
    slope = jnp.concatenate(slopes)
    loss = loss_at_anchor + slope * (flow - anchor)
    return NonPipes(flow=flow, anchor=anchor, loss=loss, slope=slope, switches=switches)


def current_settings(system: System, loads: Loads, switches: Switches) -> Settings:
    """Return the equipment's settings: the load case's, or those of a control that has acted."""
    assert system.equipment and loads.settings
    return settings_under(system.equipment, loads.settings, switches.control)


def holding_valves(system: System, non_pipes: NonPipes | None) -> Array | None:
    """Mark the PRVs and PSVs (holders, lanes) that are active. Return None if there are none."""
    if not system.equipment or not system.equipment.holders.size:
        return None
    assert non_pipes and non_pipes.switches
    return take(non_pipes.switches.status, system.equipment.holders) == ACTIVE


def with_held_heads(system: System, loads: Loads, non_pipes: NonPipes, residual: Array) -> Array:
    """Complete the valves' rows of a residual (unknowns, lanes).

    Such a row comes as minus the head at the valve's node. It becomes the head to hold less that
    head, or zero if the valve is not active.
    """
    holding = holding_valves(system, non_pipes)
    if holding is None:
        return residual
    assert system.equipment and non_pipes.switches
    settings = current_settings(system, loads, non_pipes.switches)
    target = take(settings.target, system.equipment.holders)
    loops = system.linear.loops
    of_loops = residual[:loops]
    of_valves = jnp.where(holding, residual[loops:] + target, 0)
    return jnp.concatenate([of_loops, of_valves])


def per_equipment(system: System, of_holders: Array) -> Array:
    """Spread values of the PRVs and PSVs over all (equipment, lanes), with zero for the rest."""
    assert system.equipment
    then_zeros = jnp.pad(of_holders, ((0, 1), (0, 0)))
    return take(then_zeros, system.equipment.holder_number)
