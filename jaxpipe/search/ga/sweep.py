"""`sweep`: many settings of the genetic algorithm, with many seeds each."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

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
from jaxpipe.search.ga.harvest import Run, harvest
from jaxpipe.search.ga.operators import Operators
from jaxpipe.search.ga.settings import (
    RUNS,
    Setting,
    make_setting,
    own_operators,
    require_runs_and_seed,
    run_inputs,
)
from jaxpipe.search.result import (
    KEEP,
    Result,
    best_or_nearest,
    conclude,
    require_decisions,
    require_no_uncertain_equipment,
)

QUANTILES = {"min": 0.0, "q25": 0.25, "median": 0.5, "q75": 0.75, "max": 1.0}

_MAX_PAPER_EVALUATIONS = 10**15
_NEARLY_WHOLE = 1e-9  # a quotient that rounding leaves this far below a whole number counts as it
_SAME_COST = 1e-9  # the relative difference up to which two costs count as equal


@dataclass(frozen=True)
class SettingResult:
    """How one setting of a sweep did, over its runs that reached their last generation.

    If there are no such runs, every figure is None.
    """

    setting: Setting
    runs: tuple[Run, ...] = field(repr=False)
    success: float | None  # the share of the runs that met the best cost of the sweep
    interval: tuple[float, float] | None  # Wilson's for that share, at 95%
    costs: dict[str, float | None]  # by QUANTILES; None where that run met no feasible design
    evaluations_to_best: float | None  # the median, over the runs that met the best cost


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SweepResult(Result):
    """The result of `sweep`: the cheapest designs of all its runs, and a row for each setting."""

    method = "sweep"

    table: tuple[SettingResult, ...]


class _Findings(NamedTuple):
    """What the runs of all the settings found."""

    finalists: list[tuple[int, ...]]  # the option numbers of each population size's best designs
    finished_runs: list[list[Run]]  # for each setting, those that reached their last generation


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
    """Run `ga` `runs` times under each setting, with the same seeds, and compare the settings.

    A setting holds any of population, crossover, mutation, penalty, and either generations or
    paper_evaluations, which is generations times population times crossover. Only a new population
    size compiles again.
    """
    require_decisions(problem, uncertain=True)
    require_no_uncertain_equipment(problem)
    require("the number of settings", len(settings), 1, MAX_SETTINGS, whole=True)
    require_runs_and_seed(runs, seed)
    checked = _check_settings(problem, settings)
    operators = operators or Operators()

    shared = {"runs": int(runs), "seed": int(seed)}
    task = shared | {
        "settings": [asdict(setting) for setting in checked],
        "operators": own_operators(operators),
    }
    saved = Checkpoint(checkpoint, "sweep", problem, task)

    with Session(time_limit, progress, saved) as session:
        found = _run_settings(problem, checked, operators, session, runs=runs, seed=seed)
        designs = best_or_nearest(confirm(problem, found.finalists), KEEP)

    best_cost = designs[0].cost if designs[0].feasible else None
    table = tuple(
        _summarise(setting, finished, best_cost)
        for setting, finished in zip(checked, found.finished_runs, strict=True)
    )
    return conclude(SweepResult, problem, session, designs, table=table, settings=shared)


def _check_settings(problem: Problem, settings: Sequence[Mapping[str, float]]) -> list[Setting]:
    """Complete and check a caller's settings. One error names every setting that has a fault."""
    faults = Faults()
    checked = []
    for number, given in enumerate(settings, start=1):
        try:
            checked.append(_check_setting(problem, given))
        except InputError as error:
            faults.add(f"setting {number}: {error}")
    faults.raise_any()
    return checked


def _check_setting(problem: Problem, given: Mapping[str, Any]) -> Setting:
    """Complete and check one setting, turning any paper_evaluations into generations."""
    for name in given:
        if name not in SETTING_NAMES:
            raise InputError(unknown("key", name, SETTING_NAMES))
    values = dict(given)
    budget = values.pop("paper_evaluations", None)
    setting = make_setting(problem, **values)
    if budget is None:
        return setting

    require("paper_evaluations", budget, 1, _MAX_PAPER_EVALUATIONS)
    if "generations" in given or not setting.crossover:
        raise InputError(
            "paper_evaluations needs a crossover above zero, and takes the place of generations."
        )
    # The paper solves, and so counts, only the strings that have crossed over.
    per_generation = setting.population * setting.crossover
    generations = int(budget / per_generation + _NEARLY_WHOLE)
    return make_setting(problem, **values, generations=generations)


