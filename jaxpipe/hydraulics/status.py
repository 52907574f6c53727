"""EPANET's rules for when a link opens, closes or regulates, for every lane at once.

These say which status a link should have. `switching` says when it may change to it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics import fastmath
from jaxpipe.hydraulics.equipment import (
    PUMPS,
    Barred,
    Equipment,
    Kind,
    LinkStatus,
    Settings,
    has_kind,
    is_kind,
)
from jaxpipe.hydraulics.pipes import CLOSED_SLOPE
from jaxpipe.hydraulics.sparse.tables import take

# As plain integers, which take the type of the array that they meet.
CLOSED = int(LinkStatus.CLOSED)
STARVED = int(LinkStatus.STARVED)
STALLED = int(LinkStatus.STALLED)
SHUT = int(LinkStatus.SHUT)
OPEN = int(LinkStatus.OPEN)
ACTIVE = int(LinkStatus.ACTIVE)
STUCK = int(LinkStatus.STUCK)
OVERDRAWN = int(LinkStatus.OVERDRAWN)

NO_CONTROL = -1

_RESTARTING_FLOW = 1e-6  # m3/s through a closed link; only a demand behind it draws this much
_STALLING_SLOPE = 0.75 * CLOSED_SLOPE  # a pump's law is this steep only against a closed link
_RECOVERING = 1.1  # a step that multiplies such a pump's flow by more has only overshot
_ROUNDING_FLOW = 1e-14  # m3/s; a tank's rule has no tolerance, but must not switch on rounding


class _Readings(NamedTuple):
    """What the valves' rules look at. Each array is (equipment, lanes)."""

    status: Array
    flow: Array
    reverses: Array  # the flow runs backwards, by more than the tolerance
    start_head: Array
    end_head: Array
    drop: Array  # from the start to the end
    open_loss: Array  # what the valve would lose at this flow if it were fully open
    target: Array  # the head or the flow that it is set to hold
    tolerance: float  # m


def next_status(
    equipment: Equipment,
    settings: Settings,
    barred: Barred,
    status: Array,
    *,
    flow: Array,
    anchor: Array,
    head: Array,
) -> Array:
    """Return the status (equipment, lanes) that these flows and heads (nodes, lanes) call for."""
    start_head = take(head, equipment.start_node)
    end_head = take(head, equipment.end_node)
    drop = start_head - end_head
    reverses = flow < -equipment.flow_tolerance
    open_loss = settings.resistance * flow**2

    is_stalled = restarts = jnp.zeros((), bool)
    if has_kind(equipment, Kind.POWER_PUMP):
        is_stalled, restarts = _stalling(equipment, settings, status, flow=flow, anchor=anchor)

    # A link is shut only while the cause lasts, so it is judged afresh from its own setting.
    status = jnp.where((status == SHUT) | restarts, settings.status, status)
    readings = _Readings(
        status=status,
        flow=flow,
        reverses=reverses,
        start_head=start_head,
        end_head=end_head,
        drop=drop,
        open_loss=open_loss,
        target=settings.target,
        tolerance=equipment.head_tolerance,
    )
    by_kind = {
        Kind.PRV: _reducing_valve,
        Kind.PSV: _sustaining_valve,
        Kind.FCV: _flow_control_valve,
        Kind.CHECK: _check_valve,
    }
    for kind, rules in by_kind.items():
        if has_kind(equipment, kind):
            applies = settings.regulates & is_kind(equipment, kind)
            status = jnp.where(applies, rules(readings), status)

    is_pump = is_kind(equipment, *PUMPS)
    lifts_too_high = -drop > settings.target + equipment.head_tolerance
    cannot_lift = lifts_too_high | is_stalled
    is_barred = barred_by_tank(equipment, barred, flow)
    must_shut = (status > SHUT) & (is_barred | (is_pump & cannot_lift))
    return jnp.where(must_shut, SHUT, status)


def _stalling(
    equipment: Equipment, settings: Settings, status: Array, *, flow: Array, anchor: Array
) -> tuple[Array, Array]:
    """Mark the pumps of constant power that are stalled, and those STALLED that are to restart.

    Such a pump stalls only once it is pushing against a closed link, and not on a passing reversal.
    """
    is_power_pump = is_kind(equipment, Kind.POWER_PUMP)
    is_steep = -settings.resistance / anchor**2 > _STALLING_SLOPE
    stalls = is_power_pump & is_steep & (flow < _RECOVERING * anchor)
    stays_stalled = is_power_pump & (flow < _RESTARTING_FLOW)

    # As in EPANET, one that stalled earlier is not restarted by another in series. That stalls too.
    another_stalls = (stalls & (status > SHUT)).any(axis=0)
    restarts = (status == STALLED) & ~stays_stalled & ~another_stalls
    return jnp.where(status == SHUT, stays_stalled, stalls) & ~restarts, restarts


def _first_that_holds(*rules: tuple[Array, int], otherwise: Array) -> Array:
    """Return, for each link and lane, the status of the first rule whose condition holds."""
    status = otherwise
    for holds, its_status in reversed(rules):
        status = jnp.where(holds, its_status, status)
    return status


