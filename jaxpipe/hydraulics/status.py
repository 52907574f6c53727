"""EPANET's rules for when a link opens, closes or regulates, for every lane at once."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics.equipment import PUMPS, Equipment, Kind, LinkStatus, Settings, is_kind
from jaxpipe.hydraulics.pipes import CLOSED_SLOPE
from jaxpipe.hydraulics.tables import take

CLOSED, STARVED, SHUT, OPEN, ACTIVE, STUCK = map(int, LinkStatus)
NO_CONTROL = -1

_RESTARTING_FLOW = 1e-6  # m3/s through a stalled pump; only a demand behind it draws this much
_ROUNDING_FLOW = 1e-14  # m3/s; a tank's rule has no tolerance, but must not switch on rounding


def _first(default: Array, *rules: tuple[Array, int]) -> Array:
    for holds, status in reversed(rules):
        default = jnp.where(holds, status, default)
    return default


def next_status(
    equipment: Equipment, settings: Settings, status: Array, flow: Array, anchor: Array, head: Array
) -> Array:
    """The status (devices, lanes) that these flows and heads (nodes, lanes) call for."""
    start, end = take(head, equipment.start_node), take(head, equipment.end_node)
    drop, slack, target = start - end, equipment.head_tolerance, settings.target
    reverses = flow < -equipment.flow_tolerance
    open_loss = settings.resistance * flow**2
    # Constant power stalls only once it is pushing against closed links, and not on a passing reversal.
    stalled = jnp.where(
        status == SHUT,
        flow < _RESTARTING_FLOW,
        -settings.resistance / anchor**2 > CLOSED_SLOPE / 10,
    )
    status = jnp.where(status == SHUT, settings.status, status)
    closed, opened, active = status == CLOSED, status == OPEN, status == ACTIVE

    reducing = _first(
        status,
        (~closed & reverses, CLOSED),
        (active & (start - open_loss < target - slack), OPEN),
        (opened & (end >= target + slack), ACTIVE),
        (closed & (start >= target + slack) & (end < target - slack), ACTIVE),
        (closed & (start < target - slack) & (drop > slack), OPEN),
    )
    sustaining = _first(
        status,
        ((status > SHUT) & reverses, CLOSED),
        ((status == STUCK) & (start < target - slack), STARVED),
        (active & (end + open_loss > target + slack), OPEN),
        (opened & (start < target - slack), ACTIVE),
        (closed & (end > target + slack) & (drop > slack), OPEN),
        (closed & (start >= target + slack) & (drop > slack), ACTIVE),
    )
    limiting = _first(
        status,
        ((drop < -slack) | reverses, OPEN),
        (opened & (flow >= target), ACTIVE),
        (active & (drop < open_loss), OPEN),
    )
    checking = _first(status, ((drop < -slack) | reverses, CLOSED), (drop > slack, OPEN))
    for kind, ruled in (
        (Kind.PRV, reducing),
        (Kind.PSV, sustaining),
        (Kind.FCV, limiting),
        (Kind.CHECK, checking),
    ):
        status = jnp.where(settings.regulates & is_kind(equipment, kind), ruled, status)

    pump = is_kind(equipment, *PUMPS)
    cannot_lift = (-drop > target + slack) | (is_kind(equipment, Kind.POWER_PUMP) & stalled)
    barred = (equipment.no_forward & (pump | (flow > _ROUNDING_FLOW))) | (
        equipment.no_reverse & ~pump & (flow < -_ROUNDING_FLOW)
    )
    return jnp.where((status > SHUT) & (barred | (pump & cannot_lift)), SHUT, status)


def last_control(equipment: Equipment, earlier: Array, head: Array, locked: Array) -> Array:
    """The number of the pressure control that each device (devices, lanes) obeys. Its action stays."""
    controls = equipment.controls
    if controls is None:
        return earlier
    fires = (
        controls.side * (take(head, controls.node[:, 0]) - controls.head)
        >= -equipment.head_tolerance
    )
    number = jnp.where(fires, jnp.arange(len(fires), dtype=earlier.dtype)[:, None], NO_CONTROL)
    last = jnp.full_like(earlier, NO_CONTROL).at[controls.device[:, 0]].max(number)
    return jnp.where((last == NO_CONTROL) | locked, earlier, last)


def settings_under(equipment: Equipment, own: Settings, control: Array) -> Settings:
    if equipment.controls is None:
        return own
    return jax.tree.map(
        lambda set_by_control, value: jnp.where(
            control == NO_CONTROL, value, set_by_control[control, 0]
        ),
        equipment.controls.settings,
        own,
    )
