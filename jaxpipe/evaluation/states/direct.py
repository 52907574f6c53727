"""A direct call of `solve`: rows sent to the devices in blocks of one size."""

from functools import partial

import numpy as np
from jax import Array

from jaxpipe.evaluation.calling.blocks import (
    designs_per_block,
    empty_blocks,
    fill_block,
    solve_blocks,
)
from jaxpipe.evaluation.calling.derivatives import Differentiable
from jaxpipe.evaluation.calling.tracing import Named
from jaxpipe.evaluation.kernels.tiling import over_tiles
from jaxpipe.evaluation.states.instants import AT_INSTANTS
from jaxpipe.evaluation.states.run_derivatives import OVER_TIME
from jaxpipe.evaluation.states.tables import Tables
from jaxpipe.runtime.compilation import Program


def tile_solver(tables: Tables) -> Differentiable:
    """What solves a tile under these tables' load cases."""
    return OVER_TIME if tables.times else AT_INSTANTS


def solve_rows(tables: Tables, rows: Named) -> Named:
    """Solve NumPy arrays (n, ...), to NumPy arrays (n, cases, ...)."""
    model = tables.model
    block_size = designs_per_block(model, tables.result_bytes)

    def solve(parts: list[slice], counts: np.ndarray) -> Named:
        blocks = {name: _blocks(tables, name, rows[name], parts, block_size) for name in rows}
        return _solve_block(tables, blocks, counts)

    return solve_blocks(solve, model, total=len(rows["designs"]), block_size=block_size)


def _blocks(
    tables: Tables, name: str, rows: np.ndarray, parts: list[slice], block_size: int
) -> np.ndarray:
    """Each device's rows (devices * block size, ...), in the one type that the program takes."""
    dtype = {"designs": np.int32, "closed": bool}.get(name, tables.real)
    blocks = empty_blocks((len(parts), block_size, *rows.shape[1:]), dtype)
    for block, part in zip(blocks, parts, strict=True):
        with np.errstate(over="ignore"):  # the program notices what has become infinite
            fill_block(block, rows[part], tile=tables.model.designs_per_tile)
    return blocks.reshape(len(parts) * block_size, *rows.shape[1:])


@partial(Program, replicated=1, fewer_copies=True)
def _solve_block(tables: Tables, inputs: Named, counts: Array) -> Named:
    """A device sees its own block, and its own count as (1,)."""

    def solve_tile(tile: Named) -> Named:
        return tile_solver(tables).solve(tables, tile)[0]

    if len(inputs["designs"]) == tables.model.designs_per_tile:
        return solve_tile(inputs)  # a loop would copy the results
    return over_tiles(tables.model, solve_tile, inputs, counts[0])
