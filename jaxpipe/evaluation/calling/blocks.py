"""Many designs sent from the host to the devices, in blocks of packed option numbers.

Each device takes one block in each call. Blocks have one size, so nothing compiles twice, and
their empty tiles are skipped. This is the host loop of `evaluate`: it copies each design once on
the way in, and each result once on the way out.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.evaluation.kernels.option_lookup import option_dtype
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.hydraulics.sparse.tables import map_rows
from jaxpipe.runtime.devices import device_count, float64_scope

T = TypeVar("T")

# Blocks are small, because a call for a few designs pays for whole ones.
_BLOCK_BYTES = 1 << 21
_BYTES_IN_ALL_BLOCKS = 1 << 23  # of one call, on many devices
_BYTES_PER_CASE = 16  # of a design's results, roughly
_OTHER_BYTES_PER_DESIGN = 64
_CALLS_IN_FLIGHT = 2  # so that the devices need not wait for the host

_ALIGNMENT = 64  # bytes
_WORD_BITS = 32
_MOST_OPTIONS_PER_WORD = 4


class _Call(NamedTuple):
    """One block for each device, which they may still be solving."""

    rows: list[slice]  # for each device, which of all the designs its block holds
    results: Any  # arrays (devices * block size, ...)


def solve_designs(
    solve: Callable[[np.ndarray, Sequence[int]], T], model: Model, designs: np.ndarray
) -> T:
    """Run a program over designs (n, variables), and gather its results as NumPy arrays (n, ...).

    `solve(words, counts)` gets a packed block for each device, one after the other, and how many
    designs each block holds (devices,). It gives arrays with a row for each row of `words`.
    """
    total, variables = designs.shape
    design_bytes = variables + _BYTES_PER_CASE * model.case_count + _OTHER_BYTES_PER_DESIGN
    block_size = designs_per_block(model, design_bytes)
    if total <= block_size and device_count() == 1:
        # A short call would spend a good part of its time in `solve_blocks`.
        with float64_scope():
            results = solve(_pack(model, designs, [slice(total)], block_size), [total])
        leaves, structure = jax.tree.flatten(results)
        return jax.tree.unflatten(structure, [np.asarray(one)[:total].copy() for one in leaves])

    def solve_rows(rows: list[slice], counts: np.ndarray) -> T:
        return solve(_pack(model, designs, rows, block_size), counts.tolist())

    return solve_blocks(solve_rows, model, total=total, block_size=block_size)


def solve_blocks(
    solve: Callable[[list[slice], np.ndarray], T], model: Model, *, total: int, block_size: int
) -> T:
    """As `solve_designs`, but `solve` is told which of so many rows each device is to take."""
    devices = device_count()
    gathered = _Gathered(total, block_size)
    in_flight: deque[_Call] = deque()

    with float64_scope():
        # No designs still make one call, from which the results get their shapes.
        for start in range(0, max(total, 1), block_size * devices):
            stop = min(start + block_size * devices, total)
            rows = _share_out(start, stop, devices, model.designs_per_tile)
            counts = np.array([part.stop - part.start for part in rows], np.int32)
            in_flight.append(_Call(rows, solve(rows, counts)))
            if len(in_flight) > _CALLS_IN_FLIGHT:
                gathered.add(in_flight.popleft())
        while in_flight:
            gathered.add(in_flight.popleft())
    return gathered.results


def designs_per_block(model: Model, design_bytes: int) -> int:
    """The size of a block: a whole number of tiles, and at least one."""
    block_bytes = min(_BLOCK_BYTES, _BYTES_IN_ALL_BLOCKS // device_count())
    tiles = block_bytes // (model.designs_per_tile * design_bytes)
    return model.designs_per_tile * max(1, tiles)


def _share_out(start: int, stop: int, devices: int, designs_per_tile: int) -> list[slice]:
    """Divide a range of designs evenly among the devices, in whole tiles. The last may get none."""
    tiles_each = math.ceil((stop - start) / (designs_per_tile * devices))
    share = tiles_each * designs_per_tile
    edges = [min(start + device * share, stop) for device in range(devices + 1)]
    return [slice(first, end) for first, end in pairwise(edges)]


class _Gathered:
    """The results of all the designs, as NumPy arrays that are filled call by call."""

    def __init__(self, total: int, block_size: int) -> None:
        self._total = total
        self._block_size = block_size
        self._arrays: list[np.ndarray] = []
        self.results: Any = None  # the same arrays, arranged as the program gives them

    def add(self, call: _Call) -> None:
        """Wait for a call to end, and copy each block's results to the rows of its designs."""
        leaves, structure = jax.tree.flatten(call.results)
        found = [np.asarray(leaf) for leaf in leaves]
        if not self._arrays:
            self._arrays = [np.empty((self._total, *part.shape[1:]), part.dtype) for part in found]
            self.results = jax.tree.unflatten(structure, self._arrays)

        for array, of_blocks in zip(self._arrays, found, strict=True):
            for device, rows in enumerate(call.rows):
                first = device * self._block_size
                array[rows] = of_blocks[first : first + rows.stop - rows.start]


def empty_blocks(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that a CPU device can use where it lies, without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    return room[start : start + size].view(dtype).reshape(shape)


def fill_block(block: np.ndarray, rows: np.ndarray, *, tile: int) -> None:
    """Copy rows into a block, and fill their last tile. The tiles after it are never read."""
    count = len(rows)
    block[:count] = rows
    # Copies of the last row need no more iterations than it does.
    block[count : tile * max(1, math.ceil(count / tile))] = block[count - 1] if count else 0


def _pack(model: Model, designs: np.ndarray, rows: list[slice], block_size: int) -> np.ndarray:
    """Blocks of int8 or int16 option numbers, viewed as int32 (devices * block size, words).

    XLA's CPU back end transposes one element at a time, so words are up to four times as fast.
    """
    variables = designs.shape[1]
    # A design fills whole words, and at least one.
    width = (variables // _MOST_OPTIONS_PER_WORD + 1) * _MOST_OPTIONS_PER_WORD
    blocks = empty_blocks((len(rows), block_size, width), option_dtype(model))
    for block, part in zip(blocks, rows, strict=True):
        fill_block(block[:, :variables], designs[part], tile=model.designs_per_tile)
    return blocks.reshape(-1, width).view(np.int32)


def unpack(model: Model, words: Array) -> Array:
    """From one tile of packed designs (designs, words) to option numbers (variables, designs)."""
    designs, word_count = words.shape
    dtype = option_dtype(model)
    transposed = map_rows(model.system.backend, lambda word: words[:, word].T, word_count)
    shifts = jnp.arange(0, _WORD_BITS, np.iinfo(dtype).bits, dtype=jnp.int32)[:, None]
    # Narrowing keeps the lowest bits, to which each shift has brought one option number.
    options = (transposed[:, None] >> shifts).astype(dtype)
    variables = len(model.costs)
    return options.reshape(-1, designs)[:variables]
