"""What the pumps draw, what that costs, and how often they start."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics import fastmath
from jaxpipe.hydraulics.period.broken_lines import BrokenLines, value_on
from jaxpipe.hydraulics.period.patterns import Patterns, values_in
from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.sparse.tables import take
from jaxpipe.hydraulics.status import SHUT
from jaxpipe.hydraulics.system import NonPipes
from jaxpipe.reading.clock import HOUR

_LEAST_EFFICIENCY = 1  # percent
_SPEED_EXPONENT = -0.1  # of a pump's speed, in what its curve's efficiency lacks of 100%


@pytree
class Pumps:
    """The pumps' efficiencies and tariffs."""

    place: Array  # (pumps,) among the equipment
    efficiency: BrokenLines  # percent, against the flow at full speed
    has_curve: Array  # (pumps, 1) if not, the efficiency is the same at any speed
    price: Patterns  # per kWh, with a row for each pump
    kilowatts: Array  # () that 1 m3/s gains in rising 1 m


class Usage(NamedTuple):
    """The pumps' work so far. Each array is (pumps, lanes) unless it says otherwise."""

    energy: Array  # kWh
    cost: Array
    peak_power: Array  # (lanes,) kW of all together
    later_starts: Array  # after time 0
    ran_first: Array  # in the first step
    ran_last: Array  # in the latest step

    @classmethod
    def none(cls, pumps: int, lanes: int) -> "Usage":
        zeros = jnp.zeros((pumps, lanes))
        never = jnp.zeros((pumps, lanes), bool)
        return cls(
            energy=zeros,
            cost=zeros,
            peak_power=jnp.zeros(lanes),
            later_starts=jnp.zeros((pumps, lanes), jnp.int32),
            ran_first=never,
            ran_last=never,
        )

    @property
    def starts(self) -> Array:
        """Each pump's starts, with the run taken as a cycle."""
        return self.later_starts + (self.ran_first & ~self.ran_last)


def add_step(
    pumps: Pumps,
    usage: Usage,
    solved: NonPipes,
    *,
    speed: Array,
    time: Array,
    seconds: Array,
    pattern_period: Array,
) -> Usage:
    """Charge the power of a solve for the whole step that follows it.

    `speed` is (equipment, lanes). A lane whose step has no `seconds` stays as it is.
    """
    assert solved.switches
    is_running = take(solved.switches.status, pumps.place) > SHUT
    has_step = seconds > 0
    power = jnp.where(is_running & has_step, _power(pumps, solved, speed), 0)
    energy = power * seconds / HOUR
    is_first = has_step & (time == 0)
    starts = is_running & ~usage.ran_last & has_step & ~is_first
    return Usage(
        energy=usage.energy + energy,
        cost=usage.cost + energy * values_in(pumps.price, pattern_period),
        peak_power=jnp.maximum(usage.peak_power, power.sum(axis=0)),
        later_starts=usage.later_starts + starts,
        ran_first=jnp.where(is_first, is_running, usage.ran_first),
        ran_last=jnp.where(has_step, is_running, usage.ran_last),
    )


def _power(pumps: Pumps, solved: NonPipes, speed: Array) -> Array:
    """Return the kilowatts (pumps, lanes) that the pumps draw if they are running."""
    flow = abs(take(solved.flow, pumps.place))
    lift = abs(take(solved.loss, pumps.place))
    own_speed = take(speed, pumps.place)
    at_full_speed = value_on(pumps.efficiency, flow / own_speed)
    slowed = 100 - (100 - at_full_speed) * jnp.exp(_SPEED_EXPONENT * fastmath.log(own_speed))
    percent = jnp.clip(jnp.where(pumps.has_curve, slowed, at_full_speed), _LEAST_EFFICIENCY, 100)
    return pumps.kilowatts * flow * lift * 100 / percent
