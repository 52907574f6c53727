"""Any number of designs cut into tiles of one shape, on the host or inside a traced program."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.prepared.model import FEWEST_LANES, Model
from jaxpipe.hydraulics.sparse.tables import take

T = TypeVar("T")

_LANE_STEP = 32  # a narrowed tile has about a multiple of so many lanes, to fill whole vectors


def whole_tiles(designs: np.ndarray, designs_per_tile: int) -> np.ndarray:
    """Cut designs (n, variables) into tiles (tiles, designs per tile, variables), on the host.

    Whatever n is, the tiles have one shape, so nothing compiles twice. Copies of the last design
    fill the last tile, since they need no more iterations than it does. No designs at all give
    one tile of ones, from which the results get their shapes.
    """
    variables = designs.shape[1]
    if not len(designs):
        designs = np.ones((1, variables), designs.dtype)
    tiles = math.ceil(len(designs) / designs_per_tile)
    padding = tiles * designs_per_tile - len(designs)
    padded = np.pad(designs, ((0, padding), (0, 0)), mode="edge")
    return padded.reshape(tiles, designs_per_tile, variables)


def join_tiles(results: Sequence[T], count: int) -> T:
    """Join the tiles' results, each of arrays (designs, ...), and keep the first `count` rows."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *results)


def over_tiles(
    model: Model, function: Callable[[Any], T], designs: Any, count: Array | None = None
) -> T:
    """Apply a function to designs, an array (n, ...) or a tree of them, tile by tile in a trace.

    The function takes one tile's rows and gives arrays (designs, ...), which are joined to
    (n, ...). With a `count`, the tiles beyond that many designs are skipped, and give zeros.
    """
    total = len(jax.tree.leaves(designs)[0])
    tiles = jax.tree.map(partial(_even_tiles, model), designs)
    results = lax.map(function, tiles) if count is None else _map_first(function, tiles, count)

    def by_design(array: Array) -> Array:
        return lax.collapse(array, 0, 2)[:total]

    return jax.tree.map(by_design, results)


def _even_tiles(model: Model, designs: Array) -> Array:
    """Cut designs into as few tiles as the model allows, narrowed so that little is padding."""
    total = max(len(designs), 1)
    tiles = math.ceil(total / model.designs_per_tile)
    step = max(1, _LANE_STEP // model.cases_per_tile)
    even_width = step * math.ceil(total / (tiles * step))
    narrowest = FEWEST_LANES // model.cases_per_tile
    width = min(model.designs_per_tile, max(even_width, narrowest))

    padding = [(0, tiles * width - len(designs))] + [(0, 0)] * (designs.ndim - 1)
    padded = jnp.pad(designs, padding, mode="edge" if designs.size else "constant")
    return padded.reshape(tiles, width, *designs.shape[1:])


def _map_first(function: Callable[[Any], T], tiles: Any, count: Array) -> T:
    """As `lax.map`, but only over the tiles that hold the first `count` designs."""
    tile_count, width = jax.tree.leaves(tiles)[0].shape[:2]
    # It is traced once, for its shapes and for the loop. The `partial` keeps JAX from reusing an
    # earlier trace, which has no kernels of its own if it was meant to lie inside one.
    function = jax.jit(partial(function))

    def tile_at(number: Array) -> Any:
        return jax.tree.map(partial(take, index=number), tiles)

    def solve_tile(number: Array, results: T) -> T:
        def store(of_all: Array, of_tile: Array) -> Array:
            return lax.dynamic_update_index_in_dim(
                of_all, of_tile, number, axis=0, allow_negative_indices=False
            )

        return jax.tree.map(store, results, function(tile_at(number)))

    def zeros_for_all(of_tile: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((tile_count, *of_tile.shape), of_tile.dtype)

    zeros = jax.tree.map(zeros_for_all, jax.eval_shape(function, tile_at(jnp.int32(0))))
    tiles_in_use = (count + width - 1) // width
    return lax.fori_loop(0, tiles_in_use, solve_tile, zeros)
