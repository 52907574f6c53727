"""New designs for the local search to begin at. Changes are local, as their effects mostly are."""

from typing import NamedTuple

import numpy as np

from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.neighbourhoods import Neighbourhoods, closest, draw_columns

# Shares of the children. The rest have a pipe cut down.
_UNCHANGED_SHARE = 0.15
_CROSSED_SHARE = 0.45
_KICKED_SHARE = 0.25

_FAVOURITISM = 1.5  # 1 gives all parents the same chance
_MOST_KICKED = 5  # decisions
_SHAKEN_SHARES = (0.02, 0.3)  # of the decisions

# A local search is slow to change a decision that has many `tries`. Giving some to the decisions
# that are new in a child protects them from being changed straight back.
_PROTECTED_SHARE = 0.7  # of the children
_PROTECTED_TRIES = 8.0
_FROZEN_TRIES = 1e6  # a pipe that was cut down must stay so, or the search would only restore it


class Children(NamedTuple):
    """The designs that a round begins at. Each array is (children, variables)."""

    rungs: np.ndarray
    tries: np.ndarray  # these keep a local search from undoing at once what is new in a child


def breed(
    parents: np.ndarray,
    count: int,
    *,
    ladders: Ladders,
    neighbourhoods: Neighbourhoods,
    random: np.random.Generator,
) -> Children:
    """Make `count` children of parents (n, variables), which are given with the best first."""
    first_parents = draw_parents(parents, count, random)
    shares = np.cumsum([_UNCHANGED_SHARE, _CROSSED_SHARE, _KICKED_SHARE])
    unchanged, to_cross, to_kick, to_cut = np.split(first_parents, (shares * count).astype(int))

    second_parents = random.choice(parents, len(to_cross))
    crossed = neighbourhoods.crossed(to_cross, second_parents, random)
    kicked = ladders.clip(_kicked(to_kick, neighbourhoods, random))
    cut = _cut_down(to_cut, ladders, random)
    children = np.vstack([unchanged, crossed, kicked, cut])

    tries = _PROTECTED_TRIES * (random.random(count) < _PROTECTED_SHARE)
    tries[count - len(cut) :] = _FROZEN_TRIES
    is_changed = children != first_parents
    return Children(children, tries=is_changed * tries[:, None])


def shaken(
    design: np.ndarray, count: int, *, ladders: Ladders, random: np.random.Generator
) -> np.ndarray:
    """Copies of a design (variables,), with decisions all over it moved up or down a rung."""
    shape = (count, len(design))
    is_moved = random.random(shape) < random.uniform(*_SHAKEN_SHARES, (count, 1))
    return ladders.clip(design + is_moved * random.choice([-1, 1], shape))


def draw_parents(designs: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw `count` of these designs, with repeats, and the earlier ones more often."""
    positions = random.random(count) ** _FAVOURITISM
    return designs[(positions * len(designs)).astype(int)]


def _kicked(
    parents: np.ndarray, neighbourhoods: Neighbourhoods, random: np.random.Generator
) -> np.ndarray:
    """A few neighbouring decisions move, all one way or each its own, perhaps off their ladders."""
    count, variables = parents.shape
    centres = random.integers(0, variables, (count,))
    distance = neighbourhoods.distances_from(centres, random)
    sizes = random.integers(1, _MOST_KICKED + 1, (count,))
    rows, columns = np.nonzero(closest(distance, sizes))

    move_together = random.random((count,)) < 0.5
    shared_direction = random.choice([-1, 1], count)
    own_direction = random.choice([-1, 1], len(rows))
    direction = np.where(move_together[rows], shared_direction[rows], own_direction)
    rungs_moved = random.geometric(0.5, len(rows))

    children = parents.copy()
    children[rows, columns] += (direction * rungs_moved).astype(parents.dtype)
    return children


def _cut_down(parents: np.ndarray, ladders: Ladders, random: np.random.Generator) -> np.ndarray:
    """One dear pipe is made much smaller, so that its water must find another way."""
    above_cheapest = abs(ladders.decision_costs(parents) - ladders.costs[:, 0])
    rows = np.arange(len(parents))
    columns = draw_columns(above_cheapest, random)
    children = parents.copy()
    children[rows, columns] = parents[rows, columns] * random.random(len(parents)) ** 2
    return children
