"""`enumerate`: every design, or every one that the cost bound does not exclude."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.evaluation.confirm import confirm, exact_costs, exact_margins, is_feasible, warm_up
from jaxpipe.evaluation.evaluate import evaluate
from jaxpipe.evaluation.model import Model, on_host, prepare, to_device
from jaxpipe.evaluation.relaxed import find_knots
from jaxpipe.evaluation.scoring import DOUBT, design_cost, option_dtype
from jaxpipe.evaluation.screening import screen
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.session import ProgressCallback, Session
from jaxpipe.search.greedy import greedy_steps
from jaxpipe.search.result import Result, best_or_nearest, conclude, require, require_decisions
from jaxpipe.search.space import PREFIXES_PER_BLOCK, Rows, Space, next_counts

HOPELESS_SECONDS = 24 * 3600

_QUICK_SECONDS = 120  # a search that is surely shorter needs no estimate
_GREEDY_WORK = 500_000  # steps times links times cases, to find a first bound
_BATCH_WORK = 1 << 21  # designs times links times cases
_TABLE_ROWS, _TABLE_ROWS_FOR_DOMINANCE = 1 << 16, 1 << 12


class Hopeless(InputError):
    """The space is too large to cover."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Enumeration(Result):
    method = "enumerate"

    space: int
    proved: bool  # every design was solved or excluded by its cost


class Job(NamedTuple):
    """A batch of designs: the i-th belongs to the first prefix whose `end` is above i."""

    prefixes: Array  # (block, variables)
    end: Array  # (block,)
    shift: Array  # (block,) i + shift is the design's row in the last table


class Bounds(NamedTuple):
    cost: Array  # a dearer design cannot enter the list
    deficit: Array  # a design is dropped once its deficit is above this
    order: Array  # of the groups of cases


def step(size: int, model: Model, last: Array, job: Job, bounds: Bounds) -> tuple[Array, ...]:
    """Decode and screen a batch: its designs, which are candidates, the nearest and its deficit, and drops."""
    index = jnp.arange(size, dtype=jnp.int32)
    prefix = jnp.cumsum(jnp.zeros(size, jnp.int32).at[job.end].add(1, mode="drop"))
    designs = job.prefixes.at[prefix].get(mode="clip") + last.at[index + job.shift.at[prefix].get(mode="clip")].get(
        mode="clip"
    )
    slack, deficit, dropped = screen(model, designs, job.end[-1], bounds.order, bounds.deficit)
    candidate = (slack >= -DOUBT) & (design_cost(model, designs.T) <= bounds.cost)
    return designs, candidate, designs[deficit.argmin()], deficit.min(), dropped


_step = Program(step, static=1)


