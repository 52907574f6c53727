"""From continuous diameters to real options: round up and down, repair, then take what savings are left."""

from collections.abc import Iterator

import numpy as np

from jaxpipe.evaluation.confirm import verdict
from jaxpipe.evaluation.evaluate import evaluate
from jaxpipe.evaluation.margins import FLOAT32_BAND
from jaxpipe.evaluation.relaxed import Knots
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.session import Session

_ROUNDING_WORK = 1 << 22  # designs times links times cases, as are the next two
_REPAIR_WORK = 1 << 21  # for one move of all the designs under repair
_MOVES_WORK = 1 << 23
_MOST_REPAIRED = 32
_METRES_WORTH_A_DESIGN = 100  # to rank designs that need repair
_PAIRED_MOVES = 24


class Rounding:
    """Works on rungs: places on each decision's ladder."""

    def __init__(
        self, problem: Problem, ladders: list[Knots], session: Session, random: np.random.Generator
    ) -> None:
        self.problem, self.ladders, self.session, self.random = problem, ladders, session, random
        self.top = np.array([len(ladder.options) - 1 for ladder in ladders])
        self.options = np.array(
            [np.resize(ladder.options, self.top.max() + 1) for ladder in ladders], np.int16
        )
        self.work = problem.work
        self.found: list[np.ndarray] = []  # designs worth confirming
        self.best_cost = np.inf
        self.done = 0.0

    def designs(self, rungs: np.ndarray) -> np.ndarray:
        return np.asarray(self.options[np.arange(len(self.top)), rungs])

    def score(self, rungs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cost and violation. Near a limit float64 decides."""
        designs = self.designs(rungs)
        result = evaluate(self.problem, designs)
        self.session.evaluations += len(designs)
        violation = result.violation.sum(1).astype(float)
        doubtful = abs(result.slack.min(1)) <= FLOAT32_BAND
        violation[doubtful] = np.where(
            verdict(self.problem, designs[doubtful]).feasible,
            0,
            np.maximum(violation[doubtful], 1e-6),
        )
        return result.cost, violation

    def combinations(self, x: np.ndarray) -> np.ndarray:
        """Up-and-down roundings of log diameters (starts, variables): all of them if they are few."""
        places = np.column_stack(
            [
                np.interp(column, np.log(ladder.diameters), range(len(ladder.diameters)))
                for column, ladder in zip(x.T, self.ladders, strict=True)
            ]
        )
        below, count = (
            np.floor(places).astype(np.int16),
            max(4, _ROUNDING_WORK // (self.work * len(x))),
        )
        if 2 ** len(self.top) <= count:
            up = (
                np.arange(2 ** len(self.top))[:, None, None] >> np.arange(len(self.top)) & 1
            ).astype(bool)
        else:
            bias = np.linspace(0.05, 0.6, count)[:, None, None]
            up = places - below > bias + self.random.uniform(-0.05, 0.2, (count, *places.shape))
        return np.unique(
            np.minimum(below + up, self.top).reshape(-1, len(self.top)).astype(np.int16), axis=0
        )

    def steps(self, x: np.ndarray) -> Iterator[None]:
        """One batch at each turn. From the first on, `found` holds something to show."""
        rungs = np.vstack(
            [self.combinations(x), self.top.astype(np.int16)]
        )  # the largest design is the last resort
        cost, violation = self.score(rungs)
        self.found += list(self.designs(rungs[np.lexsort((cost, violation))[:_MOST_REPAIRED]]))
        self.best_cost = cost[violation == 0].min(initial=np.inf)
        yield
        promise = (cost + cost.mean() / _METRES_WORTH_A_DESIGN * violation).argsort()
        chosen = promise[: np.clip(_REPAIR_WORK // (self.work * len(self.top)), 2, _MOST_REPAIRED)]
        for number, start in enumerate(chosen):
            self.done = number / len(chosen)
            self.found.append(self.designs(rungs[start]))
            for design, (its_cost, its_violation) in self.improve(
                rungs[start], cost[start], violation[start]
            ):
                self.found[-1] = self.designs(design)
                self.best_cost = min(self.best_cost, its_cost if its_violation == 0 else np.inf)
                yield

    def moves(self, design: np.ndarray) -> np.ndarray:
        """The changes (n, variables) of one decision by one rung: all, or on a vast network a sample."""
        sides, columns = np.nonzero([design < self.top, design > 0])
        kept = np.sort(self.random.permutation(len(columns))[: max(256, _MOVES_WORK // self.work)])
        moves = np.zeros((len(kept), len(design)), np.int8)
        moves[np.arange(len(kept)), columns[kept]] = 1 - 2 * sides[kept]
        return moves

    def improve(
        self, design: np.ndarray, cost: float, violation: float
    ) -> Iterator[tuple[np.ndarray, tuple[float, float]]]:
        """Repair by most violation removed per unit of cost; then descend by the largest saving."""
        while len(moves := self.moves(design)):
            costs, violations = self.score(design + moves)
            if violation > 0:
                removed = np.where(violations < violation, min(violation, 1e30) - violations, 0)
                if not removed.any():
                    return
                best = (removed / np.maximum(costs - cost, 1e-9 * (cost + 1))).argmax()
            else:
                moves = self.savings(design, moves, costs - cost, violations)
                costs, violations = self.score(design + moves)
                if not ((violations == 0) & (costs < cost)).any():
                    return
                best = np.where(violations == 0, costs, np.inf).argmin()
            design, cost, violation = design + moves[best], costs[best], violations[best]
            yield design, (cost, violation)

    def savings(
        self, design: np.ndarray, moves: np.ndarray, extra: np.ndarray, violations: np.ndarray
    ) -> np.ndarray:
        """Cheaper changes to try: runs of the moves that hold alone, or else near misses with a small upgrade."""
        order = extra.argsort()
        if len(holding := order[(extra[order] < 0) & (violations[order] == 0)]):
            changes = np.cumsum(moves[holding], axis=0, dtype=np.int8)
        else:
            down = np.flatnonzero(extra < 0)
            down = down[(violations[down] / -extra[down]).argsort()[:_PAIRED_MOVES]]
            first, second = np.nonzero(extra[down, None] + extra < 0)
            kept = np.flatnonzero(extra[second] >= 0)[: _ROUNDING_WORK // self.work]
            changes = moves[down[first[kept]]] + moves[second[kept]]
        return changes
