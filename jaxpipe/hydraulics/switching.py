"""When, during the iterations, a link may change to the status that its rules call for.

Switching every link at every iteration can cycle for ever. So this follows EPANET's rhythm: PRVs
and PSVs switch at once, and other links at every second of the first iterations and later only near
a root. A lane that still does not settle is made to switch ever more cautiously.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.hydraulics.equipment import Equipment, Kind, is_kind
from jaxpipe.hydraulics.non_pipes import current_settings, per_equipment
from jaxpipe.hydraulics.status import (
    ACTIVE,
    OVERDRAWN,
    SHUT,
    STALLED,
    STARVED,
    STUCK,
    last_control,
    next_status,
)
from jaxpipe.hydraulics.system import Loads, Switches, System

_NEAR_ROOT = 1e-2  # m of imbalance
_AT_ROOT = 1e-3  # m; what cannot be undone, such as a pressure control, waits for this

# In iterations.
_EARLY_UNTIL = 10
_HOLDERS_AT_ONCE_UNTIL = 20  # after this, PRVs and PSVs wait like the others
_LONGEST_WAIT = 25
_ONE_AT_A_TIME_FROM = 40  # from here on, only the first link that wants to switch does


class Trial(NamedTuple):
    """Where a full Newton step would lead, which is what the rules are applied to."""

    flow: Array  # (equipment, lanes)
    anchor: Array  # (equipment, lanes) where the laws were linearised for the step
    head: Array  # (nodes + sources, lanes)
    singular: Array  # (holders, lanes); a lane with a singular valve took no step
    imbalance: Array  # (lanes,) m before the step, less what rounding can explain
    iteration: Array  # (lanes,) counted from 1
    is_resumed: bool  # the solve is one of a run's, most of which start near their root


def switch(
    system: System, loads: Loads, switches: Switches, trial: Trial
) -> tuple[Switches, Array]:
    """Return the switches after a step, and the lanes (lanes,) whose rules call for no change."""
    equipment = system.equipment
    assert equipment and loads.barred and loads.locked is not None
    settings = current_settings(system, loads, switches)
    at_root = trial.imbalance < _AT_ROOT

    wanted = next_status(
        equipment,
        settings,
        loads.barred,
        switches.status,
        flow=trial.flow,
        anchor=trial.anchor,
        head=trial.head,
    )
    wanted_control = last_control(equipment, switches.control, trial.head, loads.locked)
    statuses_hold = (wanted == switches.status).all(axis=0)
    controls_hold = (wanted_control == switches.control).all(axis=0)
    has_stepped = ~trial.singular.any(axis=0)
    is_settled = statuses_hold & controls_hold & has_stepped

    stays_until_root = (switches.status == STALLED) | (switches.status == STARVED)
    is_due = _is_due(equipment, trial, wanted, at_root) & (at_root | ~stays_until_root)
    if trial.is_resumed:
        # The head across a shut pipe is then known at once, and waiting would waste an iteration.
        is_shut_pipe = (switches.status == SHUT) & is_kind(equipment, Kind.GATE)
        is_due |= is_shut_pipe & (trial.iteration == 1)
    is_ready = is_due & has_stepped & (wanted != switches.status)
    goes_singly = trial.iteration >= _ONE_AT_A_TIME_FROM
    has_turn = lax.cond(
        goes_singly.any(), _first_only, lambda marks, _: marks, is_ready, goes_singly
    )
    status = jnp.where(has_turn, wanted, switches.status)
    status = jnp.where(per_equipment(system, trial.singular), STUCK, status)

    # A control's action stays, so it may act only on heads that are right.
    controls_may_act = statuses_hold & at_root & has_stepped
    control = jnp.where(controls_may_act, wanted_control, switches.control)
    if equipment.controls:
        new_settings = current_settings(system, loads, switches._replace(control=control))
        status = jnp.where(control == switches.control, status, new_settings.status)

    throttle = jnp.where(status == ACTIVE, switches.throttle, 0)
    return Switches(status=status, control=control, throttle=throttle), is_settled


def _first_only(marks: Array, in_lanes: Array) -> Array:
    """Keep only the first of the marks (equipment, lanes) in some lanes, and all in the others."""
    # An int64 would not lower inside a caller's jit that has no float64.
    first = lax.argmax(marks, axis=0, index_dtype=jnp.int32)
    is_first = jnp.arange(len(marks), dtype=jnp.int32)[:, None] == first
    return marks & (is_first | ~in_lanes)


def _is_due(equipment: Equipment, trial: Trial, wanted: Array, at_root: Array) -> Array:
    """Mark the links (equipment, lanes) that may take their `wanted` status at this iteration."""
    iteration = trial.iteration
    is_early_turn = (iteration <= _EARLY_UNTIL) & (iteration & 1 == 0)
    all_are_due = is_early_turn | (trial.imbalance < _NEAR_ROOT) | (iteration % _LONGEST_WAIT == 0)
    is_holder = is_kind(equipment, Kind.PRV, Kind.PSV)
    is_due = all_are_due | (is_holder & (iteration <= _HOLDERS_AT_ONCE_UNTIL))

    # Away from a root a tangent overstates the lift, so a pump that still delivers is not shut yet.
    has_shutoff_head = is_kind(equipment, Kind.LAW_PUMP, Kind.CURVE_PUMP)
    still_delivers = has_shutoff_head & (wanted == SHUT) & (trial.flow > 0)
    waits_for_root = still_delivers | (wanted == STARVED) | (wanted == OVERDRAWN)
    return is_due & (at_root | ~waits_for_root)
