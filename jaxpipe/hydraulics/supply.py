"""Which junctions are joined to a source by open links.

A zone is a part of the network that no closure can split. Supply is traced from zone to zone, since
there are far fewer zones than junctions.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, shortest_path

from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.sparse.tables import Backend, Table, pack, substitute, take


@pytree
class Supply:
    """A network's zones, and the closable links between them."""

    spread: Table  # zone <- (a neighbouring zone, the link between them)
    zone: Array  # (junctions,)
    source_zone: int = static()
    zones: int = static()


class _Reached(NamedTuple):
    """Which zones are known to be supplied, as 1 or 0. Each is (zones, lanes)."""

    after_pass: Array
    before_pass: Array


def build_supply(
    junctions: int, root: int, ends: np.ndarray, closable: np.ndarray, backend: Backend
) -> Supply | None:
    """Find the zones on the host. Return None if no closure can cut anything off.

    `ends` (links, 2) are nodes, with every source as `root`. `closable` (links,) marks the links
    that may close.
    """
    zones, zone = connected_components(_graph(ends[~closable], root + 1), directed=False)
    zone_at_end = zone[ends]
    links = np.flatnonzero(zone_at_end[:, 0] != zone_at_end[:, 1])
    if not len(links):
        return None

    # Supply can cross each link either way.
    crossings = np.concatenate([zone_at_end[links], zone_at_end[links, ::-1]])
    to_zone, from_zone = crossings.T
    # The zones nearest to the source go first, so that one pass usually reaches them all.
    distance = shortest_path(_graph(crossings, zones).tocsr(), unweighted=True, indices=zone[root])
    spread = pack(
        backend,
        target=to_zone,
        reads=np.stack([from_zone, np.tile(links, 2)], axis=1),
        weight=1.0,
        stage=distance[to_zone].astype(int),
    )
    return Supply(
        spread=spread,
        zone=zone[:junctions].astype(np.int32),
        source_zone=int(zone[root]),
        zones=int(zones),
    )


def _graph(pairs: np.ndarray, nodes: int) -> coo_array:
    """Return the adjacency matrix of so many nodes, joined in these pairs (links, 2)."""
    return coo_array((np.ones(len(pairs)), pairs.T), shape=(nodes, nodes))


def supplied_junctions(supply: Supply, is_open: Array) -> Array:
    """Tell which junctions (junctions, lanes) are supplied, given the open links (links, lanes)."""
    passes_water = is_open.astype(supply.spread.weight.dtype)

    def arriving(reached: Array, weight: Array, zone: Array, link: Array) -> Array:
        return weight * jnp.minimum(take(reached, zone), take(passes_water, link))

    def spread(reached: _Reached) -> _Reached:
        arrivals = substitute(supply.spread, lambda: reached.after_pass, arriving)
        return _Reached(after_pass=jnp.minimum(arrivals, 1), before_pass=reached.after_pass)

    def is_spreading(reached: _Reached) -> Array:
        return (reached.after_pass != reached.before_pass).any()

    nowhere = jnp.zeros((supply.zones, passes_water.shape[1]), passes_water.dtype)
    at_source = _Reached(after_pass=nowhere.at[supply.source_zone].set(1), before_pass=nowhere)
    reached = lax.while_loop(is_spreading, spread, at_source)
    return take(reached.after_pass, supply.zone) > 0
