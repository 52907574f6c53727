"""Designs cut into whole tiles on the host, and the results joined again."""

import numpy as np
import pytest

from jaxpipe.evaluation.kernels.tiling import join_tiles, whole_tiles


def test_copies_of_the_last_design_fill_the_last_tile():
    tiles = whole_tiles(np.array([[1, 2], [3, 4], [5, 6]]), designs_per_tile=2)
    assert tiles.tolist() == [[[1, 2], [3, 4]], [[5, 6], [5, 6]]]


@pytest.mark.parametrize("variables", [0, 3])
@pytest.mark.parametrize(("count", "tile_count"), [(0, 1), (1, 1), (4, 1), (5, 2), (8, 2)])
def test_joining_the_tiles_gives_the_designs_back(count, tile_count, variables):
    designs = np.arange(count * variables, dtype=np.int8).reshape(count, variables)
    tiles = whole_tiles(designs, designs_per_tile=4)
    assert tiles.shape == (tile_count, 4, variables)
    np.testing.assert_array_equal(join_tiles(list(tiles), count), designs, strict=True)
