"""The second stage of `continuous`: round to real options, repair, and take the savings left."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from jaxpipe.evaluation.confirm import verdict
from jaxpipe.evaluation.evaluate import evaluate
from jaxpipe.evaluation.for_search.judge import judgement_of
from jaxpipe.evaluation.kernels.margins import FLOAT32_BAND
from jaxpipe.evaluation.kernels.scoring import as_far_as_run
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.session import Session
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.neighbourhoods import Neighbourhoods
from jaxpipe.search.common.polish import polish
from jaxpipe.search.common.pool import Pool
from jaxpipe.search.common.reference import Reference

# Each is designs times links times cases.
_ROUNDING_WORK = 1 << 22  # for the roundings, and for a batch of trades
_IMPROVING_WORK = 1 << 21  # for one move of all the designs that are improved
_MOVES_WORK = 1 << 23  # for a batch of single moves
_RUNNING_WORK = 1 << 28  # for improving one design, over time

_FEWEST_BATCHES = 4  # in improving one design, over time
_RUNS_CONFIRMED = 7  # of the roundings, and as many of the improved designs
_FEWEST_ROUNDINGS = 4  # of each start
_ROUND_UP_FROM = (0.05, 0.6)  # of a rung; each rounding of a start has its own threshold
_THRESHOLD_NOISE = (-0.05, 0.2)
_IMPROVED_RANGE = (2, 32)  # how many roundings are repaired and polished
_ROUNDINGS_KEPT = 32
_METRES_WORTH_A_DESIGN = 100  # of violation, which rank as badly as the mean cost of a design
_FEWEST_MOVES = 256  # in a batch
_NEAR_MISSES = 24  # savings that are tried with each cheaper upgrade
_LEAST_VIOLATION = 1e-6  # m, of a design that only float64 shows to fail
_UNSOLVED = 1e30  # m of violation


class Rounding:
    """Turns continuous designs into real ones. `steps` leaves those to confirm in `finalists`.

    Its methods pass a single design, with its cost and violation, as a Pool of one. If `resumable`,
    it keeps in the session's state how far each design has been improved, and goes on from there.

    Over time a rounding may fail where held instants do not show it, and a repair by single moves
    would take too long. So designs on the way to the roundings from a `reference` are tried too.
    """

    def __init__(
        self,
        problem: Problem,
        ladders: Ladders,
        session: Session,
        random: np.random.Generator,
        *,
        resumable: bool,
        reference: Reference | None,
    ) -> None:
        self._problem = problem
        self._ladders = ladders
        self._session = session
        self._random = random
        self._reference = reference
        self._saved = session.state if resumable else {}
        self._moves_per_batch = max(_FEWEST_MOVES, _MOVES_WORK // problem.work)
        self.finalists: list[np.ndarray] = []  # as option numbers
        self.best_cost = np.inf

    def steps(self, x: np.ndarray) -> Iterator[float]:
        """Round log diameters (starts, variables). Yields the share done, after each batch."""
        largest = self._ladders.top.astype(np.int16)  # the last resort
        roundings = self._roundings(x)
        if self._reference:
            rounded = self._solve(np.vstack([roundings, self._from_reference(roundings)]))
        else:
            rounded = self._solve(np.vstack([roundings, largest]))
        self.finalists += list(self._ladders.designs(rounded.ranked().rungs[:_ROUNDINGS_KEPT]))
        self.best_cost = rounded.feasible_only().cost.min(initial=np.inf)
        yield 0.0

        chosen = self._most_promising(rounded)
        for number, row in enumerate(chosen):
            self.finalists.append(self._ladders.designs(rounded.rungs[row]))
            advances = self._improve_resumably(rounded.pick([row]), key=f"rounding/{number}")
            for design in islice(advances, self._most_batches):
                self.finalists[-1] = self._ladders.designs(design.rungs[0])
                if design.score.feasible:
                    self.best_cost = min(self.best_cost, design.score.cost)
                yield number / len(chosen)

    def to_confirm(self) -> list[np.ndarray]:
        """The finalists. Runs are dear, so then only the best roundings and the last improved."""
        if not self._reference:
            return self.finalists
        reference = self._ladders.designs(self._reference.rungs)
        return [*self.finalists[:_RUNS_CONFIRMED], *self.finalists[-_RUNS_CONFIRMED:], reference]

    @property
    def _most_batches(self) -> int | None:
        """How many batches may go on improving one design, if that is limited."""
        if not self._reference:
            return None
        return max(_FEWEST_BATCHES, _RUNNING_WORK // (self._problem.work * self._moves_per_batch))

    def _solve(self, rungs: np.ndarray) -> Pool:
        """Designs with their costs and violations, in their order. Near a limit float64 decides."""
        if not len(rungs):
            return Pool.empty(self._ladders.variables)
        designs = self._ladders.designs(rungs)
        solved = evaluate(self._problem, designs)
        self._session.evaluations += len(designs)
        if self._reference:  # float64 would take too long, and `confirm` has the last word
            found = as_far_as_run(solved.status, solved.slack, solved.violation, np)
            return Pool(rungs, self._ladders.cost(rungs), judgement_of(*found).violation)
        violation = solved.violation.sum(axis=1).astype(float)
        doubtful = abs(solved.slack.min(axis=1)) <= FLOAT32_BAND
        feasible = verdict(self._problem, designs[doubtful]).feasible
        if_failing = np.maximum(violation[doubtful], _LEAST_VIOLATION)
        violation[doubtful] = np.where(feasible, 0, if_failing)
        return Pool(rungs, self._ladders.cost(rungs), violation)

    # Rounding

    def _roundings(self, x: np.ndarray) -> np.ndarray:
        """The distinct ways to round each start up and down: all if they are few, or a sample."""
        variables = self._ladders.variables
        fractional = self._ladders.fractional_rungs(x)
        below = np.floor(fractional).astype(np.int16)
        count = max(_FEWEST_ROUNDINGS, _ROUNDING_WORK // (self._problem.work * len(x)))
        if 2**variables <= count:
            combinations = np.arange(2**variables)[:, None, None]
            goes_up = (combinations >> np.arange(variables) & 1).astype(bool)
        else:
            thresholds = np.linspace(*_ROUND_UP_FROM, count)[:, None, None]
            noise = self._random.uniform(*_THRESHOLD_NOISE, (count, *fractional.shape))
            goes_up = fractional - below > thresholds + noise
        return np.unique(self._ladders.clip(below + goes_up).reshape(-1, variables), axis=0)

    def _from_reference(self, roundings: np.ndarray) -> np.ndarray:
        """The reference, and designs between it and the roundings."""
        assert self._reference
        around = self._reference.around(Neighbourhoods(self._problem))
        targets = self._random.choice(roundings, _FEWEST_MOVES - 1)
        return np.vstack([self._reference.rungs, around.towards(targets, self._random)])

    def _most_promising(self, rounded: Pool) -> np.ndarray:
        """The rows of as many roundings as can be improved, by their cost with a penalty."""
        price_per_metre = rounded.cost.mean() / _METRES_WORTH_A_DESIGN
        penalised = rounded.cost + price_per_metre * rounded.violation
        affordable = _IMPROVING_WORK // (self._problem.work * self._ladders.variables)
        if self._reference and not rounded.violation.all():
            penalised[rounded.violation > 0] = np.inf
        return penalised.argsort()[: np.clip(affordable, *_IMPROVED_RANGE)]

    # Improving one design

    def _improve_resumably(self, design: Pool, *, key: str) -> Iterator[Pool]:
        """Improve a design, or go on from what is saved under `key`, and save each advance."""
        saved = self._saved
        if f"{key}/rungs" in saved:
            cost, violation = saved[f"{key}/score"]
            design = Pool(saved[f"{key}/rungs"][None], np.array([cost]), np.array([violation]))
            yield design
        if f"{key}/done" in saved:
            return
        for improved in self._improve(design):
            saved[f"{key}/rungs"] = improved.rungs[0]
            saved[f"{key}/score"] = np.array([improved.score.cost, improved.score.violation])
            yield improved
        saved[f"{key}/done"] = np.array(True)

    def _improve(self, design: Pool) -> Iterator[Pool]:
        """Repair a design, and then lower it. Yields where it has come to, after each batch."""
        while not design.score.feasible:
            repaired = self._best_repair(design)
            if repaired is None:
                return
            design = repaired
            yield design

        def judge(rungs: np.ndarray) -> Pool:
            return self._solve(rungs).ranked()

        savings = polish(
            design.rungs[0], self._ladders, candidates=self._cheaper_designs, judge=judge
        )
        for found in savings:
            if found.size:
                design = found.pick([0])
            yield design

    def _single_moves(self, rungs: np.ndarray) -> np.ndarray:
        """The changes (n, variables) of one decision by one rung; on a vast network, a sample."""
        is_down, columns = np.nonzero([rungs < self._ladders.top, rungs > 0])
        kept = np.sort(self._random.permutation(len(columns))[: self._moves_per_batch])
        moves = np.zeros((len(kept), len(rungs)), np.int8)
        moves[np.arange(len(kept)), columns[kept]] = np.where(is_down[kept], -1, 1)
        return moves

    def _best_repair(self, design: Pool) -> Pool | None:
        """The single move that removes most violation per unit of cost, if any removes some."""
        violation, cost = design.score
        moved = self._solve(design.rungs[0] + self._single_moves(design.rungs[0]))
        removed = min(violation, _UNSOLVED) - moved.violation
        removed = np.where(moved.violation < violation, removed, 0)
        if not removed.any():
            return None
        price = np.maximum(moved.cost - cost, 1e-9 * (cost + 1))
        return moved.pick([int((removed / price).argmax())])

    def _cheaper_designs(self, rungs: np.ndarray) -> Iterator[np.ndarray]:
        """Two batches for the polish: the single moves that save, and if none holds, trades.

        A trade pairs a saving that just fails with an upgrade that costs less than it saves.
        """
        moves = self._single_moves(rungs)
        extra_cost = self._ladders.cost(rungs + moves) - self._ladders.cost(rungs)
        savings = np.flatnonzero(extra_cost < 0)
        yield rungs + moves[savings]

        violation = self._solve(rungs + moves[savings]).violation
        near_misses = savings[(violation / -extra_cost[savings]).argsort()[:_NEAR_MISSES]]
        is_cheaper_pair = extra_cost[near_misses, None] + extra_cost < 0
        saving, upgrade = np.nonzero(is_cheaper_pair & (extra_cost >= 0))
        # Cut before the designs are built: on a vast network, all of them would fill the memory.
        affordable = _ROUNDING_WORK // self._problem.work
        yield rungs + moves[near_misses[saving[:affordable]]] + moves[upgrade[:affordable]]
