"""`enumerate`: every design, or every one that the cost bound does not exclude."""

import math
import time
from collections import deque
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.confirm import confirm, exact_costs, verdict, warm_up
from jaxpipe.evaluation.evaluate import evaluate
from jaxpipe.evaluation.margins import CHECKS, FLOAT32_BAND
from jaxpipe.evaluation.model import Model, prepare
from jaxpipe.evaluation.relaxed import find_knots
from jaxpipe.evaluation.scoring import design_cost, option_dtype, or_zeros
from jaxpipe.evaluation.screening import screen
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import require
from jaxpipe.runtime import hosts
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import device_count, float64_scope, to_device
from jaxpipe.runtime.session import ProgressCallback, Session
from jaxpipe.search.enumeration.cursor import Batch, Cursor
from jaxpipe.search.enumeration.space import PREFIXES_PER_BLOCK, Space
from jaxpipe.search.greedy import greedy_steps
from jaxpipe.search.result import Result, Unsupported, best_or_nearest, conclude, require_decisions

HOPELESS_SECONDS = 24 * 3600

_QUICK_WORK = 4e9  # designs times links times cases; less than this needs no first bound
_GREEDY_WORK = 500_000  # steps times links times cases, to find a first bound
_BATCH_WORK = 1 << 21  # designs times links times cases
_TABLE_ROWS, _TABLE_ROWS_FOR_DOMINANCE = 1 << 16, 1 << 12  # checkpoints count rows of these tables
_LONGEST_ROUND = 1024  # batches
_BATCHES_PER_CALL = 4  # on each device, since all wait for the slowest between calls
_LONGEST_CHUNK, _CALLS_IN_FLIGHT = 256, 2
_STEPS_PER_BATCH = 8  # of the walk, before the clock is looked at


class Hopeless(Unsupported):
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


class Cutoffs(NamedTuple):
    cost: Any  # a dearer design cannot enter the list
    deficit: Any  # a design is dropped once its deficit is above this
    order: Array  # of the groups of cases


class Findings(NamedTuple):
    """Of a batch."""

    candidates: Any  # (size / 8,) a bit for each design that may enter the list
    nearest: Any  # (variables,)
    deficit: Any  # () of the nearest
    dropped: Any  # (groups,) in the order of the bounds


def step(size: int, model: Model, last: Array, job: Job, cutoffs: Cutoffs) -> Findings:
    """Decode and screen a batch."""
    index = jnp.arange(size, dtype=jnp.int32)
    prefix = jnp.cumsum(jnp.zeros(size, jnp.int32).at[job.end].add(1, mode="drop"))
    designs = job.prefixes.at[prefix].get(mode="clip") + last.at[
        index + job.shift.at[prefix].get(mode="clip")
    ].get(mode="clip")
    slack, deficit, dropped = screen(model, designs, job.end[-1], cutoffs.order, cutoffs.deficit)
    candidate = (slack >= -FLOAT32_BAND) & (design_cost(model, designs.T) <= cutoffs.cost)
    return Findings(jnp.packbits(candidate), designs[deficit.argmin()], deficit.min(), dropped)


@partial(Program, static=1, replicated=3)
def _step(size: int, model: Model, last: Array, cutoffs: Cutoffs, jobs: Job) -> Findings:
    """Each device has a few of the jobs. One with no designs finds zeros."""
    screened = jax.jit(
        partial(step, size, model, last, cutoffs=cutoffs)
    )  # so that it is traced once
    findings: Findings = lax.map(lambda job: or_zeros(job.end[-1] > 0, screened, job), jobs)
    return findings


class _Round(NamedTuple):
    """Batches that are chosen and screened by the same bounds, those known when the round began.

    Its length does not depend on the devices or the clock, and so neither does what is solved.
    """

    end: Any  # the number of batches when it is over
    cost: Any  # over the cheapest design's
    deficit: Any
    order: Any


