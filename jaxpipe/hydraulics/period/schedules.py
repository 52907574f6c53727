"""Pumps on a daily schedule that differs from lane to lane.

Each acts as a control on the clock at every change of speed would.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.hydraulics.period.modes import NO_MODE, Modes, Operation, operate
from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.sparse.tables import take
from jaxpipe.reading.clock import DAY


@pytree
class Schedules:
    """The day is cut into equal steps, counted from the start of the run."""

    step: Array  # () s
    row: Array  # (equipment,) its place among the scheduled pumps; past the last if it has none
    mode: Array  # (steps, scheduled pumps, lanes)
    next_change: Array  # (steps, scheduled pumps, lanes) the step in which its speed next changes

    @classmethod
    def of(cls, mode: Array, *, row: Array, step: Array) -> "Schedules":
        steps = len(mode)
        following = jnp.arange(1, steps + 1, dtype=jnp.int32)[:, None, None]
        ends_in_change = mode != jnp.roll(mode, -1, axis=0)
        # Past the day's last change, the next is the first of the next day.
        changes = jnp.where(ends_in_change, following, 2 * steps)
        next_change = jnp.minimum(lax.cummin(changes, reverse=True), steps + changes.min(axis=0))
        return cls(step=step, row=row, mode=mode, next_change=next_change)


def scheduled_modes(schedules: Schedules, time: Array) -> Array:
    """Return the mode (equipment, lanes) at each lane's time; NO_MODE for a link with none."""
    return _at(schedules, schedules.mode, time, otherwise=NO_MODE)


def seconds_to_a_change(schedules: Schedules, time: Array, *, locked: Array) -> Array:
    """Return the seconds (lanes,) until an unlocked pump changes speed; over a day if none."""
    never = 2 * len(schedules.mode)
    change = jnp.where(locked, never, _at(schedules, schedules.next_change, time, otherwise=never))
    return change.min(axis=0) * schedules.step - time % DAY


def _at(schedules: Schedules, by_step: Array, time: Array, *, otherwise: int) -> Array:
    """Read values (steps, scheduled pumps, lanes) at each lane's time, for all the equipment."""
    step = time % DAY // schedules.step
    (values,) = jnp.take_along_axis(by_step, step[None, None], axis=0, mode="clip")
    return take(jnp.pad(values, ((0, 1), (0, 0)), constant_values=otherwise), schedules.row)


def follow_schedules(
    schedules: Schedules, modes: Modes, before: Operation, *, time: Array, locked: Array
) -> Operation:
    """Give each scheduled pump its speed for this time, unless it is `locked`."""
    mode = scheduled_modes(schedules, time)
    return operate(modes, before, mode, acts=(mode != NO_MODE) & (mode != before.mode) & ~locked)
