"""`compare`: the methods side by side on one problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from jaxpipe.evaluation.confirm import confirm
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError, require, unknown
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile
from jaxpipe.runtime.devices import current_device
from jaxpipe.runtime.session import Interrupted, Progress, ProgressCallback, Session, Stop
from jaxpipe.search.enumeration.run import enumerate_within
from jaxpipe.search.methods import BY_NAME, IN_COMPARE, Method
from jaxpipe.search.result import (
    KEEP,
    MAX_SEED,
    Result,
    Unsupported,
    best_or_nearest,
    require_decisions,
)

_LONGEST_ENUMERATION = 600  # seconds


@dataclass(frozen=True)
class Entry:
    """One method's part in a comparison: its result, or why it was skipped."""

    method: str
    result: Result | None = field(default=None, repr=False)
    skipped: str | None = None

    @property
    def cost(self) -> float | None:
        return self.result.best.cost if self.result and self.result.feasible else None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Result):
    method = "compare"

    entries: tuple[Entry, ...]

    def gap(self, entry: Entry) -> float | None:
        """How much dearer than the best of all, as a fraction of it."""
        if entry.cost is None or (entry.cost and not self.best.cost):
            return None
        return entry.cost / self.best.cost - 1 if entry.cost else 0.0


def compare(
    problem: Problem,
    methods: Sequence[str] = IN_COMPARE,
    *,
    seed: int = 0,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    checkpoint: CheckpointFile = None,
) -> Comparison:
    """Run each method with its defaults. Each takes an equal share of the time that is left."""
    require_decisions(problem, uncertain=True)
    require("seed", seed, 0, MAX_SEED, whole=True)
    methods = list(
        dict.fromkeys(
            methods.lower().replace(",", " ").split() if isinstance(methods, str) else methods
        )
    )
    if strange := [name for name in methods or [""] if name not in IN_COMPARE]:
        raise InputError(unknown("method", strange[0], IN_COMPARE))
    runners = {name: _with_defaults(BY_NAME[name], problem, seed) for name in methods}
    settings = {"methods": methods, "seed": int(seed)}
    saved = Checkpoint(checkpoint, "compare", problem, settings)
    clock, entries, results = Session(time_limit, None), [], list[Result]()
    stopped: Stop = "finished"
    for number, name in enumerate(methods):
        if stopped == "interrupted" or (results and not clock.remaining):
            stopped = "interrupted" if stopped == "interrupted" else "time limit"
            entries.append(Entry(name, skipped=f"not started: {stopped}"))
            continue

        def report(now: Progress, number: int = number) -> None:
            earlier = sum(result.evaluations for result in results)
            costs = [
                cost
                for cost in (now.best_cost, *(entry.cost for entry in entries))
                if cost is not None
            ]
            if progress:
                progress(
                    Progress(
                        (number + now.fraction) / len(methods),
                        earlier + now.evaluations,
                        min(costs, default=None),
                    )
                )

        try:
            share = None if time_limit is None else clock.remaining / (len(methods) - number)
            result = runners[name](time_limit=share, progress=report, checkpoint=saved)
        except Unsupported as reason:
            entries.append(Entry(name, skipped=str(reason).partition(". Use")[0]))
            continue
        except Interrupted as interruption:
            result = interruption.result
        stopped = stopped if result.stopped == "finished" else result.stopped
        entries.append(Entry(name, result))
        results.append(result)
    if not results:
        raise InputError(f"no method could run: {entries[0].skipped}. Add another method.")
    designs = confirm(problem, [found.options for result in results for found in result.designs])
    comparison = Comparison(
        problem=problem,
        designs=tuple(best_or_nearest(designs, KEEP)),
        evaluations=sum(result.evaluations for result in results),
        seconds=sum(result.seconds for result in results),
        device=current_device().platform,
        stopped=stopped,
        settings=settings,
        resumed=any(result.resumed for result in results),
        entries=tuple(entries),
    )
    if stopped == "interrupted":
        raise Interrupted(comparison)
    return comparison


def _with_defaults(method: Method, problem: Problem, seed: int) -> Callable[..., Result]:
    """Load a method, and give it all its arguments but the time limit, progress and checkpoint."""
    if method.name == "enumerate":  # alone it may run for a day, which a comparison cannot wait for
        return partial(enumerate_within, problem, top=KEEP, longest=_LONGEST_ENUMERATION)
    if method.takes_seed:
        return partial(method.load(), problem, seed=seed)
    return partial(method.load(), problem)
