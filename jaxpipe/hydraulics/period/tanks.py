"""Tanks over time. A volume is in m3 above the tank's minimum level, and an inflow in m3/s."""

import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics.equipment import Barred, TankEnds
from jaxpipe.hydraulics.period.broken_lines import BrokenLines, value_on
from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.network.units import CFS, FOOT

TRUE_FLOW = FOOT**3 / CFS  # cubic metres in a second of unit flow, since EPANET rounds its factor
LEAST_INFLOW = 1e-6 * FOOT**3  # m3/s; as in EPANET, a tank with no more stands still


@pytree
class Tanks:
    """The tanks' shapes. Each array is (tanks, 1)."""

    floor: Array  # m above the datum
    min_level: Array
    max_level: Array
    capacity: Array  # m3
    overflows: Array
    first_volume: Array  # m3
    level: BrokenLines  # against volume
    ends: TankEnds  # of the equipment


def level_of(tanks: Tanks, volume: Array) -> Array:
    """Return the levels (tanks, lanes). That of a full tank is its maximum, with no rounding."""
    level = jnp.where(volume >= tanks.capacity, tanks.max_level, value_on(tanks.level, volume))
    return jnp.where(volume <= 0, jnp.minimum(level, tanks.min_level), level)


def barred_at(tanks: Tanks, volume: Array) -> Barred:
    """Mark the directions (equipment, lanes) that full and empty tanks bar."""
    and_no_tank = ((0, 1), (0, 0))
    return tanks.ends.barred(
        is_full=jnp.pad((volume >= tanks.capacity) & ~tanks.overflows, and_no_tank),
        is_empty=jnp.pad(volume <= 0, and_no_tank),
    )


def seconds_to_reach(target: Array, volume: Array, inflow: Array) -> Array:
    """Return the whole seconds (rows, lanes) until volumes reach a target; infinite if never.

    As in EPANET, less than half a second counts as never.
    """
    seconds = jnp.floor((target - volume) / inflow + 0.5)
    return jnp.where((abs(inflow) > LEAST_INFLOW) & (seconds > 0), seconds, jnp.inf)


def seconds_to_a_limit(tanks: Tanks, volume: Array, inflow: Array) -> Array:
    """Return the whole seconds (tanks, lanes) until each tank is full or empty."""
    return seconds_to_reach(jnp.where(inflow > 0, tanks.capacity, 0), volume, inflow)


def fill(tanks: Tanks, volume: Array, inflow: Array, seconds: Array) -> Array:
    """Return the volumes (tanks, lanes) after so many seconds (lanes,).

    A tank within a second of full is full. EPANET's test for empty has the opposite sign, so a
    tank may keep a sliver and then supply a whole step from it. That is copied, to agree with it.
    """
    moved = volume + inflow * seconds
    moved = jnp.where(moved - inflow <= 0, 0, moved)
    moved = jnp.where(volume + inflow * (seconds + 1) >= tanks.capacity, tanks.capacity, moved)
    return jnp.where((abs(inflow) > LEAST_INFLOW) & (seconds > 0), moved, volume)
