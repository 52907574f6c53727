"""Passes over the links: into chains, out of chains, and along the tree."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics.system import Members, Tree
from jaxpipe.hydraulics.tables import Table, accumulate, substitute, take

T = TypeVar("T")


def per_link(members: Members, chain_values: Array) -> Array:
    """Each link's share of a change of flow (chains, lanes)."""
    if not len(members.leader_sign):
        return jnp.zeros((len(members.chain), chain_values.shape[1]), chain_values.dtype)
    return members.direction * take(chain_values, members.chain)


def _over_chains(
    members: Members, like: Array, term: Callable[[Array, Any], T], onto: Array | None = None
) -> T:
    """Sum `term(sign, link)` in each chain. Starting from its first link saves a pass, since most have few."""

    def start() -> T:
        chains = len(members.leader_sign)
        if members.leader is None:
            first = term(members.leader_sign, slice(chains))
        elif len(members.chain):
            first = term(members.leader_sign, members.leader)
        else:
            zeros = jnp.zeros((chains, like.shape[1]), like.dtype)
            first = jax.tree.map(lambda _: zeros, term(members.leader_sign[:0], slice(0)))
        return first if onto is None else jax.tree.map(jnp.add, onto, first)

    return accumulate(members.followers, start, term)


def signed_sums(members: Members, values: Array, onto: Array | None = None) -> Array:
    return _over_chains(members, values, lambda sign, link: sign * take(values, link), onto)


def plain_sums(members: Members, values: Array, onto: Array | None = None) -> Array:
    return _over_chains(members, values, lambda sign, link: abs(sign) * take(values, link), onto)


def pipe_sums(
    members: Members, flow: Array, secant: Array, slope: Array | None
) -> tuple[Array, Array, Array]:
    """Each chain's loss, its slope (of the secants, if `slope` is None), and its loss without signs."""

    def terms(sign: Array, link: Array | slice) -> tuple[Array, Array, Array]:
        loss = sign * take(flow, link) * take(secant, link)
        return loss, abs(sign) * take(secant if slope is None else slope, link), abs(loss)

    return _over_chains(members, flow, terms)


def heads(tree: Tree, down: Table, source_head: Array, loss: Array) -> Array:
    """Heads (nodes and sources, lanes) as far as the walk `down` goes, from the losses of pipes and devices."""

    def start() -> Array:
        head = jnp.pad(source_head, ((tree.nodes, 0), (0, 0)))
        return jnp.broadcast_to(head, (len(head), loss.shape[1]))

    return substitute(
        down, start, lambda head, sign, parent, link: take(head, parent) - sign * take(loss, link)
    )


def loss_cotangent(tree: Tree, head_cotangent: Array) -> Array:
    """The transpose of `heads`: a link's loss lowers every head below it."""
    start = partial(jnp.pad, head_cotangent, ((0, tree.nodes - len(head_cotangent)), (0, 0)))
    below = substitute(tree.up, start, lambda below, weight, child: weight * take(below, child))
    return -tree.sign * take(below, tree.node)
