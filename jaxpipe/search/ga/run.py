"""`ga`: the genetic algorithm of Simpson, Dandy and Murphy (1994). Its steps are in `algorithm`."""

from dataclasses import asdict, dataclass

from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import require
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile
from jaxpipe.runtime.session import ProgressCallback, Session
from jaxpipe.search.ga.algorithm import Shape
from jaxpipe.search.ga.driver import evolve
from jaxpipe.search.ga.harvest import Run, harvest
from jaxpipe.search.ga.operators import Operators
from jaxpipe.search.ga.settings import (
    CROSSOVER,
    GENERATIONS,
    POPULATION,
    RUNS,
    make_setting,
    own_operators,
    require_runs_and_seed,
    run_inputs,
)
from jaxpipe.search.result import (
    KEEP,
    Result,
    conclude,
    require_decisions,
    require_no_uncertain_equipment,
)

_MAX_KEEP = 1000  # designs in a result


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GAResult(Result):
    """The result of `ga`: the cheapest designs of all its runs, and how each run did."""

    method = "ga"

    runs: tuple[Run, ...]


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
    """Run the paper's GA `runs` times, and return the `keep` cheapest distinct feasible designs.

    `crossover` is a probability for each pair of strings, and `mutation` for each bit. `penalty` is
    the cost of a metre of deficit. By default `mutation` and `penalty` scale with the problem.
    `operators` replaces any of the algorithm's steps, and `time_limit` is in seconds.
    """
    require_decisions(problem, uncertain=True)
    require_no_uncertain_equipment(problem)
    require("keep", keep, 1, _MAX_KEEP, whole=True)
    setting = make_setting(
        problem,
        population=population,
        crossover=crossover,
        mutation=mutation,
        penalty=penalty,
        generations=generations,
    )
    require_runs_and_seed(runs, seed)
    operators = operators or Operators()

    shape = Shape(setting.population, problem.option_counts, operators)
    inputs = run_inputs([setting], runs, seed)
    settings = asdict(setting) | {"runs": int(runs), "keep": int(keep), "seed": int(seed)}
    task = settings | {"operators": own_operators(operators)}
    saved = Checkpoint(checkpoint, "ga", problem, task)

    with Session(time_limit, progress, saved) as session:
        evolution = evolve(problem, shape, inputs, session, keep=keep, seed=int(seed))
        found = harvest(problem, evolution, keep)
    return conclude(
        GAResult, problem, session, found.designs, runs=tuple(found.runs), settings=settings
    )