def _run_settings(
    problem: Problem,
    settings: list[Setting],
    operators: Operators,
    session: Session,
    *,
    runs: int,
    seed: int,
) -> _Findings:
    """Evolve all the settings of one population size together, and each size in turn."""
    findings = _Findings(finalists=[], finished_runs=[[] for _ in settings])
    evaluations_at_start = session.evaluations
    fraction_done = 0.0
    for population, numbers in _by_population(settings).items():
        # Even when time is up, a call does some work, and reports all that its checkpoint holds.
        has_worked = session.evaluations > evaluations_at_start
        if has_worked and not has_begun(session, population) and session.must_stop():
            break

        group = [settings[number] for number in numbers]
        fraction_after = fraction_done + _work(group) / _work(settings)
        evolution = evolve(
            problem,
            Shape(population, problem.option_counts, operators),
            run_inputs(group, runs, seed),
            session,
            keep=KEEP,
            seed=int(seed),
            progress_from=fraction_done,
            progress_to=fraction_after,
        )
        fraction_done = fraction_after

        found = harvest(problem, evolution, KEEP)
        findings.finalists.extend(design.options for design in found.designs)
        for place, number in enumerate(numbers):
            own_runs = found.runs[place * runs : (place + 1) * runs]
            last_generation = settings[number].generations
            finished = [run for run in own_runs if len(run.best_costs) > last_generation]
            findings.finished_runs[number] = finished
    return findings


def _by_population(settings: list[Setting]) -> dict[int, list[int]]:
    """The numbers of the settings of each population size, with the sizes in order of first use."""
    numbers: dict[int, list[int]] = {}
    for number, setting in enumerate(settings):
        numbers.setdefault(setting.population, []).append(number)
    return numbers


def _work(settings: list[Setting]) -> int:
    """The number of designs that one run of each of these settings solves."""
    return sum(setting.population * (setting.generations + 1) for setting in settings)


def _summarise(setting: Setting, runs: list[Run], best_cost: float | None) -> SettingResult:
    """A setting's row of the table. `best_cost` is the sweep's, or None if nothing is feasible."""
    if not runs:
        return SettingResult(
            setting=setting,
            runs=(),
            success=None,
            interval=None,
            costs=dict.fromkeys(QUANTILES),
            evaluations_to_best=None,
        )
    generations_taken = _generations_to_meet(best_cost, runs)
    successes = len(generations_taken)
    evaluations_to_best = None
    if successes:
        evaluations_to_best = float(np.median(generations_taken)) * setting.population
    return SettingResult(
        setting=setting,
        runs=tuple(runs),
        success=successes / len(runs),
        interval=wilson_interval(successes, len(runs)),
        costs=_cost_quantiles(runs),
        evaluations_to_best=evaluations_to_best,
    )


def _generations_to_meet(cost: float | None, runs: list[Run]) -> list[int]:
    """For each run that met this cost, how many generations it had solved by then."""
    if cost is None:
        return []
    highest = cost + _SAME_COST * abs(cost)
    taken = []
    for run in runs:
        if run.cost is not None and run.generation is not None and run.cost <= highest:
            taken.append(run.generation + 1)
    return taken


def _cost_quantiles(runs: list[Run]) -> dict[str, float | None]:
    """Each of `QUANTILES`, as the cost of one of the runs, or None if that run met nothing."""
    costs = np.array([math.inf if run.cost is None else run.cost for run in runs])
    quantiles: dict[str, float | None] = {}
    for name, level in QUANTILES.items():
        cost = float(np.quantile(costs, level, method="inverted_cdf"))
        quantiles[name] = cost if cost < math.inf else None
    return quantiles
