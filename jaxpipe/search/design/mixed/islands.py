"""An island: a few parents that breed among themselves, on both sides of the limits.

The best designs lie on the very edge of what holds, and often the way from one to a better leads
through some that fail. So an island keeps those too, at a penalty that it adjusts until the best
of them are about as good as the best that hold. Parents retire, so an island drifts off a local
optimum.
"""

import numpy as np

from jaxpipe.search.common.pool import Pool, spaced_rows
from jaxpipe.search.design.base import WORTH_AN_EPOCH

_HOLDING_PARENTS = 12
_FAILING_PARENTS = 12
_FIRST_PENALTY = 0.1  # of the cost, for each metre of violation
_PENALTY_RANGE = (1e-4, 1e3)
_PENALTY_STEP = 1.2
_NICHE = 0.04  # of the variables; parents differ in so many, where they can
_LARGEST_NICHE = 4
_LEAST_VIOLATION = 0.05  # m; so that the parents that fail are not all a hair from holding
_LIFETIME = 8  # rounds, after which a parent has had most of its near children
_MOST_GAINS = 32  # that are remembered


class Island:
    """`parents` are those that hold, by cost, and then the others, by their penalised cost."""

    def __init__(self, variables: int) -> None:
        self.parents = Pool.empty(variables)
        self.idle_rounds = 0
        self.has_met_elite = False
        self.seen: set[int] = set()  # the hashes of the designs that it has had judged
        self.best = Pool.empty(variables)  # the one best design that it has had
        self._ages: dict[bytes, int] = {}  # of the parents, in rounds
        self._penalty = _FIRST_PENALTY
        self._niche = min(_NICHE * variables, _LARGEST_NICHE)
        # The latest children that did better than their parents, and where they differed.
        self._gains = np.zeros((0, variables), np.int16)
        self._changes = np.zeros((0, variables), bool)

    def draw(self, count: int, random: np.random.Generator) -> Pool:
        """Some parents, with the better ones more often."""
        order = np.argsort(self._penalised(self.parents), kind="stable")
        return self.parents.pick(order[(random.random(count) ** 2 * len(order)).astype(int)])

    def with_gains(self, parents: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The parents (n, variables), each with some of the changes that have helped others."""
        children = parents.copy()
        shares = random.random(len(parents)) ** 2
        for gain, changes in zip(self._gains, self._changes, strict=True):
            takes = random.random(len(parents)) < shares
            children = np.where(takes[:, None] & changes, gain, children)
        return children

    def note_gains(self, children: Pool, parents: Pool) -> None:
        """Remember what the best of these children changed, if they beat their own parents."""
        with np.errstate(invalid="ignore"):
            gain = self._penalised(parents) - self._penalised(children)
        best_last = [row for row in np.argsort(gain, kind="stable") if gain[row] > 0]
        changes = (children.rungs != parents.rungs)[best_last]
        self._gains = np.vstack([self._gains, children.rungs[best_last]])[-_MOST_GAINS:]
        self._changes = np.vstack([self._changes, changes])[-_MOST_GAINS:]

    def admit(self, newcomers: Pool) -> None:
        """End a round: choose the next parents among these and the last."""
        ages = [self._ages.get(row.tobytes(), 0) for row in self.parents.rungs]
        is_young = (np.array(ages) < _LIFETIME) | (not self.best.score.feasible)
        pool = self.parents.pick(is_young).joined(newcomers)
        holding = pool.feasible_only()
        failing = pool.pick(pool.violation > 0)
        if holding.size and failing.size:
            penalised = self._penalised(failing)
            failing = failing.pick(np.argsort(penalised, kind="stable"))
            is_too_mild = penalised.min() < holding.cost[0]
            penalty = self._penalty * _PENALTY_STEP ** (1 if is_too_mild else -1)
            self._penalty = float(np.clip(penalty, *_PENALTY_RANGE))
        holding = self._spaced(holding, _HOLDING_PARENTS)
        failing = self._spaced(failing, _HOLDING_PARENTS + _FAILING_PARENTS - holding.size)
        self.parents = Pool(*map(np.concatenate, zip(holding, failing, strict=True)))
        keys = (row.tobytes() for row in self.parents.rungs)
        self._ages = {key: self._ages.get(key, 0) + 1 for key in keys}

        self.idle_rounds += 1
        if pool.score.improves_on(self.best.score, share=WORTH_AN_EPOCH):
            self.idle_rounds = 0
        self.best = self.best.joined(pool).first(1)

    def _spaced(self, ranked: Pool, count: int) -> Pool:
        return ranked.pick(spaced_rows(ranked.rungs, count, spacing=self._niche, fill=True))

    def _penalised(self, pool: Pool) -> np.ndarray:
        """What each design counts as costing. Until one holds, only its violation counts."""
        if not self.best.score.feasible:
            return pool.violation
        violation = pool.violation + _LEAST_VIOLATION * (pool.violation > 0)
        return np.asarray(pool.cost + self._penalty * (self.best.cost[0] or 1) * violation)
