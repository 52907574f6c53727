"""Which junctions open links join to a source. A zone is a part that no closure can split."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, shortest_path

from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.tables import Backend, Table, pack, substitute, take


@pytree
class Supply:
    spread: Table  # zone <- (neighbouring zone, the link between them)
    zone: Array  # (junctions,)
    source_zone: int = static()
    zones: int = static()


def build_supply(
    junctions: int, root: int, ends: np.ndarray, closable: np.ndarray, backend: Backend
) -> Supply | None:
    """None if closing these links (links,) can cut nothing off."""
    firm = ends[~closable]
    zones, zone = connected_components(
        coo_array((np.ones(len(firm)), firm.T), (root + 1, root + 1)), directed=False
    )
    links = np.flatnonzero(zone[ends[:, 0]] != zone[ends[:, 1]])
    if not len(links):
        return None
    target, source = np.concatenate([zone[ends[links]], zone[ends[links, ::-1]]]).T
    graph = coo_array((np.ones(len(target)), (target, source)), (zones, zones)).tocsr()
    distance = shortest_path(graph, unweighted=True, indices=zone[root])
    spread = pack(
        backend,
        target,
        np.stack([source, np.tile(links, 2)], axis=1),
        1.0,
        distance[target].astype(int),
    )
    return Supply(spread, zone[:junctions].astype(np.int32), int(zone[root]), int(zones))


def supplied_junctions(supply: Supply, is_open: Array) -> Array:
    """(junctions, lanes), from which links (links, lanes) are open."""
    passes = is_open.astype(supply.spread.weight.dtype)
    none = jnp.zeros((supply.zones, passes.shape[1]), passes.dtype)
    reached, _ = lax.while_loop(
        lambda pair: (pair[0] != pair[1]).any(),
        lambda pair: (_spread(supply, pair[0], passes), pair[0]),
        (none.at[supply.source_zone].set(1), none),
    )
    return take(reached, supply.zone) > 0


def _spread(supply: Supply, reached: Array, passes: Array) -> Array:
    def arriving(work: Array, weight: Array, zone: Array, link: Array) -> Array:
        return weight * jnp.minimum(take(work, zone), take(passes, link))

    return jnp.minimum(substitute(supply.spread, lambda: reached, arriving), 1)
