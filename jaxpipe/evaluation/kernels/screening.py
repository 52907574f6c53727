"""Scoring designs one group of load cases after another, and dropping each once it has failed."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.kernels.option_lookup import discrete_tile
from jaxpipe.evaluation.kernels.scoring import (
    Margins,
    as_far_as_run,
    has_no_verdict,
    worst_margins,
)
from jaxpipe.evaluation.kernels.solving import over_cases
from jaxpipe.evaluation.kernels.tiling import over_tiles
from jaxpipe.evaluation.prepared.model import Model


class Screened(NamedTuple):
    """What screening found of a batch of designs."""

    slack: Array  # (designs,) m in the tightest case; -inf for a design that was dropped
    deficit: Array  # (designs,) m, summed over the cases; inf for a design that was dropped
    dropped: Array  # (groups,) how many designs each group dropped, in the order of screening
    energy_cost: Array  # (designs,) as far as each was run; 0 if energy does not count


class _Survivors(NamedTuple):
    """The designs that are still in, packed at the front so that empty tiles can be skipped."""

    rows: Array  # (designs,) where each lies in the batch
    number: Array  # () of them; the entries after these mean nothing
    slack: Array  # (designs,) so far
    deficit: Array  # (designs,) so far
    energy_cost: Array  # (designs,) so far


def screen(
    model: Model,
    designs: Array,
    count: Array,
    order: Array,
    drop_above: Array,
    is_wanted: Array | None = None,
) -> Screened:
    """Take the first `count` designs (n, variables) through the groups of cases in `order`.

    A design is dropped as soon as its deficit so far is more than `drop_above` metres. One that
    `is_wanted` (n,) does not mark is never solved.
    """
    places = jnp.arange(len(designs), dtype=jnp.int32)

    def through_group(survivors: _Survivors, group: Array) -> tuple[_Survivors, Array]:
        scored = _add_group(model, designs, survivors, group)
        stays = (places < scored.number) & (scored.deficit <= drop_above)
        left = _keep(scored, stays, places)
        return left, survivors.number - left.number

    infinite = jnp.full(len(designs), jnp.inf, model.dtype)
    zeros = jnp.zeros_like(infinite)
    everyone = _Survivors(
        rows=places, number=count, slack=infinite, deficit=zeros, energy_cost=zeros
    )
    if is_wanted is not None:
        everyone = _keep(everyone, (places < count) & is_wanted, places)
    survivors, dropped = lax.scan(through_group, everyone, order)
    return Screened(
        slack=(-infinite).at[survivors.rows].set(survivors.slack, mode="drop"),
        deficit=infinite.at[survivors.rows].set(survivors.deficit, mode="drop"),
        dropped=dropped,
        energy_cost=zeros.at[survivors.rows].set(survivors.energy_cost, mode="drop"),
    )


def screen_samples(model: Model, designs: Array, count: Array, samples: int) -> Screened:
    """Judge the first `count` designs (n, variables) by the best of the model's `samples`.

    The model has every load case of each sample in turn. No design is dropped.
    """

    def in_best_sample(rows: Array) -> tuple[Array, Array]:
        tile = discrete_tile(model, rows.T)
        margins = over_cases(model, tile, partial(worst_margins, model.system.backend))
        # What a hurried run meets is only an estimate, by which no design may be dropped.
        is_unsure = has_no_verdict(margins.status)
        slack = jnp.where(is_unsure, 0, margins.slack).reshape(len(rows), samples, -1)
        deficit = margins.deficit.reshape(slack.shape)
        return slack.min(axis=2).max(axis=1), deficit.sum(axis=2).mean(axis=1)

    slack, deficit = over_tiles(model, in_best_sample, designs, count)
    is_real = jnp.arange(len(designs)) < count
    return Screened(
        slack=jnp.where(is_real, slack, -jnp.inf),
        deficit=jnp.where(is_real, deficit, jnp.inf),
        dropped=jnp.zeros(len(model.cases.loads.rise), jnp.int32),
        energy_cost=jnp.zeros_like(slack),
    )


def _add_group(model: Model, designs: Array, survivors: _Survivors, group: Array) -> _Survivors:
    """Solve the survivors under one more group of cases, and update their slack and deficit."""
    cases = jax.tree.map(lambda groups: lax.dynamic_index_in_dim(groups, group), model.cases)
    if cases.run:
        # What a hurried run meets is only an estimate, by which no design may be dropped.
        cases = cases._replace(run=cases.run._replace(most_solves=cases.run.unhurried_solves))
    one_group = replace(model, cases=cases, case_count=model.cases_per_tile)

    def margins_of_tile(rows: Array) -> Margins:
        tile = discrete_tile(one_group, rows.T)
        return over_cases(one_group, tile, partial(worst_margins, model.system.backend))

    still_in = designs.at[survivors.rows].get(mode="clip")
    margins = over_tiles(one_group, margins_of_tile, still_in, survivors.number)
    if model.timeline:
        slack, deficit = as_far_as_run(margins.status, margins.slack, margins.deficit, jnp)
        margins = margins._replace(slack=slack, deficit=deficit)

    # The last group is filled up with copies of the last case, whose deficit must count only once.
    case_numbers = group * model.cases_per_tile + jnp.arange(model.cases_per_tile)
    is_real = case_numbers < model.case_count
    slack = jnp.minimum(survivors.slack, margins.slack.min(axis=1))
    deficit = survivors.deficit + jnp.where(is_real, margins.deficit, 0).sum(axis=1)
    energy_cost = survivors.energy_cost
    if margins.energy_cost is not None:
        energy_cost += jnp.where(is_real, margins.energy_cost, 0).sum(axis=1)
    return survivors._replace(slack=slack, deficit=deficit, energy_cost=energy_cost)


def _keep(survivors: _Survivors, stays: Array, places: Array) -> _Survivors:
    """Move the designs that stay to the front, in their order. `places` counts from 0."""
    nowhere = len(places)  # an index past the end: writing there is dropped
    new_places = jnp.where(stays, jnp.cumsum(stays, dtype=jnp.int32) - 1, nowhere)
    old_places = jnp.full(len(places), nowhere, jnp.int32).at[new_places].set(places, mode="drop")

    def packed(values: Array) -> Array:
        return values.at[old_places].get(mode="fill", fill_value=nowhere)

    return _Survivors(
        rows=packed(survivors.rows),
        slack=packed(survivors.slack),
        deficit=packed(survivors.deficit),
        energy_cost=packed(survivors.energy_cost),
        number=stays.sum(dtype=jnp.int32),
    )
