"""The enumeration's work on the host: feed the devices with batches, and collect what they find."""

import math
from collections import deque
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpipe.evaluation.confirm import warm_up
from jaxpipe.evaluation.evaluate import evaluate
from jaxpipe.evaluation.kernels.margins import CHECKS, FLOAT32_BAND
from jaxpipe.evaluation.kernels.option_lookup import option_dtype
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.relaxed.diameter_axis import find_knots
from jaxpipe.evaluation.reliability import warm_up_reliability
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import device_count, to_device
from jaxpipe.runtime.session import Session
from jaxpipe.search.enumeration.cursor import Batch, Cursor
from jaxpipe.search.enumeration.kernel import Cutoffs, Findings, Job, screen_jobs
from jaxpipe.search.enumeration.shortlist import Shortlist
from jaxpipe.search.enumeration.space import PREFIXES_PER_BLOCK, Space

# Checkpoints count rows of the space's tables, so these two sizes are part of their format.
_TABLE_ROWS = 1 << 16
_TABLE_ROWS_FOR_DOMINANCE = 1 << 12

_BATCH_WORK = 1 << 21  # designs times links times cases
_FEWEST_TILES = 4  # in a batch
_MOST_TILES = 64  # in a batch
_BATCHES_PER_CALL = 4  # on each device, since all wait for the slowest between calls
_CALLS_IN_FLIGHT = 2  # that the devices may have in hand while the host prepares another
_LONGEST_CHUNK = 256  # calls
_STEPS_PER_BATCH = 8  # of the cursor, before the clock is looked at

_SHORTEST_ROUND = 2  # batches
_LONGEST_ROUND = 1024  # batches
_ROUNDS_PER_DOUBLING = 4  # of the number of batches done; a power of two
_NEVER = np.iinfo(np.int64).max  # a number of batches that no search reaches


class _Round(NamedTuple):
    """Batches that are chosen and screened by the same bounds, those known when the round began.

    Its length does not depend on the devices or the clock, and so neither does what is solved.
    """

    end: int  # the number of batches done when it is over
    excess_cost: float  # over the cheapest design; the cursor lists no dearer design
    deficit: float  # m; a design is dropped once its deficit is above this
    order: np.ndarray  # (groups,) in which to solve the groups of load cases


class _Call(NamedTuple):
    """Batches that were sent to the devices, and their findings, which may not be ready yet."""

    batches: list[Batch]
    findings: Findings


