"""Passing values between links and their chains.

A chain is the links that lie in the same loops. Their flows all change by the same amount, so the
linear system needs only the chain's total loss and total slope.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.sparse.tables import Table, accumulate, take

T = TypeVar("T")


@pytree
class ChainMembers:
    """How some links, either the looped pipes or the non-pipes, lie in the chains.

    The first of them in each chain is its leader, and the others are its followers.
    """

    chain: Array  # (links,)
    direction: Array  # (links, 1) +1 along the chain, -1 against it, or 0 for a link in no chain
    leader: Array | None  # (chains,) None if link k leads chain k, which spares a gather
    leader_sign: Array  # (chains, 1) the leader's direction; 0 for a chain with none of these links
    followers: Table  # chain <- each of its followers


class PipeSums(NamedTuple):
    """Sums over the pipes of each chain. Each is (chains, lanes)."""

    loss: Array  # m, in the chain's direction
    slope: Array  # s/m2
    unsigned_loss: Array  # m; the sum of the losses' sizes


def per_link(members: ChainMembers, chain_values: Array) -> Array:
    """Give each link (links, lanes) its chain's value (chains, lanes), in its own direction."""
    has_chains = len(members.leader_sign) > 0
    if not has_chains:
        return jnp.zeros((len(members.chain), chain_values.shape[1]), chain_values.dtype)
    return members.direction * take(chain_values, members.chain)


def signed_sums(members: ChainMembers, values: Array, onto: Array | None = None) -> Array:
    """Sum values (links, lanes) that have a direction, such as losses, in each chain.

    The sums (chains, lanes) are added to `onto`, if it is given.
    """
    return _sum_in_chains(members, lambda sign, link: sign * take(values, link), values, onto)


def plain_sums(members: ChainMembers, values: Array, onto: Array | None = None) -> Array:
    """Sum values (links, lanes) that have no direction, such as slopes, in each chain.

    The sums (chains, lanes) are added to `onto`, if it is given.
    """
    # The sign's size is 1 for a link, and 0 for a table's padding.
    return _sum_in_chains(members, lambda sign, link: abs(sign) * take(values, link), values, onto)


def loss_sums(members: ChainMembers, flow: Array, secant: Array) -> Array:
    """Sum only the pipes' losses in each chain, from arrays (pipes, lanes)."""

    def term(sign: Array, link: Array | slice) -> Array:
        return sign * take(flow, link) * take(secant, link)

    return _sum_in_chains(members, term, like=flow)


def pipe_sums(members: ChainMembers, flow: Array, secant: Array, slope: Array) -> PipeSums:
    """Sum the pipes' losses and slopes in each chain, in one pass over arrays (pipes, lanes)."""

    def terms(sign: Array, link: Array | slice) -> PipeSums:
        loss = sign * take(flow, link) * take(secant, link)
        return PipeSums(loss=loss, slope=abs(sign) * take(slope, link), unsigned_loss=abs(loss))

    return _sum_in_chains(members, terms, like=flow)


def _sum_in_chains(
    members: ChainMembers,
    term: Callable[[Array, Array | slice], T],
    like: Array,
    onto: Array | None = None,
) -> T:
    """Sum `term(sign, link)` in each chain, with the lanes and the type of the array `like`.

    The sums start from the leaders' terms and not from zero. Most chains have few links, so that
    saves much of the work.
    """
    chains = len(members.leader_sign)

    def of_leaders() -> T:
        if members.leader is None:
            return term(members.leader_sign, slice(chains))
        if len(members.chain):
            return term(members.leader_sign, members.leader)
        # There is no link to read, so a term of no rows shows only how many arrays to give.
        zeros = jnp.zeros((chains, like.shape[1]), like.dtype)
        return jax.tree.map(lambda _: zeros, term(members.leader_sign[:0], slice(0)))

    def start() -> T:
        if onto is None:
            return of_leaders()
        return jax.tree.map(jnp.add, onto, of_leaders())

    return accumulate(members.followers, start, term)
