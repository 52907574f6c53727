"""What a one-rung move would do to telescoping, if no flow changed its direction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpipe.evaluation.kernels.extras import STILL, Links, arms_of, excess
from jaxpipe.evaluation.prepared.extras import CaseExtras, Meetings
from jaxpipe.hydraulics.sparse.tables import take


class Neighbours(NamedTuple):
    """The bores that each pipe must go with, as (pipes, lanes). Each is 0 where there is none."""

    own: Array
    feeder: Array  # the widest at its upstream end
    other_feeder: Array  # the widest but itself at its downstream end
    fed: Array  # the widest under decision that leaves its downstream end


def find_neighbours(meetings: Meetings, cases: CaseExtras, links: Links) -> Neighbours:
    """Find them in a solve. Pipes that change together are no neighbours."""
    arms = arms_of(meetings, links)
    widest = second = fed = jnp.zeros_like(arms[0].bore)
    for arm in arms:
        feeding = jnp.where(arm.inflow > STILL, arm.bore, 0)
        second = jnp.maximum(second, jnp.minimum(widest, feeding))
        widest = jnp.maximum(widest, feeding)
        fed = jnp.maximum(fed, jnp.where(arm.is_ruled & (arm.inflow < -STILL), arm.bore, 0))

    applies = cases.is_ruling & ~cases.is_well & ~meetings.is_within_group
    starts, ends = meetings.ends
    flow, own = links.flow[: len(starts)], links.bore[: len(starts)]

    def at_end(values: Array, *, towards: Array) -> Array:
        """The values at the end that water moving this way comes to. A source has zeros."""
        values = jnp.pad(jnp.where(applies, values, 0), ((0, 1), (0, 0)))
        found = jnp.where(towards > 0, take(values, ends), take(values, starts))
        return jnp.where(abs(towards) > STILL, found, 0)

    widest_below = at_end(widest, towards=flow)
    return Neighbours(
        own=own,
        feeder=at_end(widest, towards=-flow),
        other_feeder=jnp.where(own < widest_below, widest_below, at_end(second, towards=flow)),
        fed=at_end(fed, towards=flow),
    )


def added_excess(neighbours: Neighbours, bore: Array) -> Array:
    """The metres of violation (pipes, lanes) that giving each pipe alone this bore would add."""

    def at_both_ends(own: Array) -> Array:
        below = excess(neighbours.fed, jnp.maximum(own, neighbours.other_feeder))
        return excess(own, neighbours.feeder) + below

    return at_both_ends(bore) - at_both_ends(neighbours.own)
