"""Samples of uncertain demand and roughness, and the share of them in which a design holds.

A sample is one draw of all the random factors. It is solved under every load case, and a scenario
is one load case of one sample.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.evaluation.kernels.lanes import Outcome
from jaxpipe.evaluation.kernels.margins import holds
from jaxpipe.evaluation.kernels.option_lookup import discrete_tile, option_dtype
from jaxpipe.evaluation.kernels.scoring import worst_margins
from jaxpipe.evaluation.kernels.solving import over_cases
from jaxpipe.evaluation.prepared.model import Model, Scenarios
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.system import Status
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import float64_scope

_Z_95 = 1.959964  # standard deviations on either side that hold 95% of a normal distribution
_SMALLEST_FACTOR = 0.01  # so that no demand or roughness changes its sign
_FEWEST_SAMPLES = 500
_MOST_SAMPLES = 20_000
_AFFORDABLE_WORK = 2_000_000  # samples times cases times links, for one verdict
_WORK_PER_BATCH = 1_000_000  # samples times cases times links, in memory at once
_CONFIRMING_WORK = 1 << 26  # designs times samples times cases times links
_FEWEST_VERDICTS = 20
_FAILURES_EXPECTED = 20  # at the least, among the samples, in a design that is just reliable enough

# Two streams of random numbers, so that no search is judged on the samples that it was fitted to.
_SEARCH_STREAM = 0
_VERDICT_STREAM = 1
_VERDICT_SEED = 0


class Reliability(NamedTuple):
    """How often one design meets its limits, among the verdict's samples."""

    system: float  # the share of samples in which every limit holds in every load case
    interval: tuple[float, float]  # the 95% confidence interval of that share
    nodes: np.ndarray  # (junctions,) the share in which a junction's own limits hold
    shortfall: float  # m of violation in the sample that decides; 0 if it is reliable enough


class _Outcomes(NamedTuple):
    """How one design fares. The leading axes are those of its scenarios, or of its samples."""

    deficit: Any  # (...) m; exactly 0 where every limit holds
    junctions_hold: Any  # (..., junctions) whether each junction's own limits hold


def wilson_interval(successes: int, trials: int) -> tuple[float, float]:
    """Wilson's 95% confidence interval for the chance of success."""
    z_squared = _Z_95**2
    middle = successes + z_squared / 2
    half_width = _Z_95 * math.sqrt(successes * (trials - successes) / trials + z_squared / 4)
    low = (middle - half_width) / (trials + z_squared)
    high = (middle + half_width) / (trials + z_squared)
    return max(0.0, low), min(1.0, high)


def sample_count(problem: Problem) -> int:
    """How many samples give the verdict.

    It depends on the problem alone, so every command gives a design the same reliability.
    """
    assert problem.uncertainty
    affordable = _AFFORDABLE_WORK // problem.work
    needed = round(_FAILURES_EXPECTED / (1 - problem.uncertainty.reliability))
    return min(max(affordable, needed, _FEWEST_SAMPLES), _MOST_SAMPLES)


def affordable_verdicts(problem: Problem) -> int:
    """How many designs a search can have measured at its end, in a second or two."""
    return max(_FEWEST_VERDICTS, _CONFIRMING_WORK // (problem.work * sample_count(problem)))


def are_reliable(problem: Problem, designs: np.ndarray) -> np.ndarray:
    """Mark the designs (n, variables) that the verdict finds reliable enough."""
    assert problem.uncertainty
    shares = np.array([estimate.system for estimate in estimate_reliability(problem, designs)])
    return shares >= problem.uncertainty.reliability


def search_samples(problem: Problem, seed: int, count: int) -> Scenarios:
    """The scenarios of `count` samples for a search. The verdict never uses these."""
    return _draw_samples(problem, np.random.default_rng([_SEARCH_STREAM, seed]), count)


def _draw_samples(problem: Problem, random: np.random.Generator, count: int) -> Scenarios:
    """Every load case of `count` new samples, sample by sample."""
    assert problem.uncertainty
    cases = len(problem.load_cases)

    def draw_factors(variation: float, shape: tuple[int, ...]) -> np.ndarray | None:
        if not variation:
            return None
        by_sample = random.normal(loc=1, scale=variation, size=(*shape, count))
        return np.maximum(by_sample, _SMALLEST_FACTOR).repeat(cases, axis=-1)

    of_junctions = (len(problem.network.junctions),)
    of_pipes_and_duplicates = (2, len(problem.network.pipes))
    return Scenarios(
        case=np.tile(np.arange(cases), count),
        demands=draw_factors(problem.uncertainty.demand_cv, of_junctions),
        roughness=draw_factors(problem.uncertainty.roughness_cv, of_pipes_and_duplicates),
    )


def _sample_batches(problem: Problem) -> Iterator[Scenarios]:
    """The verdict's samples in batches of one size, so that memory does not grow with their number.

    The last batch may hold more samples than are wanted.
    """
    random = np.random.default_rng([_VERDICT_STREAM, _VERDICT_SEED])
    total = sample_count(problem)
    batch_count = math.ceil(total * problem.work / _WORK_PER_BATCH)
    batch_size = math.ceil(total / batch_count)
    for _ in range(0, total, batch_size):
        yield _draw_samples(problem, random, batch_size)


def first_samples(problem: Problem, count: int) -> Scenarios:
    """The scenarios of the verdict's first `count` samples."""
    wanted = count * len(problem.load_cases)
    batches = []
    for batch in _sample_batches(problem):
        batches.append(batch)
        if len(batches) * len(batch.case) >= wanted:
            break
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :wanted], *batches)


