"""Reading rows, some of them many times, with a transpose that runs from a table.

JAX's own transpose of a gather is a scatter that adds. A GPU makes those additions in no fixed
order, so a seed would not repeat there.
"""

import numpy as np
from jax import Array
from jax.custom_derivatives import linear_call

from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.sparse.tables import Backend, Table, multiply, pack, take


@pytree
class Gather:
    """Call it on floats (count, lanes), for their `rows`."""

    rows: Array
    transpose: Table
    count: int = static()

    def __call__(self, array: Array) -> Array:
        return linear_call(_read, _sum_back, self, array)


def build_gather(backend: Backend, rows: np.ndarray, *, count: int) -> Gather:
    """Make the tables on the host, to read these rows among so many."""
    transpose = pack(backend, target=rows, reads=np.arange(len(rows)), weight=1.0)
    return Gather(rows=rows.astype(np.int32), transpose=transpose, count=count)  # type: ignore[arg-type]


def _read(gather: Gather, array: Array) -> Array:
    return take(array, gather.rows)


def _sum_back(gather: Gather, weights: Array) -> Array:
    return multiply(gather.transpose, weights, gather.count).astype(weights.dtype)
