"""Heads from losses, by going down the spanning tree from the sources; and the transpose."""

import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import linear_call

from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.sparse.tables import Table, substitute, take


@pytree
class Tree:
    """The spanning tree, as tables that go down it and up it."""

    down: Table  # head <- (the parent's head, the link's loss)
    up: Table  # parent <- child
    node: Array  # (pipes + equipment,) the node below each link
    sign: Array  # (pipes + equipment, 1) +1 if the link points down, -1 if up, 0 if not in the tree
    source: Array  # (junctions,) the one that each hangs from; past the last if it has none
    nodes: int = static()  # without the sources
    sources: int = static()


def heads_from_losses(down: Table, nodes: int, source_head: Array, loss: Array) -> Array:
    """Return the heads (nodes + sources, lanes), each its parent's less the loss between them.

    `down` is the tree's own table, or one for a part of it that has only so many `nodes`.
    `loss` (links, lanes) has the rows that this table reads: pipes, and then equipment.
    """

    def sources_alone() -> Array:
        head = jnp.pad(source_head, ((nodes, 0), (0, 0)))
        return jnp.broadcast_to(head, (len(head), loss.shape[1]))

    def from_parent(head: Array, sign: Array, parent: Array, link: Array) -> Array:
        return take(head, parent) - sign * take(loss, link)

    return substitute(down, sources_alone, from_parent)


def loss_cotangent(tree: Tree, head_cotangent: Array) -> Array:
    """Turn derivatives in the heads (junctions, lanes) into ones in the losses (links, lanes).

    This is the transpose of `heads_from_losses`: a link's loss lowers every head below it.
    """
    return -flows_through_tree(tree, head_cotangent)


def source_cotangent(tree: Tree, head_cotangent: Array) -> Array:
    """Turn derivatives in the heads (junctions, lanes) into ones in the sources' heads."""
    is_below = tree.source == jnp.arange(tree.sources, dtype=jnp.int32)[:, None]
    return jnp.matmul(is_below.astype(head_cotangent.dtype), head_cotangent, precision="highest")


def differentiable_flows(tree: Tree, demands: Array) -> Array:
    """As `flows_through_tree`, with derivatives that run from the tree's tables too."""
    return linear_call(flows_through_tree, _demand_cotangent, tree, demands)


def _demand_cotangent(tree: Tree, flow_cotangent: Array) -> Array:
    """The transpose of `flows_through_tree`: a demand adds to every flow on its way down."""
    at_sources = jnp.zeros((tree.sources, 1), flow_cotangent.dtype)
    along_the_way = heads_from_losses(tree.down, tree.nodes, at_sources, -flow_cotangent)
    return along_the_way[: len(tree.source)]


def flows_through_tree(tree: Tree, demands: Array) -> Array:
    """Return the flows (links, lanes) that meet demands (junctions, lanes) by the tree alone."""

    def each_node_alone() -> Array:
        gate_nodes = tree.nodes - len(demands)
        return jnp.pad(demands, ((0, gate_nodes), (0, 0)))

    def from_child(subtree_sum: Array, weight: Array, child: Array) -> Array:
        return weight * take(subtree_sum, child)

    subtree_sum = substitute(tree.up, each_node_alone, from_child)
    return tree.sign * take(subtree_sum, tree.node)
