"""`ga`: the genetic algorithm of Simpson, Dandy and Murphy (1994)."""

from dataclasses import asdict, dataclass, field
from statistics import fmean

import numpy as np

from jaxpipe.evaluation.confirm import confirm, verdict
from jaxpipe.evaluation.design import Design
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import require
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile, function_name
from jaxpipe.runtime.session import ProgressCallback, Session
from jaxpipe.search.ga.algorithm import Rates, Shape, run_keys
from jaxpipe.search.ga.coding import substring_widths
from jaxpipe.search.ga.driver import Evolution, evolve
from jaxpipe.search.ga.operators import Operators
from jaxpipe.search.result import (
    KEEP,
    MAX_SEED,
    Result,
    best_or_nearest,
    conclude,
    require_decisions,
)

POPULATION, CROSSOVER, GENERATIONS, RUNS = 100, 0.7, 714, 10
MAX_RUNS = 100_000

# The paper's rate and penalty, in a form that carries over to other problems.
_FLIPS_PER_STRING = 0.48
_METRES_WORTH_A_DESIGN = 35


@dataclass(frozen=True)
class Run:
    """`cost` and `generation` are of the run's best feasible design and its first meeting, if it met one."""

    cost: float | None
    generation: int | None
    best_costs: np.ndarray = field(repr=False, compare=False)  # by generation, penalties included
    mean_costs: np.ndarray = field(repr=False, compare=False)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GAResult(Result):
    method = "ga"

    runs: tuple[Run, ...]


@dataclass(frozen=True)
class Setting:
    population: int
    crossover: float
    mutation: float
    penalty: float
    generations: int


def make_setting(
    problem: Problem,
    population: int,
    crossover: float,
    mutation: float | None,
    penalty: float | None,
    generations: int,
) -> Setting:
    """Check the values, and scale those that are None to the problem."""
    if mutation is None:
        mutation = float(f"{_FLIPS_PER_STRING / sum(substring_widths(problem.option_counts)):.3g}")
    if penalty is None:
        typical = sum(
            fmean(option.cost for option in variable.options) for variable in problem.variables
        )
        penalty = float(f"{typical / _METRES_WORTH_A_DESIGN:.1g}") or 1.0
    require("population", population, 2, 100_000_000, whole=True)
    require("crossover", crossover, 0, 1)
    require("mutation", mutation, 0, 1)
    require("penalty", penalty, 0, 10**18)
    require("generations", generations, 0, 2_000_000_000, whole=True)
    return Setting(
        int(population), float(crossover), float(mutation), float(penalty), int(generations)
    )


def rates_of(settings: list[Setting], runs: int, seed: int) -> Rates:
    """`runs` runs of each setting. Every setting meets the same seeds."""
    require("runs", runs, 1, MAX_RUNS, whole=True)
    require("seed", seed, 0, MAX_SEED, whole=True)
    dtypes = {
        "crossover": np.float32,
        "mutation": np.float32,
        "penalty": np.float64,
        "generations": np.int32,
    }
    columns = (
        np.array([getattr(one, name) for one in settings], dtype).repeat(runs)
        for name, dtype in dtypes.items()
    )
    return Rates(np.tile(run_keys(int(seed), runs), (len(settings), 1)), *columns)


def ga(
    problem: Problem,
    *,
    population: int = POPULATION,
    crossover: float = CROSSOVER,
    mutation: float | None = None,
    generations: int = GENERATIONS,
    penalty: float | None = None,
    runs: int = RUNS,
    keep: int = KEEP,
    seed: int = 0,
    operators: Operators | None = None,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    checkpoint: CheckpointFile = None,
) -> GAResult:
    """Run the paper's GA `runs` times, and return the `keep` cheapest distinct feasible designs met.

    `mutation` is per bit, and `penalty` per metre of deficit; by default both scale with the problem.
    """
    require_decisions(problem)
    require("keep", keep, 1, 1000, whole=True)
    setting = make_setting(problem, population, crossover, mutation, penalty, generations)
    shape = Shape(setting.population, problem.option_counts, operators or Operators())
    rates = rates_of([setting], runs, seed)
    settings = asdict(setting) | {"runs": int(runs), "keep": int(keep), "seed": int(seed)}
    saved = Checkpoint(
        checkpoint, "ga", problem, settings | {"operators": own_operators(shape.operators)}
    )
    with Session(time_limit, progress, saved) as session:
        evolution = evolve(problem, shape, rates, keep, session)
        designs, outcomes = harvest(problem, evolution, keep)
    return conclude(GAResult, problem, session, designs, runs=tuple(outcomes), settings=settings)


def own_operators(operators: Operators) -> dict[str, str]:
    """The names of those that are not the paper's."""
    papers = vars(Operators())
    return {
        step: function_name(chosen)
        for step, chosen in vars(operators).items()
        if chosen is not papers[step]
    }


def harvest(problem: Problem, evolution: Evolution, keep: int) -> tuple[list[Design], list[Run]]:
    """Confirm the archives in float64: the best designs of all the runs, and how each run did."""
    archive = evolution.archive
    cost = np.array(archive.cost)
    listed = cost < np.inf
    _, first, copies = np.unique(archive.signature[listed], return_index=True, return_inverse=True)
    distinct = archive.designs[listed][first]
    feasible = verdict(problem, distinct).feasible
    cost[listed] = np.where(feasible[copies], cost[listed].round(6), np.inf)

    runs = []
    for costs, steps, history in zip(cost, archive.step, evolution.history, strict=True):
        reached = history[~np.isnan(history[:, 0])]
        best = float(costs.min()) if costs.min() < np.inf else None
        generation = None if best is None else int(steps[costs == best].min())
        runs.append(Run(best, generation, reached[:, 0], reached[:, 1]))
    cheapest = np.argsort(cost[listed][first], kind="stable")[: min(keep, feasible.sum())]
    finalists = (
        distinct[cheapest] if feasible.any() else archive.nearest[[archive.least_deficit.argmin()]]
    )
    return best_or_nearest(confirm(problem, finalists), keep), runs
