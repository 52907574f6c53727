"""The cheapest distinct designs that a run has met, kept on the device beside its population.

An archive has two lists: designs that are surely feasible, and designs too near a limit for float32
to tell. They are apart so that a false candidate never displaces a true one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.kernels.margins import FLOAT32_BAND
from jaxpipe.evaluation.kernels.scoring import Scores

# An archive's lists.
SURE = 0
DOUBTFUL = 1
_LISTS = 2

_NO_SIGNATURE = 1  # for an empty place, since 0 belongs to the design of all first options


class Archive(NamedTuple):
    """A run's two lists of designs, in no order, and the design that came nearest to feasible.

    The shapes are for one run. For many, each array has a first axis of runs.
    """

    cost: Any  # (2, size) infinite in an empty place
    signature: Any  # (2, size) a hash of the design
    generation: Any  # (2, size) in which the design was first met
    designs: Any  # (2, size, variables)
    least_deficit: Any  # () m
    nearest: Any  # (variables,) the design with that deficit


class _Admission(NamedTuple):
    """An archive while it takes in designs one at a time."""

    archive: Archive
    waiting: Array  # (2, designs) the cost of each design that waits for each list, or infinity


def empty_archive(runs: int, size: int, variables: int, dtype: type) -> Archive:
    """NumPy archives for so many runs, with `size` places in a list and options of `dtype`."""
    places = (runs, _LISTS, size)
    return Archive(
        cost=np.full(places, np.inf),
        signature=np.zeros(places, np.uint64),
        generation=np.zeros(places, np.int32),
        designs=np.zeros((*places, variables), dtype),
        least_deficit=np.full(runs, np.inf),
        nearest=np.zeros((runs, variables), dtype),
    )


def signatures(designs: Array) -> Array:
    """Hash designs (..., variables). Two that differ share a hash with a chance of about 2^-60."""
    variables = designs.shape[-1]
    multipliers = np.random.default_rng(0).integers(0, 2**64, size=variables, dtype=np.uint64)
    return (designs.astype(jnp.uint64) * multipliers).sum(axis=-1)


def offer(archive: Archive, designs: Array, scores: Scores, generation: Array) -> Archive:
    """Bring one run's archive up to date with a generation's designs (n, variables)."""
    archive = _admit_cheaper(archive, designs, scores, generation)
    return _update_nearest(archive, designs, scores.deficit)


def _admit_cheaper(archive: Archive, designs: Array, scores: Scores, generation: Array) -> Archive:
    """Let each new design take the place of the dearest in its list, if it is cheaper."""
    signature = signatures(designs)
    each_list = jnp.arange(_LISTS)
    size = archive.cost.shape[1]

    def any_can_enter(admission: _Admission) -> Array:
        dearest_cost = admission.archive.cost.max(axis=1, keepdims=True)
        return (admission.waiting < dearest_cost).any()

    def admit_cheapest(admission: _Admission) -> _Admission:
        archive, waiting = admission
        cheapest = waiting.argmin(axis=1)  # (2,) a design for each list
        dearest = archive.cost.argmax(axis=1)  # (2,) a place in each list
        enters = waiting[each_list, cheapest] < archive.cost[each_list, dearest]
        replaced = enters[:, None] & (jnp.arange(size) == dearest[:, None])
        archive = archive._replace(
            cost=jnp.where(replaced, scores.cost[cheapest, None], archive.cost),
            signature=jnp.where(replaced, signature[cheapest, None], archive.signature),
            generation=jnp.where(replaced, generation, archive.generation),
            designs=jnp.where(replaced[..., None], designs[cheapest, None], archive.designs),
        )
        # A population may hold many copies of that design, and none of them waits any longer.
        is_copy = signature == signature[cheapest, None]
        return _Admission(archive, waiting=jnp.where(is_copy, jnp.inf, waiting))

    # One at a time, since after the first generations there is seldom even one, and a sort is slow.
    start = _Admission(archive, waiting=_waiting_costs(archive, signature, scores))
    return lax.while_loop(any_can_enter, admit_cheapest, start).archive


def _waiting_costs(archive: Archive, signature: Array, scores: Scores) -> Array:
    """The cost (2, n) of each design that belongs in a list and is not in it. Others get inf."""
    listed = jnp.where(archive.cost < jnp.inf, archive.signature, _NO_SIGNATURE)
    is_listed = (signature[:, None] == listed[:, None, :]).any(axis=-1)
    slack = scores.slack
    is_sure = slack > FLOAT32_BAND
    is_doubtful = abs(slack) <= FLOAT32_BAND
    belongs = jnp.stack([is_sure, is_doubtful])
    return jnp.where(belongs & ~is_listed, scores.cost, jnp.inf)


def _update_nearest(archive: Archive, designs: Array, deficits: Array) -> Archive:
    """Keep the design with the least of these deficits (n,), if none so far has come as near."""
    nearest = deficits.argmin()
    deficit = deficits[nearest].astype(archive.least_deficit.dtype)
    return archive._replace(
        least_deficit=jnp.minimum(deficit, archive.least_deficit),
        nearest=jnp.where(deficit < archive.least_deficit, designs[nearest], archive.nearest),
    )
