"""Moving rows between the network's order and the solver's.

JAX would transpose a gather into a scatter that adds, which is slow on a CPU and in no fixed order
on a GPU. Here the transpose is a gather too.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import linear_call

from jaxpipe.hydraulics.sparse.tables import take


class _Gather(NamedTuple):
    row: Any  # (rows,) the one that each reads
    reads: Any  # (rows, 1) whether it reads any; None if all do

    @classmethod
    def of(cls, read: np.ndarray, written: np.ndarray, rows: int) -> "_Gather":
        row = np.zeros(rows, np.int32)
        row[written] = read
        reads = np.isin(np.arange(rows), written)
        return cls(row, reads=None if reads.all() else reads[:, None])

    def __call__(self, array: Array) -> Array:
        if not len(array):
            return jnp.zeros((len(self.row), array.shape[1]), array.dtype)
        rows = take(array, self.row)
        return rows if self.reads is None else jnp.where(self.reads, rows, jnp.zeros_like(rows))


class RowMap(NamedTuple):
    """Sends each row of an array to at most one row of another. Rows that meet are added."""

    forward: tuple[_Gather, ...]  # as many as the most rows that meet
    backward: _Gather

    @classmethod
    def of(cls, targets: list[int | None], rows: int) -> "RowMap":
        """Make the map on the host, from the target of each row among so many."""
        sources = np.array([row for row, to in enumerate(targets) if to is not None], int)
        target = np.array([to for to in targets if to is not None], int)
        backward = _Gather.of(read=target, written=sources, rows=len(targets))
        forward: list[_Gather] = []
        while len(target) or not forward:
            distinct, firsts = np.unique(target, return_index=True)
            forward.append(_Gather.of(read=sources[firsts], written=distinct, rows=rows))
            sources = np.delete(sources, firsts)
            target = np.delete(target, firsts)
        return cls(tuple(forward), backward)

    def __call__(self, array: Array) -> Array:
        """Map floats (rows, lanes). A row that nothing is sent to is zero."""
        return linear_call(_forward, _backward, self, array)

    def transposed(self, array: Array) -> Array:
        """Give each row the floats of the one that it is sent to, or else zeros."""
        return linear_call(_backward, _forward, self, array)

    def marks(self, marks: Array) -> Array:
        """Map booleans (rows, lanes)."""
        return reduce(jnp.logical_or, [gather(marks) for gather in self.forward])

    def onto(self, others: Array, array: Array) -> Array:
        """Map floats, and keep the rows of `others` that nothing is sent to."""
        is_written = self.forward[0].reads
        return self(array) if is_written is None else jnp.where(is_written, self(array), others)


def _forward(row_map: RowMap, array: Array) -> Array:
    return reduce(jnp.add, [gather(array) for gather in row_map.forward])


def _backward(row_map: RowMap, array: Array) -> Array:
    return row_map.backward(array)
