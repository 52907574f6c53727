"""Designs in which each link is a blend: a share of its length for each option."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.kernels.margins import METRES_PER_RATIO
from jaxpipe.evaluation.on_host.blends import Balance, balance
from jaxpipe.evaluation.on_host.equations import Equations, Moment

# An optimum sits on its limits, so it keeps this much in hand for EPANET to agree that they hold.
MARGIN = 1e-4  # m
FLOW_MARGIN = MARGIN / METRES_PER_RATIO  # as a share of a limit on velocity or head loss

_ENOUGH = 0.9 * MARGIN  # a linear program meets the margin only to its tolerance
_PRICE_OF_A_METRE = 10.0  # short of a limit, as a multiple of the start's cost


class Blend(NamedTuple):
    """A design, solved at some moments."""

    shares: np.ndarray  # (links, options); each row sums to 1
    balances: dict[int, Balance]  # by the moment's number
    slack: dict[int, float]  # m; the smallest margin of any limit
    cost: float
    merit: float  # the cost, and a price on what falls short of the margin

    @property
    def least_slack(self) -> float:
        return min(self.slack.values())


class BlendJudge:
    """Solves blends on the host. `penalty` is what it charges for a metre."""

    def __init__(self, equations: Equations, *, usual_cost: float) -> None:
        self.equations = equations
        self.usual_cost = usual_cost or 1.0
        self.penalty = _PRICE_OF_A_METRE * self.usual_cost
        self.solves = 0
        self._supplied: dict[bytes, np.ndarray] = {}

    def __call__(
        self, shares: np.ndarray, moments: Sequence[int], *, near: Blend | None = None
    ) -> Blend | None:
        """Solve a blend at these moments. None if any solve fails."""
        equations = self.equations
        self.solves += 1
        balances: dict[int, Balance] = {}
        slack = {}
        shortfall = 0.0
        for number in moments:
            moment = equations.moments[number]
            solved = balance(equations, moment, shares, near=near and near.balances.get(number))
            if solved is None:
                return None
            balances[number] = solved
            margins = self._margins(moment, shares, solved)
            slack[number] = float(margins.min())
            shortfall += float(np.maximum(_ENOUGH - margins, 0).sum())
        cost = float((shares * np.where(shares > 0, equations.cost, 0)).sum())
        return Blend(shares, balances, slack, cost, merit=cost + self.penalty * shortfall)

    def has_limits(self, moment: Moment, solved: Balance) -> np.ndarray:
        """Mark the junctions (nodes,) that are customers, or that open links join to a source."""
        equations = self.equations
        key = solved.is_shut.tobytes()
        if key not in self._supplied:
            self._supplied[key] = equations.supplied(~solved.is_shut)
        is_junction = np.arange(equations.nodes) < equations.junctions
        return (self._supplied[key] | moment.is_customer) & is_junction

    def highest_pressures(self, moment: Moment, solved: Balance) -> np.ndarray:
        """The pressure (links,) at the end of each link that has more, as a rating counts it."""
        equations = self.equations
        pressure = np.where(
            self.has_limits(moment, solved), solved.head - equations.ground, -np.inf
        )
        return np.maximum(pressure[equations.start], pressure[equations.end])

    def _margins(self, moment: Moment, shares: np.ndarray, solved: Balance) -> np.ndarray:
        """In metres, of every limit at every place."""
        has_limits = self.has_limits(moment, solved)
        link, option = np.nonzero(shares * ~solved.is_shut[:, None])
        least, most = (bound[link, option] for bound in moment.flow_limits())
        size = abs(solved.flow[link])
        return np.concatenate(
            [
                (solved.head - moment.floor)[has_limits],
                (moment.ceiling - solved.head)[has_limits],
                METRES_PER_RATIO * (1 - size / most),
                METRES_PER_RATIO * (size[least > 0] / least[least > 0] - 1),
                self.equations.rating[link, option] - self.highest_pressures(moment, solved)[link],
            ]
        )


def laid_links(equations: Equations, shares: np.ndarray) -> np.ndarray:
    """Mark the links (links,) that a blend has open at some moment."""
    return np.asarray((equations.is_ever_open & (shares > 0)).any(axis=1))
