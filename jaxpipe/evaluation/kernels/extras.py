"""The margins of the rules of practice, of pressure ratings and of sustaining valves. All traced.

A margin is infinite where its rule surely holds, since equal bores or a full count of sizes are no
reason to look again in float64.
"""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.kernels.margins import METRES_PER_RATIO
from jaxpipe.evaluation.prepared.extras import CaseExtras, Extras, Meetings
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.hydraulics.non_pipes import current_settings
from jaxpipe.hydraulics.sparse.tables import take, take_distinct
from jaxpipe.hydraulics.status import OVERDRAWN
from jaxpipe.hydraulics.system import Loads, Solution

STILL = 1e-6  # m3/s; a pipe that carries less has no upstream end, and feeds nothing
SAME_BORE = 1e-6  # relative
_DOUBTFUL_SHARE = 1e-4  # of the largest flow; the fast model may have a smaller one's sign wrong


class Links(NamedTuple):
    """The pipes, the equipment and then no link, as (links + 1, lanes)."""

    flow: Array
    bore: Array  # 0 if it is closed, and infinite for a pump or a valve

    @classmethod
    def of(cls, model: Model, solution: Solution, *, flow: Array, bore: Array) -> "Links":
        """Add the equipment to the pipes' flows and bores (pipes, lanes)."""
        count = model.system.equipment_count
        if solution.non_pipes:
            flow = jnp.concatenate([flow, solution.non_pipes.flow[:count].astype(flow.dtype)])
        flow = jnp.pad(flow, ((0, 1), (0, 0)))
        of_equipment = jnp.where(abs(flow[len(bore) :]) > STILL, jnp.inf, 0).astype(bore.dtype)
        return cls(lax.stop_gradient(flow), bore=jnp.concatenate([bore, of_equipment]))


class Arms(NamedTuple):
    """One link at each junction, as (junctions, lanes)."""

    inflow: Array
    bore: Array
    is_ruled: Array


def arms_of(meetings: Meetings, links: Links) -> list[Arms]:
    """The first link at every junction, then the second, and so on."""
    return [
        Arms(
            inflow=inward.astype(links.flow.dtype) * take(links.flow, rows),
            bore=take(links.bore, rows),
            is_ruled=take(meetings.is_ruled, rows),
        )
        for rows, inward in zip(meetings.links, meetings.inward, strict=True)
    ]


def excess(bore: Array, feeder: Array) -> Array:
    """In metres of violation, by how much a bore is over its feeder's, if it has one."""
    ratio = bore / jnp.where(feeder > 0, feeder, jnp.inf)
    return jnp.where(ratio > 1 + SAME_BORE, METRES_PER_RATIO * (ratio - 1), 0)


def _widening(
    arms: list[Arms], *, feeds_above: Array | float, leaves_above: Array | float
) -> Array:
    """The excess (junctions, lanes) of the pipes that leave each junction."""
    feeder = reduce(jnp.maximum, [jnp.where(arm.inflow > feeds_above, arm.bore, 0) for arm in arms])
    leaving = [jnp.where(arm.is_ruled & (-arm.inflow > leaves_above), arm.bore, 0) for arm in arms]
    return reduce(jnp.add, [excess(bore, feeder) for bore in leaving])


def telescoping_margin(model: Model, cases: CaseExtras, links: Links) -> Array:
    """The margin (junctions, lanes). In the fast model it is zero where only float64 can tell."""
    assert model.extras.telescoping
    arms = arms_of(model.extras.telescoping, links)
    applies = cases.is_ruling & ~cases.is_well
    if model.system.exact:
        surely = perhaps = _widening(arms, feeds_above=STILL, leaves_above=STILL)
    else:
        doubt = _DOUBTFUL_SHARE * abs(links.flow).max(axis=0) + STILL
        surely = _widening(arms, feeds_above=-doubt, leaves_above=doubt)
        perhaps = _widening(arms, feeds_above=doubt, leaves_above=-doubt)
    return jnp.where(applies & (surely + perhaps > 0), -surely, jnp.inf)


def sizes_margin(model: Model, cases: CaseExtras, bits: Array) -> Array:
    """The margin (1, lanes), from each variable's `bits`. A size too many counts as a metre."""
    by_word = bits.reshape(-1, len(model.costs), bits.shape[1])
    bought = lax.population_count(lax.reduce_or(by_word, axes=[1])).sum(axis=0, dtype=jnp.int32)
    spare = (model.extras.max_sizes - bought).astype(model.dtype)
    return jnp.where(cases.is_ruling & (spare < 0), spare, jnp.inf)


def rating_margin(extras: Extras, ceilings: Array, head: Array, supplied: Array | None) -> Array:
    """The margin (ends of rated pipes, lanes), given the highest head that each may have."""
    margin = ceilings - take(head, extras.rated_junctions)
    if supplied is None:
        return margin
    return jnp.where(take(supplied, extras.rated_junctions), margin, jnp.inf)


def valve_margin(model: Model, loads: Loads, solution: Solution) -> Array:
    """The margin (PSVs, lanes) of those that stand open below their setting."""
    extras = model.extras
    assert solution.non_pipes and solution.non_pipes.switches
    switches = solution.non_pipes.switches
    target = take(current_settings(model.system, loads, switches).target, extras.sustaining_valves)
    margin = take_distinct(solution.head, extras.sustained_junctions) - target.astype(
        solution.head.dtype
    )
    return jnp.where(take(switches.status, extras.sustaining_valves) == OVERDRAWN, margin, jnp.inf)


def margin_rows(model: Model, chosen: dict[str, Array]) -> Iterator[tuple[str, int]]:
    """The name of each margin that a solve will have, and its number of rows."""
    extras = model.extras
    if "telescoping" in chosen:
        yield "telescoping", model.system.junctions
    if "max_sizes" in chosen:
        yield "max_sizes", 1
    if "rated_junctions" in chosen:
        yield "pressure_rating", len(extras.rated_junctions)
    if extras.sustaining_valves is not None:
        yield "valve_setting", len(extras.sustaining_valves)