class _Enumerator:
    """The running list of the best designs, and the batches that feed it."""

    def __init__(
        self, problem: Problem, top: int, prune: bool, dominance: bool, session: Session
    ) -> None:
        self.problem, self.top, self.prune, self.dominance, self.session = (
            problem,
            top,
            prune,
            dominance,
            session,
        )
        self.model = prepare(problem).model()
        dtype, tile = option_dtype(self.model), self.model.designs_per_tile
        self.space = Space(problem, dtype, _TABLE_ROWS_FOR_DOMINANCE if dominance else _TABLE_ROWS)
        self.last = to_device(self.space.last.options, dtype)
        self.size = tile * int(np.clip(_BATCH_WORK // (problem.work * tile), 4, 64))
        per_device = int(
            np.clip(
                _BATCHES_PER_CALL * _BATCH_WORK // (problem.work * self.size),
                1,
                _BATCHES_PER_CALL,
            )
        )
        self.places = (
            np.arange(per_device * device_count()).reshape(-1, per_device).T.ravel()
        )  # each device in turn
        tops = self.space.band_tops(self.size) if prune else [math.inf]
        self.cursor = Cursor(self.space, tops, self.size, self.may_hold if dominance else None)
        self.best = np.zeros((0, len(problem.variables)), dtype)
        self.costs = np.zeros(0)
        self.nearest, self.least_deficit = np.zeros(len(problem.variables), dtype), math.inf
        self.drops = np.zeros(len(self.model.cases.loads.rise))
        self.batches = 0
        self.round = self.next_round()._replace(end=0)
        if session.resumed:
            self.restore(session.state)

    def save(self) -> dict[str, np.ndarray]:
        """The keys belong to the checkpoint format, whatever the attributes are called."""
        values = {
            "best": self.best,
            "nearest": self.nearest,
            "least_deficit": self.least_deficit,
            "drops": self.drops,
            "batches": self.batches,
            "round/end": self.round.end,
            "round/cost": self.round.cost,
            "round/deficit": self.round.deficit,
            "round/order": self.round.order,
        }
        return {name: np.asarray(value) for name, value in values.items()} | self.cursor.save()

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self.cursor.restore(state)
        self.best, self.costs = _by_cost(self.problem, state["best"])
        self.nearest, self.least_deficit = state["nearest"], float(state["least_deficit"])
        self.batches = int(state["batches"])
        if len(state["drops"]) == len(
            self.drops
        ):  # another kind of device may group the cases otherwise
            self.drops = state["drops"]
            self.round = _Round(
                end=state["round/end"],
                cost=state["round/cost"],
                deficit=state["round/deficit"],
                order=state["round/order"],
            )

    @property
    def cost_bound(self) -> float:
        return (
            float(self.costs[-1]) + self.space.rounding if len(self.costs) == self.top else math.inf
        )

    def next_round(self) -> _Round:
        """Rounds grow with the work done, so that late bounds cost little and many devices have enough to do."""
        order = np.argsort(-self.drops, kind="stable").astype(np.int32)
        if not self.prune:
            return _Round(np.iinfo(np.int64).max, math.inf, math.inf, order)
        length = min(1 << max(self.batches.bit_length() - 3, 1), _LONGEST_ROUND)
        # Each kind of limit may be in doubt in each case. Until a design is feasible, the nearest is sought.
        deficit = len(CHECKS) * FLOAT32_BAND * self.model.case_count + (
            0 if len(self.best) else self.least_deficit
        )
        return _Round(self.batches + length, self.cost_bound - self.space.cheapest, deficit, order)

    def arguments(self, batches: list[Batch]) -> tuple[Any, ...]:
        """The places that are left over get no designs."""
        shape = len(self.places), PREFIXES_PER_BLOCK
        prefixes, (end, shift) = (
            np.zeros((*shape, len(self.nearest)), self.best.dtype),
            np.zeros((2, *shape), np.int32),
        )
        for place, batch in zip(self.places, batches, strict=False):
            used, ends = len(batch.counts), np.cumsum(batch.counts)
            prefixes[place, :used], shift[place, :used] = (
                batch.prefixes,
                batch.first + batch.counts - ends,
            )
            end[place, :used], end[place, used:] = ends, ends[-1]
        cutoffs = Cutoffs(
            np.float64(self.cost_bound), np.float64(self.round.deficit), self.round.order
        )
        return self.size, self.model, self.last, cutoffs, Job(prefixes, end, shift)  # type: ignore[arg-type]

    def compile(self) -> None:
        _step.compile(*self.arguments([]), meanwhile=partial(warm_up, self.problem))
        if self.dominance:
            evaluate(self.problem, self.nearest[None])

    def advance(self, calls: int) -> None:
        """Up to so many calls. The host prepares one call while the devices work on others."""
        pending: deque[tuple[list[Batch], Findings]] = deque()
        for _ in range(calls):
            if self.batches >= self.round.end:
                while pending:
                    self.take_in(*pending.popleft())
                self.round = self.next_round()
            if batches := self.next_batches():
                pending.append((batches, _step(*self.arguments(batches))))
            if len(pending) > _CALLS_IN_FLIGHT:
                self.take_in(*pending.popleft())
        while pending:
            self.take_in(*pending.popleft())

    def next_batches(self) -> list[Batch]:
        """One for each place, unless the round ends first, or the walk finds none for long."""
        batches: list[Batch] = []
        for _ in range(len(self.space.parts) + _STEPS_PER_BATCH * len(self.places)):
            if (
                self.cursor.ended
                or len(batches) == len(self.places)
                or self.batches >= self.round.end
            ):
                break
            if batch := self.cursor.step(float(self.round.cost)):
                batches.append(batch)
                self.batches += 1
        return batches

    def take_in(self, batches: list[Batch], findings: Findings) -> None:
        candidates = [self.best[:0]]
        in_order = (np.asarray(rows)[self.places] for rows in findings)
        for batch, bits, nearest, deficit, dropped in zip(batches, *in_order, strict=False):
            ends = np.cumsum(batch.counts)
            self.session.evaluations += int(ends[-1])
            self.drops[self.round.order] += dropped / np.maximum(
                ends[-1] - np.cumsum(dropped) + dropped, 1
            )
            self.consider(nearest, float(deficit))
            if bits.any():
                index = np.flatnonzero(np.unpackbits(bits))
                prefix = np.searchsorted(ends, index, side="right")
                rows = index + (batch.first + batch.counts - ends)[prefix]
                candidates.append(batch.prefixes[prefix] + self.space.last.options[rows])
        self.admit(np.concatenate(candidates))

    def consider(self, design: np.ndarray, deficit: float) -> None:
        """A tie goes by the options, so that the order of meeting does not matter."""
        if (deficit, design.tolist()) < (self.least_deficit, self.nearest.tolist()):
            self.nearest, self.least_deficit = np.array(design), deficit

    def admit(self, candidates: np.ndarray) -> None:
        """Confirm in float64, cheapest first, for as long as a candidate could enter the list."""
        candidates, costs = _by_cost(self.problem, candidates)
        for start in range(0, len(candidates), step := max(self.top, self.model.designs_per_tile)):
            if costs[start] <= self.cost_bound:
                batch = candidates[start : start + step]
                merged = np.unique(
                    np.concatenate([self.best, batch[verdict(self.problem, batch).feasible]]),
                    axis=0,
                )
                self.best, self.costs = (
                    rows[: self.top] for rows in _by_cost(self.problem, merged)
                )

    def may_hold(self, prefixes: np.ndarray, first_open: int) -> np.ndarray:
        """Dominance: if a prefix fails with the largest of all other options, take it to fail with any."""
        designs = prefixes.copy()
        designs[:, first_open:] = [
            knots.options[-1] for knots in find_knots(self.problem)[first_open:]
        ]
        self.session.evaluations += len(designs)
        deficits = evaluate(self.problem, designs).violation.sum(1)
        if len(designs):
            self.consider(designs[deficits.argmin()], float(deficits.min()))
        return np.asarray(deficits <= FLOAT32_BAND)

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
        verdict(
            problem,
            np.random.default_rng(0).integers(0, problem.option_counts, (tile, len(self.nearest))),
        )
        seconds = hosts.from_all([time.perf_counter() - start]).max()
        log_each = math.log(seconds / (2 * tile * device_count()))  # float32 takes about half
        if problem.space * problem.work > _QUICK_WORK:
            steps = _GREEDY_WORK // problem.work
            designs = [design for design, _ in islice(greedy_steps(problem), steps + 1)]
            self.session.evaluations += len(designs) + 1
            self.admit(
                np.array(
                    [designs[-1], [knots.options[-1] for knots in find_knots(problem)]],
                    self.best.dtype,
                )
            )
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
    checkpoint: CheckpointFile = None,
) -> Enumeration:
    """The `top` cheapest feasible designs. Pruning keeps the proof, and `dominance` gives it up.

    A search that would take more than a day is refused, unless there is a time limit.
    """
    longest = HOPELESS_SECONDS if time_limit is None else math.inf
    return enumerate_within(
        problem,
        longest=longest,
        top=top,
        prune=prune,
        dominance=dominance,
        time_limit=time_limit,
        progress=progress,
        checkpoint=checkpoint,
    )


def enumerate_within(
    problem: Problem,
    *,
    top: int,
    longest: float = math.inf,
    prune: bool = True,
    dominance: bool = False,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    checkpoint: CheckpointFile = None,
) -> Enumeration:
    require_decisions(problem)
    require("top", top, 1, 100_000, whole=True)
    settings = {"top": int(top), "prune": bool(prune), "dominance": bool(dominance)}
    with (
        Session(
            time_limit, progress, Checkpoint(checkpoint, "enumerate", problem, settings)
        ) as session,
        float64_scope(),
    ):
        with session.preparing():
            search = _Enumerator(problem, int(top), prune, dominance, session)
            may_be_long = problem.space > _BATCH_WORK * 16 and not session.resumed
            if may_be_long and (estimate := search.log_seconds()) > math.log(longest):
                raise Hopeless(_refusal(problem, estimate))
            search.compile()
        known, log_total = None, 0.0
        for calls in session.chunks(lambda: not search.cursor.ended, _LONGEST_CHUNK):
            search.advance(calls)
            session.state = search.save()
            if progress and known != (bound := tuple(search.costs[-1:])):
                known, log_total = bound, search.log_designs_left()
            session.report(
                math.exp(min(0, math.log(session.evaluations + 1) - log_total)),
                search.costs.min(initial=math.inf),
            )
        designs = best_or_nearest(
            confirm(problem, search.best if len(search.best) else [search.nearest]), top
        )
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
    unit = next(
        (name for name, seconds in units.items() if log_seconds > math.log(2 * seconds)), "seconds"
    )
    return (
        f"there are {scientific(math.log(problem.space))} designs, and covering them would take about"
        f" {scientific(log_seconds - math.log(units[unit]))} {unit}. Use design instead, shrink the space"
        " with groups or fewer diameters, or give a time limit."
    )
