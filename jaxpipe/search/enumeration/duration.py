"""How long an enumeration will take, estimated before it starts.

Times and counts are natural logarithms, since they may be beyond a float.
"""

import math
import time
from itertools import islice

import numpy as np

from jaxpipe.evaluation.confirm import confirming_model, verdict, warm_up
from jaxpipe.problem.decisions.as_built import as_built_designs
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime import hosts
from jaxpipe.runtime.devices import device_count
from jaxpipe.search.enumeration.driver import Enumerator, largest_options
from jaxpipe.search.greedy import greedy_steps

_MOST_DIGITS = 12  # of a number that is written out in full
_SMALL_SPACE = 1 << 25  # designs; up to this many need no estimate
_QUICK_WORK = 4e9  # designs times links times cases; less than this needs no first bound
_GREEDY_WORK = 500_000  # steps times links times cases, to find a first bound
_TYPICAL_SAMPLES = 10  # for each design, under uncertainty
_FLOAT32_SPEED_UP = 2  # about how many times as fast as float64


def may_be_long(problem: Problem) -> bool:
    """Whether the space is so large that an estimate is worth its time."""
    solves = problem.work // len(problem.network.links) if problem.runs_over_time else 1
    if problem.uncertainty:
        solves *= _TYPICAL_SAMPLES
    return problem.space * solves > _SMALL_SPACE


def estimate_log_seconds(search: Enumerator) -> float:
    """The logarithm of about how many seconds a search that has not begun will take.

    If there is much work, this first puts a feasible design on the search's shortlist, where it can
    find one, so that only the cheaper designs count.
    """
    problem = search.problem
    log_seconds_per_design = math.log(_seconds_per_design(problem) * max(search.samples, 1))
    if problem.space * problem.work > _QUICK_WORK:
        _find_first_bound(search)
    return log_seconds_per_design + search.log_designs_to_solve()


def _seconds_per_design(problem: Problem) -> float:
    """The search's pace on all its devices, from the time of one tile of designs in float64."""
    count = confirming_model(problem).designs_per_tile
    warm_up(problem)
    start = time.perf_counter()
    shape = (count, len(problem.variables))
    verdict(problem, np.random.default_rng(0).integers(0, problem.option_counts, shape))
    slowest_host = hosts.from_all([time.perf_counter() - start]).max()
    return slowest_host / (_FLOAT32_SPEED_UP * count * device_count())


def _find_first_bound(search: Enumerator) -> None:
    """Try the greedy method's design and the largest one, and shortlist the cheaper that holds.

    Where there is equipment to decide, only the design nearest to the file is tried.
    """
    problem = search.problem
    shortlist = search.shortlist
    if problem.decides_equipment:
        as_built = as_built_designs(problem.variables)[-1:]
        search.session.evaluations += len(as_built)
        shortlist.admit(as_built.astype(shortlist.designs.dtype))
        return
    most_moves = _GREEDY_WORK // problem.work
    steps = list(islice(greedy_steps(problem), most_moves + 1))
    search.session.evaluations += len(steps) + 1  # and one for the largest design
    candidates = [steps[-1].design, largest_options(problem)]
    shortlist.admit(np.array(candidates, shortlist.designs.dtype))
    shortlist.set_designs(shortlist.designs[:1])


def scientific(log_value: float) -> str:
    """Write a number as 16,777,216 or, if it is large, as 9.3e20.

    It is given by its natural logarithm, since it may be beyond a float.
    """
    power, fraction = divmod(log_value / math.log(10), 1)
    if power < _MOST_DIGITS:
        return f"{round(math.exp(log_value)):,}"
    return f"{10**fraction:.1f}e{power:.0f}"