class Enumerator:
    """A search for the `top` cheapest feasible designs, which it gathers in `shortlist`.

    With `prune` it skips what cannot enter the shortlist. With `dominance` it also skips prefixes
    that fail with the largest of all other options. It goes on from the session's checkpoint, if
    there is one. Make and use it within `float64_scope`.
    """

    def __init__(
        self, problem: Problem, session: Session, *, top: int, prune: bool, dominance: bool
    ) -> None:
        self.problem = problem
        self.session = session
        self._prune = prune
        self._dominance = dominance
        self._model = prepare(problem).model()
        self._equivalents = prepare(problem).equivalents

        dtype = option_dtype(self._model)
        most_rows = _TABLE_ROWS_FOR_DOMINANCE if dominance else _TABLE_ROWS
        self._space = Space(problem, dtype, most_rows)
        self._last_table = to_device(self._space.last_table.options, dtype)
        self.shortlist = Shortlist(problem, self._space, top, self._model.designs_per_tile)

        self.samples = 0  # under which every design is solved, if there is an uncertainty
        if sieve := self.shortlist.sieve:
            self._model = sieve.first_model
            self.samples = sieve.first_count

        work = problem.work * max(self.samples, 1)
        self._batch_size = _batch_size(work, self._model.designs_per_tile)
        self._job_places = _job_places(work, self._batch_size)
        self._cursor = Cursor(
            self._space,
            band_tops=self._space.band_tops(self._batch_size) if prune else [math.inf],
            batch_size=self._batch_size,
            promising=self._hold_at_largest if dominance else None,
        )

        # For each group of cases, the share of its designs that it dropped, summed over batches.
        group_count = len(self._model.cases.loads.rise)
        self._drop_shares = np.zeros(group_count)
        self._batches_done = 0
        # Over at once, so that the first real round has any bound that is found before it.
        self._round = self._next_round()._replace(end=0)
        if session.resumed:
            self._restore(session.state)

    def compile(self) -> None:
        """Compile every program that the search will call."""
        screen_jobs.compile(*self._arguments([]), meanwhile=partial(warm_up, self.problem))
        if self.shortlist.sieve:
            self.shortlist.sieve.survivors(self.shortlist.designs[:0])
            warm_up_reliability(self.problem)
        if self._dominance:
            evaluate(self.problem, self.shortlist.nearest[None])

    def run(self, *, shows_progress: bool) -> None:
        """Search until every design is solved or excluded, or until the session stops."""
        session = self.session
        log_total = 0.0
        counted_for = None
        for calls in session.chunks(lambda: not self._cursor.ended, _LONGEST_CHUNK):
            self._advance(calls)
            session.state = self._save()

            # Counting designs takes a while, so it is done only for a new bound.
            dearest_listed = self.shortlist.costs[-1:].tolist()
            if shows_progress and dearest_listed != counted_for:
                log_total = self.log_designs_to_solve()
                counted_for = dearest_listed
            log_fraction = min(0, math.log(session.evaluations + 1) - log_total)
            session.report(math.exp(log_fraction), self.shortlist.costs.min(initial=math.inf))

    def log_designs_to_solve(self) -> float:
        """The natural logarithm of about how many designs the whole search will solve.

        When pruning, those are the designs that cost no more than the last of the shortlist.
        """
        log_share = self._equivalents.log_share_needed(self.problem.option_counts)
        if not self._prune or self.shortlist.is_empty:
            return log_share + math.log(self.problem.space)
        excess = self.shortlist.costs[-1] - self._space.cheapest
        return log_share + self._space.log_count_up_to(excess)

    def _advance(self, calls: int) -> None:
        """Make up to so many calls. The host prepares one while the devices work on others."""
        pending: deque[_Call] = deque()

        def collect(leaving: int) -> None:
            while len(pending) > leaving:
                self._take_in(pending.popleft())

        for _ in range(calls):
            if self._round_is_over():
                collect(leaving=0)
                self._round = self._next_round()
            batches = self._next_batches()
            if batches:
                findings = screen_jobs(*self._arguments(batches))
                pending.append(_Call(batches, findings))
            collect(leaving=_CALLS_IN_FLIGHT)
        collect(leaving=0)

    def _round_is_over(self) -> bool:
        return self._batches_done >= self._round.end

    def _next_round(self) -> _Round:
        """A round with the bounds known so far, which solves first the cases that drop most."""
        order = np.argsort(-self._drop_shares, kind="stable").astype(np.int32)
        if not self._prune:
            return _Round(end=_NEVER, excess_cost=math.inf, deficit=math.inf, order=order)
        # Each kind of limit may be in doubt in each case.
        deficit = len(CHECKS) * FLOAT32_BAND * self._model.case_count
        if self.shortlist.is_empty:
            # Until a design is feasible, the nearest is sought.
            deficit += self.shortlist.least_deficit
        return _Round(
            end=self._batches_done + _round_length(self._batches_done),
            excess_cost=self.shortlist.cost_bound - self._space.cheapest,
            deficit=deficit,
            order=order,
        )

    def _next_batches(self) -> list[Batch]:
        """A batch for each job of a call, unless the round ends or the cursor is slow to find."""
        wanted = len(self._job_places)
        most_steps = len(self._space.parts) + _STEPS_PER_BATCH * wanted
        batches: list[Batch] = []
        for _ in range(most_steps):
            if self._cursor.ended or len(batches) == wanted or self._round_is_over():
                break
            batch = self._cursor.step(self._round.excess_cost)
            if batch is not None:
                batches.append(batch)
                self._batches_done += 1
        return batches

    def _arguments(self, batches: list[Batch]) -> tuple[Any, ...]:
        """The arguments of `screen_jobs` for these batches."""
        cutoffs = Cutoffs(
            cost=np.float64(self.shortlist.cost_bound),
            deficit=np.float64(self._round.deficit),
            order=self._round.order,
            equivalents=self._equivalents if self._equivalents.exist else None,
        )
        jobs = self._as_jobs(batches)
        return self._batch_size, self.samples, self._model, self._last_table, cutoffs, jobs

    def _as_jobs(self, batches: list[Batch]) -> Job:
        """Pad and stack batches as the jobs of one call. The jobs left over have no designs."""
        shape = (len(self._job_places), PREFIXES_PER_BLOCK)
        jobs = Job(
            prefixes=np.zeros((*shape, self._space.variable_count), self._space.dtype),
            end=np.zeros(shape, np.int32),
            shift=np.zeros(shape, np.int32),
        )
        for place, batch in zip(self._job_places, batches, strict=False):
            ends, shifts = batch.numbering()
            used = len(batch.prefixes)
            jobs.prefixes[place, :used] = batch.prefixes
            jobs.shift[place, :used] = shifts
            jobs.end[place, :used] = ends
            jobs.end[place, used:] = ends[-1]
        return jobs

    def _take_in(self, call: _Call) -> None:
        """Wait for a call's findings, and bring the counts and the shortlist up to date."""
        found = jax.tree.map(np.asarray, call.findings)
        candidates = []
        least_costs = []
        for place, batch in zip(self._job_places, call.batches, strict=False):
            design_count = int(found.solved[place])
            self.session.evaluations += design_count
            self._count_drops(design_count, found.dropped[place])
            self.shortlist.offer_nearest(found.nearest[place], float(found.deficit[place]))
            bits = found.candidates[place]
            if bits.any():
                numbers = np.flatnonzero(np.unpackbits(bits))
                candidates.append(batch.designs(numbers, self._space.last_table))
                if found.least_cost is not None:
                    least_costs.append(found.least_cost[place, numbers])
        if candidates:
            bounds = np.concatenate(least_costs) if least_costs else None
            self.shortlist.admit(np.concatenate(candidates), least_costs=bounds)

    def _count_drops(self, design_count: int, dropped: np.ndarray) -> None:
        """Credit each group of cases with the share that it dropped of the designs it was given."""
        dropped_earlier = np.cumsum(dropped) - dropped
        given = design_count - dropped_earlier
        self._drop_shares[self._round.order] += dropped / np.maximum(given, 1)

    def _hold_at_largest(self, prefixes: np.ndarray, first_open: int) -> np.ndarray:
        """Which prefixes (n,) may be feasible when every open variable takes its largest option.

        This is the dominance rule: a prefix that fails so is taken to fail with any options.
        """
        designs = prefixes.copy()
        designs[:, first_open:] = largest_options(self.problem)[first_open:]
        self.session.evaluations += len(designs)
        deficits = evaluate(self.problem, designs).violation.sum(axis=1)
        if len(designs):
            self.shortlist.offer_nearest(designs[deficits.argmin()], float(deficits.min()))
        return np.asarray(deficits <= FLOAT32_BAND)

    def _save(self) -> dict[str, np.ndarray]:
        """The search's state, under keys that belong to the checkpoint format."""
        values = {
            "best": self.shortlist.designs,
            "nearest": self.shortlist.nearest,
            "least_deficit": self.shortlist.least_deficit,
            "drops": self._drop_shares,
            "batches": self._batches_done,
            "round/end": self._round.end,
            "round/cost": self._round.excess_cost,
            "round/deficit": self._round.deficit,
            "round/order": self._round.order,
        }
        arrays = {key: np.asarray(value) for key, value in values.items()}
        return arrays | self._cursor.save()

    def _restore(self, state: dict[str, np.ndarray]) -> None:
        """Go on from the state that `_save` gave."""
        self._cursor.restore(state)
        self.shortlist.set_designs(state["best"])
        self.shortlist.nearest = state["nearest"]
        self.shortlist.least_deficit = float(state["least_deficit"])
        self._batches_done = int(state["batches"])
        if len(state["drops"]) != len(self._drop_shares):
            return  # another kind of device grouped the cases otherwise, so a new round begins
        self._drop_shares = state["drops"]
        self._round = _Round(
            end=int(state["round/end"]),
            excess_cost=float(state["round/cost"]),
            deficit=float(state["round/deficit"]),
            order=state["round/order"],
        )