def _reducing_valve(valve: _Readings) -> Array:
    """Apply the rules of a PRV, which keeps the head at its end down to its target."""
    is_closed = valve.status == CLOSED
    is_open = valve.status == OPEN
    is_active = valve.status == ACTIVE
    low = valve.target - valve.tolerance
    high = valve.target + valve.tolerance
    return _first_that_holds(
        (~is_closed & valve.reverses, CLOSED),
        (is_active & (valve.start_head - valve.open_loss < low), OPEN),
        (is_open & (valve.end_head >= high), ACTIVE),
        (is_closed & (valve.start_head >= high) & (valve.end_head < low), ACTIVE),
        (is_closed & (valve.start_head < low) & (valve.drop > valve.tolerance), OPEN),
        otherwise=valve.status,
    )


def _sustaining_valve(valve: _Readings) -> Array:
    """Apply the rules of a PSV, which keeps the head at its start up to its target."""
    is_closed = valve.status == CLOSED
    is_open = valve.status == OPEN
    is_active = valve.status == ACTIVE
    low = valve.target - valve.tolerance
    high = valve.target + valve.tolerance
    is_starved = valve.status == STARVED
    is_pushed_forward = valve.drop > valve.tolerance
    return _first_that_holds(
        ((valve.status > SHUT) & valve.reverses, CLOSED),
        ((valve.status == STUCK) & (valve.start_head < low), STARVED),
        (is_starved & (valve.flow > _RESTARTING_FLOW), OVERDRAWN),
        (is_starved & (valve.start_head >= high) & is_pushed_forward, ACTIVE),
        ((valve.status == OVERDRAWN) & (valve.start_head >= high), OPEN),
        (is_active & (valve.end_head + valve.open_loss > high), OPEN),
        (is_open & (valve.start_head < low), ACTIVE),
        (is_closed & (valve.end_head > high) & is_pushed_forward, OPEN),
        (is_closed & (valve.start_head >= high) & is_pushed_forward, ACTIVE),
        otherwise=valve.status,
    )


def _flow_control_valve(valve: _Readings) -> Array:
    """Apply the rules of an FCV, which keeps its flow down to its target."""
    return _first_that_holds(
        ((valve.drop < -valve.tolerance) | valve.reverses, OPEN),
        ((valve.status == OPEN) & (valve.flow >= valve.target), ACTIVE),
        ((valve.status == ACTIVE) & (valve.drop < valve.open_loss), OPEN),
        otherwise=valve.status,
    )


def _check_valve(valve: _Readings) -> Array:
    """Apply the rules of a check valve, which passes only forward flow."""
    return _first_that_holds(
        ((valve.drop < -valve.tolerance) | valve.reverses, CLOSED),
        (valve.drop > valve.tolerance, OPEN),
        otherwise=valve.status,
    )


def barred_by_tank(equipment: Equipment, barred: Barred, flow: Array) -> Array:
    """Mark the links that would fill a full tank or drain an empty one.

    A pump is taken to run forwards, whatever its flow.
    """
    is_pump = is_kind(equipment, *PUMPS)
    barred_forwards = barred.forward & (is_pump | (flow > _ROUNDING_FLOW))
    barred_backwards = barred.reverse & ~is_pump & (flow < -_ROUNDING_FLOW)
    return barred_forwards | barred_backwards


def last_control(equipment: Equipment, earlier: Array, head: Array, locked: Array) -> Array:
    """Return the number of the pressure control (equipment, lanes) that each link is to obey.

    That is the last of its controls to fire at these heads. A control's action stays, so a link on
    which none fires keeps its `earlier` one. So does a link that is `locked` out of service.
    """
    controls = equipment.controls
    if controls is None:
        return earlier
    past_threshold = controls.side * (take(head, controls.node[:, 0]) - controls.head)
    fires = past_threshold >= -equipment.head_tolerance
    last = last_to_fire(fires, controls.link[:, 0], links=len(earlier))
    return jnp.where((last == NO_CONTROL) | locked, earlier, last)


def last_to_fire(fires: Array, link: Array, *, links: int) -> Array:
    """Return, for each link (links, lanes), the number of the last of its controls that fires.

    `fires` is (controls, lanes), and `link` (controls,) says what each acts on. Where none fires,
    the number is NO_CONTROL.
    """
    number = jnp.arange(len(fires), dtype=jnp.int32)[:, None]
    none = jnp.full((links, fires.shape[1]), NO_CONTROL, jnp.int32)
    return none.at[link].max(jnp.where(fires, number, NO_CONTROL))


def settings_under(equipment: Equipment, own: Settings, control: Array) -> Settings:
    """Return the settings that each link's `control` gives it, or its `own` if it obeys none."""
    if equipment.controls is None:
        return _with_own_pumps(equipment, own)

    def choose(by_control: Array, own_value: Array) -> Array:
        return jnp.where(control == NO_CONTROL, own_value, by_control[control, 0])

    return _with_own_pumps(equipment, jax.tree.map(choose, equipment.controls.settings, own))


def _with_own_pumps(equipment: Equipment, settings: Settings) -> Settings:
    """Give the settings each lane's own pumps, if it has them, scaled by the affinity laws."""
    full = equipment.at_full_speed
    if full is None:
        return settings
    is_pump = is_kind(equipment, *PUMPS)
    speed = settings.speed
    per_resistance = jnp.exp((2 - equipment.exponent) * fastmath.log(speed))
    return settings._replace(
        target=jnp.where(is_pump, full.target * speed**2, settings.target),
        offset=jnp.where(is_pump, full.offset * speed**2, settings.offset),
        resistance=jnp.where(is_pump, full.resistance * per_resistance, settings.resistance),
    )
