"""Scores designs case by case, and drops each as soon as it has failed."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.model import Model
from jaxpipe.evaluation.scoring import discrete_tile, over_cases, over_tiles, worst_margins

_State = tuple[Array, Array, Array, Array]  # the designs still in, their number, slack and deficit


def screen(
    model: Model, designs: Array, count: Array, order: Array, drop_above: Array
) -> tuple[Array, Array, Array]:
    """Take the first `count` designs through the groups of cases in `order`, while their deficit allows.

    Returns each design's slack and deficit, which are -inf and inf if it was dropped before the last
    group, and how many designs each group dropped.
    """
    size = len(designs)
    lane = jnp.arange(size, dtype=jnp.int32)

    def through(state: _State, group: Array) -> tuple[_State, Array]:
        alive, count, slack, deficit = state
        cases = jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, group), model.cases)
        part = replace(model, cases=cases, case_count=model.cases_per_tile)
        summarise = partial(worst_margins, model.system.backend)
        rows = designs.at[alive].get(mode="clip")
        margins = over_tiles(
            part, lambda tile: over_cases(part, discrete_tile(part, tile.T), summarise), rows, count
        )
        # The last group is filled up with copies of the last case.
        real = group * model.cases_per_tile + jnp.arange(model.cases_per_tile) < model.case_count
        slack = jnp.minimum(slack, margins.slack.min(1))
        deficit += jnp.where(real, margins.deficit, 0).sum(1)
        stays = (lane < count) & (deficit <= drop_above)
        places = jnp.where(stays, jnp.cumsum(stays, dtype=jnp.int32) - 1, size)
        packed = jnp.full(size, size, jnp.int32).at[places].set(lane, mode="drop")
        alive, slack, deficit = (
            rows.at[packed].get(mode="fill", fill_value=size) for rows in (alive, slack, deficit)
        )
        left = stays.sum(dtype=jnp.int32)
        return (alive, left, slack, deficit), count - left

    blank = jnp.full(size, jnp.inf, model.pipes.looped.speed.dtype)
    (alive, _, slack, deficit), dropped = lax.scan(
        through, (lane, count, blank, jnp.zeros_like(blank)), order
    )
    return (
        (-blank).at[alive].set(slack, mode="drop"),
        blank.at[alive].set(deficit, mode="drop"),
        dropped,
    )
