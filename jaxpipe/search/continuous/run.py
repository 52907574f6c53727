"""`continuous`: gradient descent on continuous diameters, then rounding to real options."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxpipe.evaluation.binding import BindingCases
from jaxpipe.evaluation.confirm import confirm, warm_up
from jaxpipe.evaluation.evaluate import evaluate
from jaxpipe.evaluation.relaxed import evaluate_continuous, relax
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import require
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile, function_name
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import float64_scope
from jaxpipe.runtime.session import ProgressCallback, Session
from jaxpipe.search.common import descent
from jaxpipe.search.common.descent import STEPS, CostFunction
from jaxpipe.search.common.ladders import find_ladders
from jaxpipe.search.continuous.rounding import Rounding
from jaxpipe.search.result import (
    KEEP,
    MAX_SEED,
    Result,
    best_or_nearest,
    conclude,
    require_decisions,
)

STARTS = 128

_MOST_WORK, _FEWEST_STARTS = 20_000_000, 8  # starts times links times cases
_DESCENT_SHARE = 0.6  # of the progress, and of a time limit
_STEPS_PER_CHECK, _STARTS_CHECKED = 10, 4  # under many load cases, for those that they break
_SETTLED = 0.005  # m of violation that a relaxed design may keep

_advance = Program(descent.advance, static=1)


@dataclass(frozen=True)
class Relaxed:
    """The best continuous design. A penalty method leaves it within millimetres of its limits, on either side."""

    cost: float
    diameters: dict[
        str, float
    ]  # m, by pipe; equivalent diameters where a pipe may be left, cleaned or duplicated
    violation: float  # m, in float64


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ContinuousResult(Result):
    method = "continuous"

    relaxed: Relaxed


def continuous(
    problem: Problem,
    *,
    starts: int | None = None,
    cost: CostFunction | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    checkpoint: CheckpointFile = None,
) -> ContinuousResult:
    """Minimise cost plus a growing penalty with exact gradients, from `starts` random designs; then round.

    By default there are 128 starts, or fewer on a large problem with many load cases.

    `cost` replaces the catalogue's curves in the first stage: a JAX function from one design's
    diameters (decisions,), in metres, to its total cost. Rounded designs have the catalogue's costs.
    """
    require_decisions(problem)
    affordable = _MOST_WORK // problem.work
    starts = min(STARTS, max(_FEWEST_STARTS, affordable // 2)) if starts is None else starts
    require("starts", starts, 1, max(STARTS, affordable), whole=True)
    require("seed", seed, 0, MAX_SEED, whole=True)
    random = np.random.default_rng(seed)
    settings = {"starts": int(starts), "seed": int(seed)}
    saved = Checkpoint(
        checkpoint, "continuous", problem, settings | {"cost": cost and function_name(cost)}
    )
    with Session(time_limit, progress, saved) as session, float64_scope():
        with session.preparing():
            cases = BindingCases(problem, starts, session.state.get("cases"))
            ladders, relaxation = find_ladders(problem), replace(relax(problem), model=cases.model)
            fixed, state = descent.init(ladders, starts, random, relaxation.breaks.dtype.type)
            state = _restored(state, session.state) if session.resumed else state

            def prepare_the_rest() -> None:
                evaluate(problem, np.zeros((1, len(ladders)), int))
                warm_up(problem)
                evaluate_continuous(problem, np.exp(np.asarray(state.x)[:1]), precision="float64")

            _advance.compile(
                cost,
                relaxation,
                fixed,
                state,
                *np.array([0, 0], np.int32),
                meanwhile=prepare_the_rest,
            )

        taken = int(session.state.get("steps", 0))
        reserve = session.remaining * (1 - _DESCENT_SHARE) if time_limit is not None else 0
        for size in session.chunks(lambda: taken < STEPS, STEPS):  # noqa: B023
            count = min(size, STEPS - taken)
            if cases.chooses:
                if not taken % _STEPS_PER_CHECK:
                    some = np.roll(
                        np.asarray(state.x), -taken // _STEPS_PER_CHECK * _STARTS_CHECKED, 0
                    )[:_STARTS_CHECKED]
                    cases.learn(
                        evaluate_continuous(problem, np.exp(some), precision="float64").slack
                    )
                    relaxation = replace(relaxation, model=cases.model)
                count = min(count, _STEPS_PER_CHECK - taken % _STEPS_PER_CHECK)
            state = jax.block_until_ready(
                _advance(cost, relaxation, fixed, state, *np.array([taken, count], np.int32))
            )
            taken += count
            session.evaluations += count * starts
            session.state = _as_arrays(state) | {"steps": np.array(taken), "cases": cases.solved}
            session.report(_DESCENT_SHARE * taken / STEPS, np.inf)
            if taken < STEPS and session.remaining < reserve:
                break
        x = np.asarray(state.x, float)
        relaxed = _best_relaxed(problem, np.exp(x), cost)

        rounding = (_ResumingRounding if taken == STEPS else Rounding)(
            problem, ladders, session, random
        )
        for _ in session.turns(rounding.steps(x)):
            session.report(
                _DESCENT_SHARE + (1 - _DESCENT_SHARE) * rounding.done, rounding.best_cost
            )
        if taken < STEPS and session.stopped == "finished":
            session.stopped = "time limit"
        designs = best_or_nearest(confirm(problem, rounding.found), KEEP)
    return conclude(ContinuousResult, problem, session, designs, relaxed=relaxed, settings=settings)


def _as_arrays(state: descent.State) -> dict[str, np.ndarray]:
    """The keys belong to the checkpoint format, whatever Optax calls its fields."""
    arrays = {"x": state.x, "count": state.adam.count, "mu": state.adam.mu, "nu": state.adam.nu}
    return {key: np.asarray(array) for key, array in arrays.items()}


def _restored(blank: descent.State, arrays: dict[str, np.ndarray]) -> descent.State:
    adam = blank.adam._replace(count=arrays["count"], mu=arrays["mu"], nu=arrays["nu"])
    return jax.device_put(descent.State(arrays["x"], adam))  # type: ignore[arg-type]


class _ResumingRounding(Rounding):
    """Keeps how far each design has been improved, and takes it up from there."""

    _begun = 0

    def improve(
        self, design: np.ndarray, cost: float, violation: float
    ) -> Iterator[tuple[np.ndarray, tuple[float, float]]]:
        state, name = self.session.state, f"rounding/{self._begun}"
        self._begun += 1
        if f"{name}/rungs" in state:
            design, (cost, violation) = state[f"{name}/rungs"], state[f"{name}/score"]
            self.found[-1] = self.designs(design)
            self.best_cost = min(self.best_cost, cost if violation == 0 else np.inf)
        if f"{name}/done" not in state:
            for rungs, score in super().improve(design, cost, violation):
                state |= {f"{name}/rungs": rungs, f"{name}/score": np.array(score)}
                yield rungs, score
            state[f"{name}/done"] = np.array(True)


def _best_relaxed(problem: Problem, diameters: np.ndarray, cost: CostFunction | None) -> Relaxed:
    result = evaluate_continuous(problem, diameters, precision="float64")
    costs = np.asarray(jax.vmap(cost)(jax.numpy.asarray(diameters))) if cost else result.cost
    violation = result.violation.sum(1)
    best = np.lexsort((costs, np.maximum(violation, _SETTLED)))[0]
    by_pipe = {
        pipe.id: float(size)
        for variable, size in zip(problem.variables, diameters[best], strict=True)
        for pipe in variable.pipes
    }
    return Relaxed(float(costs[best]), by_pipe, float(violation[best]))
