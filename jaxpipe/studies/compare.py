"""`compare`: the methods side by side on one problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from jaxpipe.evaluation.confirm import confirm
from jaxpipe.evaluation.design import Design
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError, require, unknown
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile
from jaxpipe.runtime.devices import current_device
from jaxpipe.runtime.session import Interrupted, Progress, ProgressCallback, Session, Stop
from jaxpipe.search.enumeration.run import enumerate_within
from jaxpipe.search.methods import BY_NAME, COMPARED_BY_DEFAULT, IN_COMPARE, Method
from jaxpipe.search.result import (
    KEEP,
    MAX_SEED,
    Result,
    Unsupported,
    as_one_step,
    best_or_nearest,
    day_check_for,
    require_decisions,
    without_equivalents,
)

_LONGEST_ENUMERATION = 600  # seconds; one that is expected to take longer is skipped

_Search = Callable[..., Result]  # takes `time_limit`, `progress` and `checkpoint`


@dataclass(frozen=True)
class Entry:
    """One method's part in a comparison: its result, or why it was skipped."""

    method: str
    result: Result | None = field(default=None, repr=False)
    skipped: str | None = None

    @property
    def cost(self) -> float | None:
        """The cost of the method's best design, or None if it has none that is feasible."""
        return self.result.best.cost if self.result and self.result.feasible else None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Result):
    """The result of `compare`: an entry for each method, and in `designs` the best of all."""

    method = "compare"

    entries: tuple[Entry, ...]

    def gap(self, entry: Entry) -> float | None:
        """How much dearer the entry's design is than the best of all, as a fraction of that best.

        It is None if the entry has no feasible design, or if only the best is free.
        """
        if entry.cost is None:
            return None
        if entry.cost == 0:
            return 0.0
        if self.best.cost == 0:
            return None
        return entry.cost / self.best.cost - 1


def compare(
    problem: Problem,
    methods: Sequence[str] = COMPARED_BY_DEFAULT,
    *,
    seed: int = 0,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    checkpoint: CheckpointFile = None,
) -> Comparison:
    """Run each method with its defaults. Each takes an equal share of the time that is left.

    `methods` are names, in a sequence or in one string with commas. A method that cannot take the
    problem is skipped, and its entry says why.
    """
    require_decisions(problem, uncertain=True)
    require("seed", seed, 0, MAX_SEED, whole=True)
    names = _method_names(methods)
    searches = {name: _with_defaults(BY_NAME[name], problem, seed) for name in names}
    settings = {"methods": names, "seed": int(seed)}
    shared_checkpoint = Checkpoint(checkpoint, "compare", problem, settings)

    runner = _Runner(len(names), time_limit, progress, shared_checkpoint)
    with as_one_step():
        for name, search in searches.items():
            runner.run(name, search)
    results = runner.results
    if not results:
        raise InputError(f"no method could run: {runner.entries[0].skipped}. Add another method.")

    designs = _best_of_all(problem, results)
    comparison = Comparison(
        problem=problem,
        designs=designs,
        day_check=day_check_for(problem, designs, runner.stopped),
        evaluations=sum(result.evaluations for result in results),
        seconds=sum(result.seconds for result in results),
        device=current_device().platform,
        stopped=runner.stopped,
        settings=settings,
        resumed=any(result.resumed for result in results),
        entries=tuple(runner.entries),
    )
    if runner.stopped == "interrupted":
        raise Interrupted(comparison)
    return comparison


def _best_of_all(problem: Problem, results: Sequence[Result]) -> tuple[Design, ...]:
    found = [design for result in results for design in result.designs]
    of_one_size = confirm(problem, [design.options for design in found if not design.segments])
    distinct = without_equivalents(problem, of_one_size) + [one for one in found if one.segments]
    distinct.sort(key=lambda design: (design.violation, design.cost))
    return tuple(best_or_nearest(distinct, KEEP))


def _method_names(methods: Sequence[str]) -> list[str]:
    """The names that the caller gave, in their order and once each. Refuses any that is unknown."""
    if isinstance(methods, str):
        methods = methods.lower().replace(",", " ").split()
    names = list(dict.fromkeys(methods))
    if not names:
        raise InputError(unknown("method", "", IN_COMPARE))
    for name in names:
        if name not in IN_COMPARE:
            raise InputError(unknown("method", name, IN_COMPARE))
    return names


def _with_defaults(method: Method, problem: Problem, seed: int) -> _Search:
    """Load a method, and give it all its arguments but the time limit, progress and checkpoint."""
    if method.name == "enumerate":  # alone it may run for a day, which a comparison cannot wait for
        return partial(enumerate_within, problem, top=KEEP, longest=_LONGEST_ENUMERATION)
    if method.takes_seed:
        return partial(method.load(), problem, seed=seed)
    return partial(method.load(), problem)


class _Runner:
    """Runs methods one after another, under one time limit, progress callback and checkpoint."""

    def __init__(
        self,
        method_count: int,
        time_limit: float | None,
        progress: ProgressCallback | None,
        checkpoint: Checkpoint,
    ) -> None:
        self.entries: list[Entry] = []  # of the methods that have had their turn
        self.stopped: Stop = "finished"
        self._method_count = method_count
        self._clock = Session(time_limit, progress=None)  # each method opens a session of its own
        self._progress = progress
        self._checkpoint = checkpoint

    @property
    def results(self) -> list[Result]:
        """The results so far, of the methods that were not skipped."""
        return [entry.result for entry in self.entries if entry.result]

    def run(self, name: str, search: _Search) -> None:
        """Give the next method its turn, and add its entry."""
        if self._must_stop():
            self.entries.append(Entry(name, skipped=f"not started: {self.stopped}"))
            return
        try:
            result = search(
                time_limit=self._share_of_time(),
                progress=self._report,
                checkpoint=self._checkpoint,
            )
        except Unsupported as refusal:
            # The message ends by advising another method, which a comparison has no need of.
            cause, _, _advice = str(refusal).partition(". Use")
            self.entries.append(Entry(name, skipped=cause))
            return
        except Interrupted as interruption:
            result = interruption.result
        if result.stopped != "finished":
            self.stopped = result.stopped
        self.entries.append(Entry(name, result=result))

    def _must_stop(self) -> bool:
        """Whether to start no more methods. The time limit counts only once there is a result."""
        if self.stopped == "interrupted":
            return True
        if self.results and self._clock.remaining == 0:
            self.stopped = "time limit"
            return True
        return False

    def _share_of_time(self) -> float | None:
        """The next method's time limit, in seconds."""
        if self._clock.time_limit is None:
            return None
        methods_left = self._method_count - len(self.entries)
        return self._clock.remaining / methods_left

    def _report(self, now: Progress) -> None:
        """Pass on the running method's progress as that of the whole comparison."""
        if not self._progress:
            return
        costs = [now.best_cost, *(entry.cost for entry in self.entries)]
        overall = Progress(
            fraction=(len(self.entries) + now.fraction) / self._method_count,
            evaluations=sum(result.evaluations for result in self.results) + now.evaluations,
            best_cost=min((cost for cost in costs if cost is not None), default=None),
        )
        self._progress(overall)
