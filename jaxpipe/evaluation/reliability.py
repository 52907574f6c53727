"""Samples of uncertain demand and roughness, and the share of them in which a design holds."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.evaluation.margins import holds
from jaxpipe.evaluation.model import Model, Scenarios, prepare
from jaxpipe.evaluation.scoring import (
    Solved,
    discrete_tile,
    option_dtype,
    over_cases,
    worst_margins,
)
from jaxpipe.hydraulics.system import Status
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import float64_scope

_Z_95 = 1.959964
_SMALLEST_FACTOR = 0.01
_FEWEST_SAMPLES, _MOST_SAMPLES = 500, 20_000
_WORK = 2_000_000  # samples times cases times links, as is the next
_WORK_AT_ONCE = 1_000_000
_FAILURES_EXPECTED = 20  # at the least, among the samples, in a design that is just reliable enough
_SEARCH, _VERDICT = range(2)  # the two streams of random numbers


class Reliability(NamedTuple):
    system: float  # the share of samples in which every limit holds in every load case
    interval: tuple[float, float]  # 95%
    nodes: np.ndarray  # (junctions,) the share in which a junction's own limits hold
    shortfall: (
        float  # m of violation in the sample that decides; 0 if the design is reliable enough
    )


def wilson_interval(successes: int, trials: int) -> tuple[float, float]:
    middle = successes + _Z_95**2 / 2
    half = _Z_95 * math.sqrt(successes * (trials - successes) / trials + _Z_95**2 / 4)
    return max(0.0, (middle - half) / (trials + _Z_95**2)), min(
        1.0, (middle + half) / (trials + _Z_95**2)
    )


def sample_count(problem: Problem) -> int:
    """How many samples give the verdict. It depends on the problem alone, so every command gives one figure."""
    assert problem.uncertainty
    affordable = _WORK // problem.work
    needed = round(_FAILURES_EXPECTED / (1 - problem.uncertainty.reliability))
    return min(max(affordable, needed, _FEWEST_SAMPLES), _MOST_SAMPLES)


def search_samples(problem: Problem, seed: int, count: int) -> Scenarios:
    """Every load case of each sample, sample by sample. The verdict never uses these."""
    return _draw(problem, np.random.default_rng([_SEARCH, seed]), count)


def _draw(problem: Problem, random: np.random.Generator, count: int) -> Scenarios:
    assert problem.uncertainty
    network, cases = problem.network, len(problem.load_cases)

    def factors(variation: float, *shape: int) -> np.ndarray | None:
        if not variation:
            return None
        return np.maximum(random.normal(1, variation, (*shape, count)), _SMALLEST_FACTOR).repeat(
            cases, -1
        )

    return Scenarios(
        np.tile(np.arange(cases), count),
        factors(problem.uncertainty.demand_cv, len(network.junctions)),
        factors(problem.uncertainty.roughness_cv, 2, len(network.pipes)),
    )


@Program
def _judge(model: Model, options: Array) -> tuple[Array, Array]:
    """The deficit (scenarios,) of one design (variables,), and which junctions hold (scenarios, junctions)."""

    def summarise(solved: Solved) -> tuple[Array, Array]:
        margins = worst_margins(model.system.backend, solved)
        junctions_hold = jnp.broadcast_to(
            margins.status == int(Status.CONVERGED), solved.solution.head.shape
        )
        for block in solved.margins.at_junctions.values():
            junctions_hold &= holds(block)
        return jnp.where(holds(margins.slack), 0, margins.deficit), junctions_hold.T

    return over_cases(model, discrete_tile(model, options[:, None]), summarise)


def _batches(problem: Problem) -> Iterator[Model]:
    """The verdict's samples in models of one shape, so that memory does not grow with their number."""
    preparation, total, random = (
        prepare(problem),
        sample_count(problem),
        np.random.default_rng([_VERDICT, 0]),
    )
    exact = preparation.model(exact=True)
    batches = math.ceil(total * problem.work / _WORK_AT_ONCE)
    size = math.ceil(total / batches)
    for _ in range(0, total, size):
        yield preparation.under(exact, _draw(problem, random, size), exact.lanes)


def warm_up_reliability(problem: Problem) -> None:
    with float64_scope():
        model = next(_batches(problem))
        _judge.compile(model, np.zeros(len(problem.variables), option_dtype(model)))


def estimate_reliability(problem: Problem, designs: np.ndarray) -> list[Reliability]:
    """In float64, on samples that no search sees."""
    assert problem.uncertainty
    total, cases = sample_count(problem), len(problem.load_cases)
    deficits: list[list[np.ndarray]] = [[] for _ in designs]
    holding, seen = np.zeros((len(designs), len(problem.network.junctions))), 0
    with float64_scope():
        for model in _batches(problem):
            for number, design in enumerate(designs.astype(option_dtype(model))):
                deficit, junctions_hold = (np.asarray(array)[0] for array in _judge(model, design))
                deficits[number].append(deficit.reshape(-1, cases).sum(1)[: total - seen])
                holding[number] += (
                    junctions_hold.reshape(-1, cases, junctions_hold.shape[1])
                    .all(1)[: total - seen]
                    .sum(0)
                )
            seen += model.case_count // cases
    deciding = int(np.argmax(np.arange(1, total + 1) / total >= problem.uncertainty.reliability))
    found = []
    for parts, nodes in zip(deficits, holding, strict=True):
        ranked = np.sort(np.concatenate(parts))
        passes = int((ranked == 0).sum())
        found.append(
            Reliability(
                passes / total,
                wilson_interval(passes, total),
                nodes / total,
                float(ranked[deciding]),
            )
        )
    return found
