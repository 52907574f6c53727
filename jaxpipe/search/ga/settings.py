"""The genetic algorithm's settings: the paper's defaults, and the checks of a caller's own."""

from dataclasses import dataclass
from statistics import fmean

import numpy as np

from jaxpipe.evaluation.confirm import verdict
from jaxpipe.problem.decisions.as_built import as_built_designs
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import require
from jaxpipe.runtime.checkpoint import function_name
from jaxpipe.search.ga.algorithm import RunInputs
from jaxpipe.search.ga.coding import string_length
from jaxpipe.search.ga.operators import Operators
from jaxpipe.search.result import MAX_SEED

POPULATION = 100
CROSSOVER = 0.7
GENERATIONS = 714  # the paper's 50,000 evaluations, at population times crossover in each
RUNS = 10  # as in the paper's Table 9

# The paper's mutation rate and penalty, in a form that carries over to other problems.
_FLIPS_PER_STRING = 0.48  # 0.02 for each of its 24 bits
_METRES_WORTH_A_DESIGN = 35  # of deficit, which cost as much as a random design; $70,000 each
_METRES_WORTH_THE_ENERGY = 3  # fewer, since a tank that ends a metre low has saved much pumping

_MAX_RUNS = 100_000
_MAX_POPULATION = 100_000_000
_MAX_PENALTY = 10**18
_MAX_GENERATIONS = 2_000_000_000  # they are counted in int32


@dataclass(frozen=True)
class Setting:
    """One choice of the genetic algorithm's parameters."""

    population: int  # strings in a generation
    crossover: float  # the probability that a pair of strings crosses over
    mutation: float  # the probability that a bit flips
    penalty: float  # the cost of a metre of deficit
    generations: int  # bred after the first, which is random


def make_setting(
    problem: Problem,
    *,
    population: int = POPULATION,
    crossover: float = CROSSOVER,
    mutation: float | None = None,
    penalty: float | None = None,
    generations: int = GENERATIONS,
) -> Setting:
    """Check a caller's values. A mutation rate or penalty of None is scaled to the problem."""
    if mutation is None:
        mutation = _default_mutation(problem)
    if penalty is None:
        penalty = _default_penalty(problem)
    require("population", population, 2, _MAX_POPULATION, whole=True)
    require("crossover", crossover, 0, 1)
    require("mutation", mutation, 0, 1)
    require("penalty", penalty, 0, _MAX_PENALTY)
    require("generations", generations, 0, _MAX_GENERATIONS, whole=True)
    return Setting(
        population=int(population),
        crossover=float(crossover),
        mutation=float(mutation),
        penalty=float(penalty),
        generations=int(generations),
    )


def _default_mutation(problem: Problem) -> float:
    """The rate that flips as many bits of a string as the paper's does."""
    return _rounded(_FLIPS_PER_STRING / string_length(problem.option_counts), figures=3)


def _default_penalty(problem: Problem) -> float:
    """The penalty that is the same share of a random design's mean cost as the paper's is."""
    mean_cost = sum(
        fmean(option.cost for option in variable.options) for variable in problem.variables
    )
    per_metre = mean_cost / _METRES_WORTH_A_DESIGN
    if problem.energy:
        as_built = verdict(problem, as_built_designs(problem.variables)[-1:])
        per_metre += float(as_built.energy_cost.sum()) / _METRES_WORTH_THE_ENERGY
    penalty = _rounded(per_metre, figures=1)
    return penalty or 1.0  # a deficit must count even where every option is free


def _rounded(value: float, figures: int) -> float:
    """The value to so many significant figures."""
    return float(f"{value:.{figures}g}")


def require_runs_and_seed(runs: int, seed: int) -> None:
    """Raise unless the number of runs and the seed are whole numbers within their ranges."""
    require("runs", runs, 1, _MAX_RUNS, whole=True)
    require("seed", seed, 0, MAX_SEED, whole=True)


def run_inputs(settings: list[Setting], runs: int, seed: int) -> RunInputs:
    """The inputs of `runs` runs of each setting in turn. Every setting meets the same keys."""

    def for_each_run(values: list[float], dtype: type) -> np.ndarray:
        return np.array(values, dtype).repeat(runs)

    return RunInputs(
        key=np.tile(_run_keys(int(seed), runs), (len(settings), 1)),
        crossover=for_each_run([setting.crossover for setting in settings], np.float32),
        mutation=for_each_run([setting.mutation for setting in settings], np.float32),
        penalty=for_each_run([setting.penalty for setting in settings], np.float64),
        generations=for_each_run([setting.generations for setting in settings], np.int32),
    )


def _run_keys(seed: int, runs: int) -> np.ndarray:
    """The data (runs, 2) of each run's key, which depends only on the seed and the run's number."""
    sequences = (np.random.SeedSequence(seed, spawn_key=(run,)) for run in range(runs))
    return np.array([sequence.generate_state(n_words=2) for sequence in sequences])


def own_operators(operators: Operators) -> dict[str, str]:
    """The names of the operators that are not the paper's, by step, for a checkpoint to compare."""
    papers = vars(Operators())
    return {
        step: function_name(chosen)
        for step, chosen in vars(operators).items()
        if chosen is not papers[step]
    }
