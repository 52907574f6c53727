"""`sweep`: many settings of the genetic algorithm, many seeds each."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from jaxpipe.evaluation.confirm import confirm
from jaxpipe.evaluation.reliability import wilson_interval
from jaxpipe.problem.problem import Problem
from jaxpipe.problem.sweep_file import MAX_SETTINGS, SETTING_NAMES
from jaxpipe.reading.faults import Faults, InputError, require, unknown
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile
from jaxpipe.runtime.session import ProgressCallback, Session
from jaxpipe.search.ga.algorithm import Shape
from jaxpipe.search.ga.driver import evolve, has_begun
from jaxpipe.search.ga.operators import Operators
from jaxpipe.search.ga.run import (
    CROSSOVER,
    GENERATIONS,
    MAX_RUNS,
    POPULATION,
    RUNS,
    Run,
    Setting,
    harvest,
    make_setting,
    own_operators,
    rates_of,
)
from jaxpipe.search.result import (
    KEEP,
    MAX_SEED,
    Result,
    best_or_nearest,
    conclude,
    require_decisions,
)

QUANTILES = {"min": 0.0, "q25": 0.25, "median": 0.5, "q75": 0.75, "max": 1.0}


@dataclass(frozen=True)
class SettingResult:
    """Over the runs that reached their last generation; the figures are None if there are none."""

    setting: Setting
    runs: tuple[Run, ...] = field(repr=False)
    success: float | None  # the share that met the best cost of the sweep
    interval: tuple[float, float] | None  # Wilson's, at 95%
    costs: dict[str, float | None]  # by QUANTILES; None where that run met no feasible design
    evaluations_to_best: float | None  # the median, over the runs that met it


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SweepResult(Result):
    method = "sweep"

    table: tuple[SettingResult, ...]


def sweep(
    problem: Problem,
    settings: Sequence[Mapping[str, float]],
    runs: int = RUNS,
    *,
    seed: int = 0,
    operators: Operators | None = None,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    checkpoint: CheckpointFile = None,
) -> SweepResult:
    """Run `ga` under each setting, with the same seeds. Only a new population size compiles again.

    A setting holds any of population, crossover, mutation, penalty, and either generations or
    paper_evaluations, which is generations times population times crossover.
    """
    require_decisions(problem)
    require("the number of settings", len(settings), 1, MAX_SETTINGS, whole=True)
    require("runs", runs, 1, MAX_RUNS, whole=True)
    require("seed", seed, 0, MAX_SEED, whole=True)
    faults, resolved = Faults(), []
    for index, given in enumerate(settings):
        with faults.at():
            resolved.append(_resolve(problem, given, index))
    faults.raise_any()
    work = [setting.population * (setting.generations + 1) for setting in resolved]
    outcomes: list[list[Run]] = [[] for _ in resolved]
    finalists, done = [], 0.0
    operators, shared = operators or Operators(), {"runs": int(runs), "seed": int(seed)}
    task = shared | {"settings": list(map(asdict, resolved)), "operators": own_operators(operators)}
    with Session(time_limit, progress, Checkpoint(checkpoint, "sweep", problem, task)) as session:
        earlier = session.evaluations
        for population in dict.fromkeys(setting.population for setting in resolved):
            if (
                session.evaluations > earlier
                and not has_begun(session, population)
                and session.must_stop()
            ):
                break
            members = [
                at for at, setting in enumerate(resolved) if setting.population == population
            ]
            share = (done, done := done + sum(work[at] for at in members) / sum(work))
            rates = rates_of([resolved[at] for at in members], runs, seed)
            shape = Shape(population, problem.option_counts, operators)
            designs, found = harvest(
                problem, evolve(problem, shape, rates, KEEP, session, share), KEEP
            )
            finalists += [design.options for design in designs]
            for place, at in enumerate(members):
                own = found[place * runs : (place + 1) * runs]
                outcomes[at] = [
                    run for run in own if len(run.best_costs) > resolved[at].generations
                ]
        designs = best_or_nearest(confirm(problem, finalists), KEEP)
    best = designs[0].cost if designs[0].feasible else -math.inf
    table = tuple(
        _summarise(setting, found, best) for setting, found in zip(resolved, outcomes, strict=True)
    )
    return conclude(SweepResult, problem, session, designs, table=table, settings=shared)


def _resolve(problem: Problem, given: Mapping[str, Any], index: int) -> Setting:
    try:
        if strange := [name for name in given if name not in SETTING_NAMES]:
            raise InputError(unknown("key", strange[0], SETTING_NAMES))
        values: dict[str, Any] = {
            "population": POPULATION,
            "crossover": CROSSOVER,
            "mutation": None,
            "penalty": None,
        }
        values |= given
        budget = values.pop("paper_evaluations", None)
        setting = make_setting(problem, **{"generations": GENERATIONS, **values})
        if budget is None:
            return setting
        require("paper_evaluations", budget, 1, 10**15)
        if "generations" in given or not setting.crossover:
            raise InputError(
                "paper_evaluations needs a crossover above zero, and takes the place of generations."
            )
        return make_setting(
            problem,
            **values,
            generations=int(budget / (setting.population * setting.crossover) + 1e-9),
        )
    except InputError as error:
        raise InputError(f"setting {index + 1}: {error}") from None


def _summarise(setting: Setting, runs: list[Run], best: float) -> SettingResult:
    if not runs:
        return SettingResult(setting, (), None, None, dict.fromkeys(QUANTILES), None)
    costs = np.array([math.inf if run.cost is None else run.cost for run in runs])
    met = [
        (run.generation or 0) + 1
        for run, cost in zip(runs, costs, strict=True)
        if cost <= best + 1e-9 * abs(best)
    ]
    quantiles = {
        name: float(np.quantile(costs, level, method="inverted_cdf"))
        for name, level in QUANTILES.items()
    }
    return SettingResult(
        setting,
        tuple(runs),
        len(met) / len(runs),
        wilson_interval(len(met), len(runs)),
        {name: cost if cost < math.inf else None for name, cost in quantiles.items()},
        float(np.median(met)) * setting.population if met else None,
    )
