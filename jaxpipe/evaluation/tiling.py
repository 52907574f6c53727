"""Any number of designs cut into tiles of one shape, so that nothing compiles twice."""

import math
from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

T = TypeVar("T")


def whole_tiles(designs: np.ndarray, designs_per_tile: int) -> np.ndarray:
    """Cut designs (n, variables) into tiles (tiles, designs per tile, variables), on the host.

    Copies of the last design fill the last tile, since they need no more iterations than it does.
    No designs at all give one tile of ones, from which the results get their shapes.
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
