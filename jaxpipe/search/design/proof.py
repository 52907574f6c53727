"""Proving that `design` has the optimum, by enumeration, where few enough designs are left."""

import math

import numpy as np

from jaxpipe.evaluation.confirm import COST_DECIMALS
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.runtime.session import Progress
from jaxpipe.search.design.base import DesignSearch
from jaxpipe.search.enumeration.run import enumerate_within
from jaxpipe.search.enumeration.space import Space
from jaxpipe.search.result import KEEP, as_one_step

Proof = list[tuple[int, ...]]  # the designs that it adds to the hall, as option numbers

_PROOF_WORK = 1 << 30  # designs times links times cases
_NON_PIPE_WORK = 8  # times as long to solve a network with pumps, valves or outflows
_PROOF_SHARE = 0.75  # of the time that is left; after that, the search goes on without a proof
_MOST_DECISIONS_COUNTED = 64  # with more, the cheaper designs are taken to be too many


class _Abandoned(Exception):
    """The search was interrupted during a proof."""


def is_cheapest_of_all(search: DesignSearch) -> bool:
    """Whether the best design costs no more than the cheapest option of every decision."""
    lowest = sum(float(costs.min()) for costs in search.problem.least_costs)
    return not search.problem.uncertainty and search.best_cost <= round(lowest, COST_DECIMALS)


def can_cover_all(search: DesignSearch) -> bool:
    """Whether enumerating every design is affordable."""
    return _is_affordable(search, log_designs=math.log(search.problem.space))


def can_cover_cheaper(search: DesignSearch) -> bool:
    """Whether enumerating the designs that cost no more than the best is affordable."""
    if search.best_cost == math.inf or len(search.problem.variables) > _MOST_DECISIONS_COUNTED:
        return False
    space = Space(search.problem, dtype=np.int16, most_rows=2)  # only to count
    log_designs = space.log_count_up_to(search.best_cost - space.cheapest)
    return _is_affordable(search, log_designs=log_designs)


def _is_affordable(search: DesignSearch, *, log_designs: float) -> bool:
    """Whether exp(`log_designs`) designs can be enumerated. Under uncertainty, none can."""
    problem = search.problem
    if problem.uncertainty:
        return False
    work = problem.work * (_NON_PIPE_WORK if prepare(problem).numbering.has_non_pipes else 1)
    log_designs += prepare(problem).equivalents.log_share_needed(problem.option_counts)
    most_designs = min(_PROOF_WORK / work, search.evaluations_left)
    return most_designs >= 1 and log_designs <= math.log(most_designs)


def prove(search: DesignSearch, *, top: int) -> Proof | None:
    """Enumerate the `top` cheapest designs, or the nearest to feasible if none is.

    Returns None if Ctrl-C or the time limit cuts that short. After a time limit, the hall is
    offered what was found.
    """
    session = search.session
    if session.must_stop():
        return None
    earlier_evaluations = session.evaluations

    def relay(now: Progress) -> None:
        session.evaluations = earlier_evaluations + now.evaluations
        enumerated = math.inf if now.best_cost is None else now.best_cost
        session.report(now.fraction, min(search.best_cost, enumerated))
        if session.must_stop() and session.stopped == "interrupted":
            raise _Abandoned

    time_limit = None if session.time_limit is None else session.remaining * _PROOF_SHARE
    try:
        # Only the enumeration knows how much of its time went on compiling.
        with session.preparing(), as_one_step():
            result = enumerate_within(
                search.problem, top=top, time_limit=time_limit, progress=relay
            )
    except _Abandoned:
        return None
    session.count_as_work(result.seconds)

    designs = [found.options for found in result.designs]
    if not result.proved:
        search.judge_options(np.array(designs[:KEEP]))
        return None
    if session.stopped == "time limit":  # it passed as the proof ended, and so cut nothing short
        session.stopped = "finished"
    return designs
