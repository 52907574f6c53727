"""Which options a search puts on its ladders, where a price list is not one ladder of diameters.

An offer has, for each variable, a mark (options,) on each option that may be used. The judge checks
every design in full, so an offer only guides.
"""

from collections.abc import Sequence

import numpy as np

from jaxpipe.evaluation.envelope import envelope_of
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.relaxed.diameter_axis import option_diameters
from jaxpipe.problem.problem import Problem

Offer = list[np.ndarray]


def everything(problem: Problem) -> Offer:
    """The offer of every option."""
    return [np.ones(count, bool) for count in problem.option_counts]


def first_offer(problem: Problem) -> Offer:
    """The options that are rated for the pressures of the widest design, which loses least head."""

    def find() -> Offer:
        widest = [int(diameters.argmax()) for diameters in option_diameters(problem)]
        return rated_for(problem, pressures_at(problem, widest))

    return prepare(problem).cached("offer", find) if problem.has_ratings else everything(problem)


def pressures_at(problem: Problem, design: Sequence[int]) -> np.ndarray:
    """The highest pressure (variables,) in m that each variable's pipes see in a design."""
    envelope = envelope_of(problem, design, may_hurry=True)
    if envelope is None:
        return np.full(len(problem.variables), np.inf)
    highest = envelope.highest_pressure.value
    ends = [variable.junctions(problem.network) for variable in problem.variables]
    return np.array([highest[junctions].max(initial=0) for junctions in ends])


def rated_for(problem: Problem, pressures: np.ndarray) -> Offer:
    """The options that stand these pressures (variables,), or else the best rated."""
    offer = []
    for variable, pressure in zip(problem.variables, pressures, strict=True):
        ratings = np.array([option.rating for option in variable.options])
        of_sizes = [option.rating for option in variable.options if option.size]
        offer.append(ratings >= min(pressure, max(of_sizes, default=np.inf)))
    return offer
