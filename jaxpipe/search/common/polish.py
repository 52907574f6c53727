"""The polish: on the host, lower a feasible design until no decision can go down a rung."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.pool import Pool

# Solves designs given as rungs (n, variables), of which there may be none, and ranks them.
JudgeRungs = Callable[[np.ndarray], Pool]
# Gives batches of designs to try in place of one design (variables,). The polish ends when none
# of them is both cheaper and feasible.
Candidates = Callable[[np.ndarray], Iterable[np.ndarray]]


def polish(
    rungs: np.ndarray, ladders: Ladders, *, candidates: Candidates, judge: JudgeRungs
) -> Iterator[Pool]:
    """Make a feasible design (variables,) cheaper, for as long as its candidates allow.

    After each batch this yields the cheaper feasible designs that it found, the cheapest first.
    If there are any, it begins again with the candidates of the cheapest.
    """
    while True:
        for batch in candidates(rungs):
            found = _savings(rungs, batch, ladders, judge)
            yield found
            if found.size:
                rungs = found.rungs[0]
                break
        else:
            return


def _savings(rungs: np.ndarray, batch: np.ndarray, ladders: Ladders, judge: JudgeRungs) -> Pool:
    """Those of a batch, and of their combinations, that are feasible and cheaper than `rungs`."""

    def cheaper_and_feasible(designs: np.ndarray) -> Pool:
        return judge(designs[ladders.cost(designs) < ladders.cost(rungs)]).feasible_only()

    alone = cheaper_and_feasible(batch)
    # Where several savings hold alone, many will hold together: try the best two, three and so on.
    together = ladders.clip(rungs + np.cumsum(alone.rungs - rungs, axis=0))
    return alone.joined(cheaper_and_feasible(together[1:]))


def one_rung_lower(rungs: np.ndarray, ladders: Ladders, batch_size: int) -> Iterator[np.ndarray]:
    """The cheaper designs with one decision a rung lower, in batches, the largest saving first."""
    lowered = np.maximum(rungs - 1, 0)
    savings = ladders.decision_costs(rungs) - ladders.decision_costs(lowered)
    by_saving = np.argsort(-savings, kind="stable")[: np.count_nonzero(savings > 0)]
    for first in range(0, len(by_saving), batch_size):
        is_lowered = np.arange(len(rungs)) == by_saving[first : first + batch_size, None]
        yield rungs - is_lowered
