"""Passes over the links: into chains, out of chains, and along the tree."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics.system import Members, Tree
from jaxpipe.hydraulics.tables import Table, accumulate, sweep, take


def per_link(members: Members, chain_values: Array) -> Array:
    """Each link's share of a change of flow (chains, lanes)."""
    if not members.chains:
        return jnp.zeros((len(members.chain), chain_values.shape[1]), chain_values.dtype)
    return members.direction * take(chain_values, members.chain)


def signed_sums(members: Members, values: Array, onto: Array | None = None) -> Array:
    return accumulate(members.into_chains, _start(members, values, onto), lambda sign, link: sign * take(values, link))


def plain_sums(members: Members, values: Array, onto: Array | None = None) -> Array:
    return accumulate(
        members.into_chains, _start(members, values, onto), lambda sign, link: abs(sign) * take(values, link)
    )


def _start(members: Members, values: Array, onto: Array | None) -> Callable[[], Array]:
    return lambda: jnp.zeros((members.chains, values.shape[1]), values.dtype) if onto is None else onto


def pipe_sums(members: Members, flow: Array, secant: Array, slope: Array | None) -> tuple[Array, Array, Array]:
    """Each chain's loss, its slope (of the secants, if `slope` is None), and its loss without signs."""

    def terms(sign: Array, link: Array) -> tuple[Array, Array, Array]:
        loss = sign * take(flow, link) * take(secant, link)
        return loss, abs(sign) * take(secant if slope is None else slope, link), abs(loss)

    zeros = _start(members, flow, None)
    return accumulate(members.into_chains, lambda: (zeros(), zeros(), zeros()), terms)


def heads(tree: Tree, down: Table, source_head: Array, loss: Array) -> Array:
    """Heads (nodes and sources, lanes) as far as the walk `down` goes, from the losses of pipes and devices."""
    head = jnp.pad(source_head, ((tree.nodes, 0), (0, 0)))
    head = jnp.broadcast_to(head, (len(head), loss.shape[1]))
    return sweep(down, head, lambda head, sign, parent, link: take(head, parent) - sign * take(loss, link))


def loss_cotangent(tree: Tree, head_cotangent: Array) -> Array:
    """The transpose of `heads`: a link's loss lowers every head below it."""
    below = jnp.pad(head_cotangent, ((0, tree.nodes - len(head_cotangent)), (0, 0)))
    below = sweep(tree.up, below, lambda below, weight, child: weight * take(below, child))
    return -tree.sign * take(below, tree.node)