def largest_options(problem: Problem) -> list[int]:
    """The design in which every variable takes its option of the greatest capacity."""
    return [knots.options[-1] for knots in find_knots(problem)]


def _batch_size(work: int, designs_per_tile: int) -> int:
    """How many designs of so much `work` a batch has: whole tiles, of about `_BATCH_WORK`."""
    tiles = _BATCH_WORK // (work * designs_per_tile)
    return designs_per_tile * int(np.clip(tiles, _FEWEST_TILES, _MOST_TILES))


def _job_places(work: int, batch_size: int) -> np.ndarray:
    """Where among a call's jobs its first batch goes, its second, and so on.

    A device takes consecutive jobs, so the batches are dealt out to each device in turn.
    """
    affordable = _BATCHES_PER_CALL * _BATCH_WORK // (work * batch_size)
    jobs_per_device = int(np.clip(affordable, 1, _BATCHES_PER_CALL))
    by_device = np.arange(device_count() * jobs_per_device).reshape(-1, jobs_per_device)
    return by_device.T.ravel()


def _round_length(batches_done: int) -> int:
    """The number of batches in the next round, which is a power of two.

    Rounds grow with the work done, so that a bound that comes late costs little, and many devices
    have enough to do.
    """
    last_doubling = (1 << batches_done.bit_length()) // 2
    length = last_doubling // _ROUNDS_PER_DOUBLING
    return min(max(length, _SHORTEST_ROUND), _LONGEST_ROUND)
