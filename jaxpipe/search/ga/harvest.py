"""From the runs' archives to results: confirm the designs in float64, and say how each run did."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.confirm import COST_DECIMALS, confirm, exact_costs, verdict
from jaxpipe.evaluation.design import Design
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.reliability import are_reliable
from jaxpipe.problem.problem import Problem
from jaxpipe.search.ga.algorithm import BEST, MEAN
from jaxpipe.search.ga.driver import Evolution
from jaxpipe.search.result import best_or_nearest


@dataclass(frozen=True)
class Run:
    """How one run of the genetic algorithm did.

    `cost` and `generation` are None if it met no feasible design.
    """

    cost: float | None  # of its cheapest feasible design
    generation: int | None  # in which it first met a design of that cost
    # The least and the mean total cost in each generation, penalties included.
    best_costs: np.ndarray = field(repr=False, compare=False)
    mean_costs: np.ndarray = field(repr=False, compare=False)


class Harvest(NamedTuple):
    """What a set of runs found, together and one by one."""

    designs: list[Design]  # the cheapest feasible ones of all the runs, or else the nearest
    runs: list[Run]


def harvest(problem: Problem, evolution: Evolution, keep: int) -> Harvest:
    """Confirm every archived design in float64, and pick the `keep` cheapest that are feasible."""
    archive = evolution.archive
    is_filled = archive.cost < np.inf

    # Many runs meet the same design, which is solved only once.
    _, first_copy, distinct_number = np.unique(
        archive.signature[is_filled], return_index=True, return_inverse=True
    )
    distinct = archive.designs[is_filled][first_copy]
    found = verdict(problem, distinct)
    feasible = are_reliable(problem, distinct) if problem.uncertainty else found.feasible

    # A design that fails in float64 leaves its place empty.
    rounded = archive.cost[is_filled].round(COST_DECIMALS)
    if problem.energy:  # the archive has only the fast model's
        rounded = found.whole_costs(exact_costs(problem, distinct))[distinct_number]
    filled_costs = np.where(feasible[distinct_number], rounded, np.inf)
    costs = archive.cost.copy()
    costs[is_filled] = filled_costs
    runs = [
        _describe_run(costs[run], archive.generation[run], evolution.history[run])
        for run in range(len(costs))
    ]

    if feasible.any():
        cheapest_first = np.argsort(filled_costs[first_copy], kind="stable")
        holding = distinct[cheapest_first[: feasible.sum()]]
        finalists = holding[prepare(problem).equivalents.distinct(holding)][:keep]
    else:
        nearest_run = archive.least_deficit.argmin()
        finalists = archive.nearest[[nearest_run]]
    return Harvest(designs=best_or_nearest(confirm(problem, finalists), keep), runs=runs)


def _describe_run(costs: np.ndarray, first_met: np.ndarray, history: np.ndarray) -> Run:
    """One run, from its archive's confirmed costs and generations (2, size) and its history."""
    reached = history[~np.isnan(history[:, BEST])]
    cost = None
    generation = None
    if costs.min() < np.inf:
        cost = float(costs.min())
        generation = int(first_met[costs == cost].min())
    return Run(
        cost=cost, generation=generation, best_costs=reached[:, BEST], mean_costs=reached[:, MEAN]
    )