def _batches(problem: Problem) -> Iterator[Model]:
    """A model of each batch of the verdict's samples. A tile holds one design in many scenarios."""
    preparation = prepare(problem)
    exact = preparation.model(exact=True)
    for scenarios in _sample_batches(problem):
        yield preparation.with_scenarios(exact, scenarios, per_tile=exact.lanes)


@Program
def _solve_scenarios(model: Model, options: Array) -> _Outcomes:
    """The outcomes (1, scenarios, ...) of one design's option numbers (variables,)."""

    def summarise(outcome: Outcome) -> _Outcomes:
        margins = worst_margins(model.system.backend, outcome)
        converged = margins.status == int(Status.CONVERGED)
        junctions_hold = jnp.broadcast_to(converged, (model.system.junctions, len(converged)))
        for margin in outcome.margins.at_junctions.values():
            junctions_hold &= holds(margin)
        deficit = jnp.where(holds(margins.slack), 0, margins.deficit)
        return _Outcomes(deficit, junctions_hold.T)

    return over_cases(model, discrete_tile(model, options[:, None]), summarise)


def _solve_samples(model: Model, design: np.ndarray, cases: int) -> _Outcomes:
    """The outcomes (samples, ...) of one design in a batch, each over the sample's load cases."""
    by_scenario = _solve_scenarios(model, design)
    samples = model.case_count // cases
    deficit = np.asarray(by_scenario.deficit).reshape(samples, cases)
    junctions_hold = np.asarray(by_scenario.junctions_hold).reshape(samples, cases, -1)
    return _Outcomes(deficit=deficit.sum(axis=1), junctions_hold=junctions_hold.all(axis=1))


def warm_up_reliability(problem: Problem) -> None:
    """Compile the estimate ahead, so that a time limit or Ctrl-C need not wait for it."""
    with float64_scope():
        model = next(_batches(problem))
        _solve_scenarios.compile(model, np.zeros(len(problem.variables), option_dtype(model)))


def estimate_reliability(problem: Problem, designs: np.ndarray) -> list[Reliability]:
    """The reliability of designs (n, variables), in float64, on samples that no search sees."""
    assert problem.uncertainty
    cases = len(problem.load_cases)
    # For each design: its deficits batch by batch, and in how many samples each junction holds.
    deficits: list[list[np.ndarray]] = [[] for _ in designs]
    junction_passes = np.zeros((len(designs), len(problem.network.junctions)))

    samples_left = sample_count(problem)
    with float64_scope():
        for model in _batches(problem):
            for number, design in enumerate(designs.astype(option_dtype(model))):
                outcomes = _solve_samples(model, design, cases)
                deficits[number].append(outcomes.deficit[:samples_left])
                junction_passes[number] += outcomes.junctions_hold[:samples_left].sum(axis=0)
            samples_left -= model.case_count // cases

    return [
        _reliability(np.concatenate(batches), passes, problem.uncertainty.reliability)
        for batches, passes in zip(deficits, junction_passes, strict=True)
    ]


def _reliability(deficits: np.ndarray, junction_passes: np.ndarray, required: float) -> Reliability:
    """Sum up one design's deficits (samples,), given the share of samples that must pass."""
    samples = len(deficits)
    passes = int((deficits == 0).sum())
    # With the samples ranked from the best, the one that makes up the required share decides.
    share_up_to = np.arange(1, samples + 1) / samples
    deciding = int(np.argmax(share_up_to >= required))
    return Reliability(
        system=passes / samples,
        interval=wilson_interval(passes, samples),
        nodes=junction_passes / samples,
        shortfall=float(np.sort(deficits)[deciding]),
    )
