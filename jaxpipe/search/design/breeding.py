"""New designs for the chains to start from. Changes are local, as their effects mostly are."""

import numpy as np

from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.neighbourhoods import (
    Neighbourhoods,
    closest,
    crossed,
    favoured,
    pick_columns,
)

_SHARES = (
    0.15,
    0.45,
    0.25,
)  # of the children that go on unchanged, are crossed and are kicked; the rest are cut
_MOST_KICKED = 5
_HELD_SHARE, _HELD, _FROZEN = 0.7, 8.0, 1e6  # of the children; then tries


def _kicked(
    parents: np.ndarray, ladders: Ladders, places: Neighbourhoods, random: np.random.Generator
) -> np.ndarray:
    """A few neighbouring decisions move, all one way or each its own."""
    count, variables = parents.shape
    distance = places.around(random.integers(0, variables, (count,)), random)
    rows, columns = np.nonzero(closest(distance, random.integers(1, _MOST_KICKED + 1, (count,))))
    together, children = random.random((count,)) < 0.5, parents.copy()
    way = np.where(
        together[rows], random.choice([-1, 1], count)[rows], random.choice([-1, 1], len(rows))
    )
    children[rows, columns] += (way * random.geometric(0.5, len(rows))).astype(parents.dtype)
    return ladders.clip(children)


def _cut(parents: np.ndarray, ladders: Ladders, random: np.random.Generator) -> np.ndarray:
    """A dear pipe is cut down, so that its water must find another way."""
    dearness = abs(ladders.costs[np.arange(parents.shape[1]), parents] - ladders.costs[:, 0])
    children, place = parents.copy(), (np.arange(len(parents)), pick_columns(dearness, random))
    children[place] = children[place] * random.random(len(parents)) ** 2
    return children


def breed(
    parents: np.ndarray,
    count: int,
    ladders: Ladders,
    places: Neighbourhoods,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Children (count, variables), and the tries that keep a chain from undoing at once what is new in them."""
    first = parents[favoured(len(parents), count, random)]
    same, to_cross, to_kick, to_cut = np.split(first, (np.cumsum(_SHARES) * count).astype(int))
    second = random.choice(parents, len(to_cross))
    children = np.vstack(
        [
            same,
            crossed(to_cross, second, places, random),
            _kicked(to_kick, ladders, places, random),
            _cut(to_cut, ladders, random),
        ]
    )
    held = _HELD * (random.random(count) < _HELD_SHARE)
    held[count - len(to_cut) :] = _FROZEN
    return children, (children != first) * held[:, None]
