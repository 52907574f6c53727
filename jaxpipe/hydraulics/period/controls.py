"""Simple controls on a time or a tank's level. Those on a pressure act within a solve."""

import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics.period.modes import Modes, Operation, operate, pick
from jaxpipe.hydraulics.period.tanks import seconds_to_reach
from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.sparse.tables import take
from jaxpipe.hydraulics.status import CLOSED, NO_CONTROL, SHUT, last_to_fire
from jaxpipe.reading.clock import DAY


@pytree
class Controls:
    """The controls, in the file's order. Each array is (controls, 1) unless it says otherwise."""

    link: Array  # (controls,) its place among the equipment
    mode: Array  # (controls,) that it gives the link
    is_timed: Array
    is_daily: Array
    time: Array  # s from the start to its time, or to the first of its clock times
    tank: Array  # (controls,) past the last tank for a reservoir, on which a control always fires
    volume: Array  # m3 at its level
    side: Array  # +1 fires at or above that volume, and -1 at or below


def seconds_to_controls(
    controls: Controls, modes: Modes, now: Operation, *, time: Array, volume: Array, inflow: Array
) -> Array:
    """Return the seconds (controls, lanes) until each would change its link; infinite if never."""
    its_inflow = _of_its_tank(controls, inflow)
    to_level = seconds_to_reach(controls.volume, _of_its_tank(controls, volume), its_inflow)
    to_level = jnp.where(controls.side * its_inflow > 0, to_level, jnp.inf)
    to_time = _seconds_to_time(controls, time)
    seconds = jnp.where(controls.is_timed, jnp.where(to_time > 0, to_time, jnp.inf), to_level)

    its_mode = controls.mode[:, None]
    setting_now = pick(modes.setting, take(now.mode, controls.link))
    changes_setting = setting_now != pick(modes.setting, its_mode)
    changes_status = take(now.status, controls.link) != pick(modes.settings.status, its_mode)
    return jnp.where(changes_setting | changes_status, seconds, jnp.inf)


def apply_controls(
    controls: Controls,
    modes: Modes,
    before: Operation,
    *,
    time: Array,
    volume: Array,
    inflow: Array,
    locked: Array,
) -> Operation:
    """Let the last control that fires on each link act on it, unless the link is `locked`."""
    # A second's inflow makes up for the rounding of the step that led here.
    past_level = controls.side * (_of_its_tank(controls, volume) - controls.volume)
    is_at_level = past_level >= -abs(_of_its_tank(controls, inflow))
    fires = jnp.where(controls.is_timed, _seconds_to_time(controls, time) == 0, is_at_level)

    last = last_to_fire(fires, controls.link, links=len(before.mode))
    mode = pick(controls.mode, last)
    # To EPANET a pipe that a tank has shut is closed already, and so it opens again by itself.
    is_closed_already = (before.status <= SHUT) & (pick(modes.settings.status, mode) == CLOSED)
    keeps_setting = pick(modes.setting, mode) == pick(modes.setting, before.mode)
    acts = (last != NO_CONTROL) & ~locked & ~(is_closed_already & keeps_setting)
    return operate(modes, before, mode, acts=acts)


def _of_its_tank(controls: Controls, of_tanks: Array) -> Array:
    """Give each control (controls, lanes) its tank's value, or zero if it has no tank."""
    return take(jnp.pad(of_tanks, ((0, 1), (0, 0))), controls.tank)


def _seconds_to_time(controls: Controls, time: Array) -> Array:
    seconds = controls.time - time
    # The time of day is the same for every control, so this takes only one remainder a lane.
    today = controls.time - time % DAY
    return jnp.where(controls.is_daily, jnp.where(today < 0, today + DAY, today), seconds)
