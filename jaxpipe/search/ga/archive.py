"""The best distinct designs met so far, kept on the device beside a population.

Designs that are surely feasible and designs too near a limit for float32 to tell are in separate
lists, so that a false candidate never displaces a true one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.margins import FLOAT32_BAND
from jaxpipe.evaluation.scoring import Scores

SURE, DOUBTFUL = range(2)


class Archive(NamedTuple):
    """The shapes are for one run."""

    cost: Any  # (2, size) infinite in an empty place
    signature: Any  # (2, size) a hash of the design
    step: Any  # (2, size) when it was first met
    designs: Any  # (2, size, variables)
    least_deficit: Any  # ()
    nearest: Any  # (variables,) the design with that deficit


def empty_archive(runs: int, size: int, variables: int, dtype: type) -> Archive:
    shape = (runs, 2, size)
    return Archive(
        cost=np.full(shape, np.inf),
        signature=np.zeros(shape, np.uint64),
        step=np.zeros(shape, np.int32),
        designs=np.zeros((*shape, variables), dtype),
        least_deficit=np.full(runs, np.inf),
        nearest=np.zeros((runs, variables), dtype),
    )


def signatures(designs: Array) -> Array:
    """Two designs that differ share one with a chance of about 2^-60."""
    multipliers = np.random.default_rng(0).integers(0, 2**64, designs.shape[-1], np.uint64)
    return (designs.astype(jnp.uint64) * multipliers).sum(-1)


def offer(archive: Archive, designs: Array, scores: Scores, step: Array) -> Archive:
    """Take in what is new and better among designs (n, variables)."""
    signature, slack, lists = signatures(designs), scores.slack, jnp.arange(2)
    known = (
        signature[:, None] == jnp.where(archive.cost < jnp.inf, archive.signature, 1)[:, None, :]
    ).any(-1)
    waiting = jnp.where(
        jnp.stack([slack > FLOAT32_BAND, abs(slack) <= FLOAT32_BAND]) & ~known, scores.cost, jnp.inf
    )

    # One at a time, since after the first generations there is seldom even one, and a sort is slow.
    def admit(state: tuple[Archive, Array]) -> tuple[Archive, Array]:
        archive, waiting = state
        best, worst = waiting.argmin(1), archive.cost.argmax(1)
        enters = waiting[lists, best] < archive.cost[lists, worst]
        place = enters[:, None] & (jnp.arange(archive.cost.shape[1]) == worst[:, None])
        archive = archive._replace(
            cost=jnp.where(place, scores.cost[best, None], archive.cost),
            signature=jnp.where(place, signature[best, None], archive.signature),
            step=jnp.where(place, step, archive.step),
            designs=jnp.where(place[..., None], designs[best, None], archive.designs),
        )
        return archive, jnp.where(signature == signature[best, None], jnp.inf, waiting)

    def any_better(state: tuple[Archive, Array]) -> Array:
        return (state[1] < state[0].cost.max(1, keepdims=True)).any()

    archive, _ = lax.while_loop(any_better, admit, (archive, waiting))
    nearest = scores.deficit.argmin()
    deficit = scores.deficit[nearest].astype(archive.least_deficit.dtype)
    return archive._replace(
        least_deficit=jnp.minimum(deficit, archive.least_deficit),
        nearest=jnp.where(deficit < archive.least_deficit, designs[nearest], archive.nearest),
    )
