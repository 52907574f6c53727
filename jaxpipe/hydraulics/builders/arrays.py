"""Small arrays and tables that the builders share. All on the host.

The solver's fields are declared as JAX arrays. They hold NumPy arrays until they are sent to a
device, which is why these functions return `Any`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.sparse.tables import Backend, Table, pack
from jaxpipe.hydraulics.topology import Branch


class Branches(NamedTuple):
    """Branches of the spanning tree, with each field of a Branch as an array (branches,)."""

    node: np.ndarray
    parent: np.ndarray
    link: np.ndarray
    sign: np.ndarray
    depth: np.ndarray


def as_column(values: ArrayLike, dtype: type = np.float64) -> Any:
    """Return values as an array (rows, 1), which all lanes share."""
    return np.array(values, dtype).reshape(-1, 1)


def as_indices(values: ArrayLike) -> Any:
    """Return row numbers as an array (rows,) of the type that the solver indexes with."""
    return np.array(values, np.int32)


def as_branches(branches: Sequence[Branch]) -> Branches:
    """Turn a list of branches into one array for each field."""
    return Branches(*np.array(branches, int).reshape(-1, len(Branch._fields)).T)


def table_down_tree(
    numbering: Numbering,
    branches: Branches,
    backend: Backend,
    *,
    nodes: np.ndarray,
    links: np.ndarray,
) -> Table:
    """Make the table with which `heads_from_losses` goes down these branches.

    The heads that it fills are those of `nodes`, and the losses that it reads are those of `links`.
    Both are in rising order.
    """
    # The topology has one root for all sources, so the true parent is read from the link's ends.
    parent_end = np.where(branches.sign > 0, 0, 1)
    parent = numbering.ends[branches.link, parent_end]
    reads = [np.searchsorted(nodes, parent), np.searchsorted(links, branches.link)]
    return pack(
        backend,
        target=np.searchsorted(nodes, branches.node),
        reads=np.stack(reads, axis=1),
        weight=branches.sign,
        stage=branches.depth,
    )