class _Enumerator:
    """The running list of the best designs, and the batches that feed it."""

    def __init__(self, problem: Problem, top: int, prune: bool, dominance: bool, session: Session) -> None:
        self.problem, self.top, self.prune, self.dominance, self.session = problem, top, prune, dominance, session
        self.model = prepare(problem).model()
        dtype, tile = option_dtype(self.model), self.model.designs_per_tile
        self.space = Space(problem, dtype, _TABLE_ROWS_FOR_DOMINANCE if dominance else _TABLE_ROWS)
        self.last = to_device(self.space.last.options, dtype)
        self.size = tile * int(
            np.clip(_BATCH_WORK // (len(problem.network.links) * len(problem.load_cases) * tile), 4, 64)
        )
        self.best = np.zeros((0, len(problem.variables)), dtype)
        self.costs = np.zeros(0)
        self.nearest, self.least_deficit = np.zeros(len(problem.variables), dtype), math.inf
        self.drops = np.zeros(len(self.model.cases.loads.rise))

    @property
    def cost_bound(self) -> float:
        return float(self.costs[-1]) + self.space.rounding if len(self.costs) == self.top else math.inf

    def arguments(self, block: Rows, first: np.ndarray, counts: np.ndarray) -> tuple[object, ...]:
        spare = PREFIXES_PER_BLOCK - len(counts)
        end = np.pad(np.cumsum(counts), (0, spare), "edge")
        shift = np.pad(first + counts, (0, spare)) - end
        job = Job(np.pad(block.options, ((0, spare), (0, 0))), end.astype(np.int32), shift.astype(np.int32))  # type: ignore[arg-type]
        # Each kind of limit may be in doubt in each case. Until a design is feasible, the nearest is sought.
        doubt = 4 * DOUBT * self.model.case_count
        deficit = doubt + (0 if len(self.best) else self.least_deficit) if self.prune else math.inf
        order = np.argsort(-self.drops, kind="stable").astype(np.int32)
        return self.size, self.model, self.last, job, Bounds(np.float64(self.cost_bound), np.float64(deficit), order)  # type: ignore[arg-type]

    def compile(self) -> None:
        one = Rows(self.nearest[None], np.zeros(1))
        _step.compile(*self.arguments(one, *np.zeros((2, 1), int)), meanwhile=partial(warm_up, self.problem))
        if self.dominance:
            evaluate(self.problem, one.options)

    def batches(self) -> Iterator[None]:
        """Solve one batch at each turn."""
        space, bottom = self.space, -math.inf
        for top in space.band_tops(self.size) if self.prune else [math.inf]:

            def bound(top: float = top) -> float:
                return min(top, self.cost_bound - space.cheapest) if self.prune else top

            if bound() <= bottom:
                return
            for block in space.prefixes(bound, self.may_hold if self.dominance else None):
                first = np.searchsorted(space.last.costs, bottom - block.costs, side="right")
                while (counts := next_counts(first, space.last.costs, bound() - block.costs, self.size)).any():
                    self.solve(block, first, counts)
                    first += counts
                    yield
                yield
            bottom = top

    def solve(self, block: Rows, first: np.ndarray, counts: np.ndarray) -> None:
        arguments = self.arguments(block, first, counts)
        designs, candidate, nearest, deficit, dropped = _step(*arguments)
        self.session.evaluations += int(counts.sum())
        reached = counts.sum() - np.cumsum(dropped) + np.asarray(dropped)
        self.drops[arguments[-1].order] += np.asarray(dropped) / np.maximum(reached, 1)  # type: ignore[attr-defined]
        if float(deficit) < self.least_deficit:
            self.nearest, self.least_deficit = np.array(nearest), float(deficit)
        if (chosen := np.asarray(candidate)).any():
            self.admit(np.asarray(designs)[chosen])

    def admit(self, candidates: np.ndarray) -> None:
        """Confirm in float64, cheapest first, for as long as a candidate could enter the list."""
        candidates, costs = _by_cost(self.problem, candidates)
        for start in range(0, len(candidates), step := max(self.top, self.model.designs_per_tile)):
            if costs[start] <= self.cost_bound:
                batch = candidates[start : start + step]
                merged = np.unique(np.concatenate([self.best, batch[is_feasible(self.problem, batch)]]), axis=0)
                self.best, self.costs = (rows[: self.top] for rows in _by_cost(self.problem, merged))

    def may_hold(self, prefixes: np.ndarray, first_open: int) -> np.ndarray:
        """Dominance: if a prefix fails with the largest of all other options, take it to fail with any."""
        designs = prefixes.copy()
        designs[:, first_open:] = [knots.options[-1] for knots in find_knots(self.problem)[first_open:]]
        self.session.evaluations += len(designs)
        deficits = evaluate(self.problem, designs).violation.sum(1)
        if len(designs) and deficits.min() < self.least_deficit:
            self.nearest, self.least_deficit = designs[deficits.argmin()], float(deficits.min())
        return np.asarray(deficits <= DOUBT)

    def log_designs_left(self) -> float:
        """With the first bound that is known."""
        if not (self.prune and len(self.costs)):
            return math.log(self.problem.space)
        return float(self.space.log_counts(self.costs[-1] - self.space.cheapest)[1][-1])

    def log_seconds(self) -> float:
        """About how long the search will take. If it may be long, a greedy design first gives a bound."""
        problem, tile = self.problem, prepare(self.problem).model(exact=True).designs_per_tile
        warm_up(problem)
        start = time.perf_counter()
        exact_margins(problem, np.random.default_rng(0).integers(0, problem.option_counts, (tile, len(self.nearest))))
        log_each = math.log((time.perf_counter() - start) / tile / 2)  # float32 takes about half the time
        if log_each + math.log(problem.space) > math.log(_QUICK_SECONDS):
            steps = _GREEDY_WORK // (len(problem.network.links) * len(problem.load_cases))
            designs = [design for design, _ in islice(greedy_steps(problem), steps + 1)]
            self.session.evaluations += len(designs) + 1
            self.admit(np.array([designs[-1], [knots.options[-1] for knots in find_knots(problem)]], self.best.dtype))
            self.best, self.costs = self.best[:1], self.costs[:1]
        return log_each + self.log_designs_left()


def _by_cost(problem: Problem, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    costs = exact_costs(problem, designs)
    order = np.lexsort((*designs.T[::-1], costs))
    return designs[order], costs[order]


def enumerate(
    problem: Problem,
    *,
    top: int = 20,
    prune: bool = True,
    dominance: bool = False,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
) -> Enumeration:
    """The `top` cheapest feasible designs. Pruning keeps the proof, and `dominance` gives it up.

    A search that would take more than a day is refused, unless there is a time limit.
    """
    longest = HOPELESS_SECONDS if time_limit is None else math.inf
    return enumerate_within(problem, longest, top, prune, dominance, time_limit, progress)


def enumerate_within(
    problem: Problem,
    longest: float,
    top: int,
    prune: bool,
    dominance: bool,
    time_limit: float | None,
    progress: ProgressCallback | None,
) -> Enumeration:
    require_decisions(problem)
    require("top", top, 1, 100_000, whole=True)
    with Session(time_limit, progress) as session, on_host():
        with session.preparing():
            search = _Enumerator(problem, int(top), prune, dominance, session)
            if math.log(problem.space) > math.log(_BATCH_WORK * 16) and (estimate := search.log_seconds()) > math.log(
                longest
            ):
                raise Hopeless(_refusal(problem, estimate))
            search.compile()
        known, log_total = None, 0.0
        for _ in session.turns(search.batches()):
            if progress and known != (bound := tuple(search.costs[-1:])):
                known, log_total = bound, search.log_designs_left()
            session.report(
                math.exp(min(0, math.log(session.evaluations + 1) - log_total)), search.costs.min(initial=math.inf)
            )
        designs = best_or_nearest(confirm(problem, search.best if len(search.best) else [search.nearest]), top)
    settings = {"top": int(top), "prune": bool(prune), "dominance": bool(dominance)}
    return conclude(
        Enumeration,
        problem,
        session,
        designs,
        settings=settings,
        space=problem.space,
        proved=session.stopped == "finished" and not dominance,
    )


def scientific(log_value: float) -> str:
    """From a natural logarithm, since the value may be beyond a float."""
    power, fraction = divmod(log_value / math.log(10), 1)
    return f"{round(math.exp(log_value)):,}" if power < 12 else f"{10**fraction:.1f}e{power:.0f}"


def _refusal(problem: Problem, log_seconds: float) -> str:
    units = {"years": 365.25 * 86400, "days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
    unit = next((name for name, seconds in units.items() if log_seconds > math.log(2 * seconds)), "seconds")
    return (
        f"there are {scientific(math.log(problem.space))} designs, and covering them would take about"
        f" {scientific(log_seconds - math.log(units[unit]))} {unit}. Use continuous or ga instead, shrink the space"
        " with groups or fewer diameters, or give a time limit."
    )
