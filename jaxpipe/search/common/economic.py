"""Designs near one whose flows are known, by the old rule of the economic diameter.

Put a price on the power that a pipe loses, and each pipe has a size at which that and its own cost
are least. A low price narrows every pipe, and a high one only those that carry little. So one run's
flows give a whole family of sensible designs, which a single tile of runs can then judge.
"""

import numpy as np

from jaxpipe.evaluation.for_search.duty import Duty
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.neighbourhoods import Neighbourhoods
from jaxpipe.search.common.randomness import log_uniform

_LOSS_EXPONENT = -5.0  # of the diameter, at a fixed flow
_PRICE_SPREADS = (0.05, 2.0)  # of the log of the price, from district to district
_LOG_PRICE_NOISE = 1.0
_FREE_SHARE = 0.4  # of the designs; in the rest no pipe may grow unless it is too fast
_FASTEST = (0.85, 1.0)  # the share of its limit up to which a design lets a velocity rise
_LEAST_POWER = 1e-12


class EconomicDesigns:
    """Draws designs around `rungs` (variables,), whose pipes have this `duty`."""

    def __init__(
        self, ladders: Ladders, neighbourhoods: Neighbourhoods, rungs: np.ndarray, duty: Duty
    ) -> None:
        self._ladders = ladders
        self._neighbourhoods = neighbourhoods
        self.rungs = rungs
        every_rung = np.arange(ladders.costs.shape[1])[:, None]
        # Each of these is (variables, rungs).
        growth = np.exp(ladders.log_diameters(every_rung) - ladders.log_diameters(rungs)).T
        self._power = (duty.power[:, None] + _LEAST_POWER) * growth**_LOSS_EXPONENT
        self._velocity_ratio = duty.velocity_ratio[:, None] / growth**2

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Designs (count, variables), at prices from those that change little to those that do."""
        free = self._at_random_prices(count, random)
        may_grow = (random.random((count, 1)) < _FREE_SHARE) | self._is_over_its_limit()
        designs = np.where(may_grow, free, np.minimum(free, self.rungs))
        return self._partly(designs, random)

    def towards(self, targets: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A design on the way to each target (n, variables), with its least harmful savings."""
        count = len(targets)
        own = np.broadcast_to(self.rungs, targets.shape)
        by_price = np.clip(self._at_random_prices(count, random), targets, np.maximum(own, targets))
        share = random.random((count, 1))
        in_line = own + share * (targets - own) + random.random(targets.shape)
        by_district = self._neighbourhoods.crossed(own, targets, random)
        kind = random.integers(3, size=(count, 1))
        return self._ladders.clip(np.choose(kind, [by_price, in_line, by_district]))

    def _at_random_prices(self, count: int, random: np.random.Generator) -> np.ndarray:
        prices = random.choice(self._log_prices(), count) + random.normal(
            0, _LOG_PRICE_NOISE, count
        )
        spreads = log_uniform(random, _PRICE_SPREADS, (count, 1))
        by_district = spreads * self._neighbourhoods.random_fields(count, random)
        fastest = random.uniform(*_FASTEST, count)

        designs = np.empty((count, len(self.rungs)), np.int16)
        for row, log_price in enumerate(prices[:, None] + by_district):
            total = self._ladders.costs + np.exp(log_price)[:, None] * self._power
            is_too_fast = self._velocity_ratio > fastest[row]
            is_too_fast[np.arange(len(total)), self.rungs] &= self._is_over_its_limit()
            is_too_fast[np.arange(len(total)), self._ladders.top] = False
            designs[row] = np.where(is_too_fast, np.inf, total).argmin(axis=1)
        return self._ladders.clip(designs)

    def _is_over_its_limit(self) -> np.ndarray:
        return self._velocity_ratio[np.arange(len(self.rungs)), self.rungs] > 1

    def _log_prices(self) -> np.ndarray:
        """The logarithms of the prices at which some decision would move down a rung, or up."""
        variables = np.arange(len(self.rungs))
        upper = np.clip(self.rungs, 1, np.maximum(self._ladders.top, 1))
        upper = np.minimum(upper, self._power.shape[1] - 1)
        saving = self._ladders.costs[variables, upper] - self._ladders.costs[variables, upper - 1]
        harm = self._power[variables, upper - 1] - self._power[variables, upper]
        is_a_trade = (saving > 0) & (harm > 0)
        # Where a decision can still save, its price matters most.
        can_save = is_a_trade & (self.rungs > 0)
        counted = can_save if can_save.any() else is_a_trade
        return np.log(saving[counted] / harm[counted]) if counted.any() else np.zeros(1)

    def _partly(self, designs: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The designs, half of them with only one district changed."""
        own = np.broadcast_to(self.rungs, designs.shape)
        in_district = self._neighbourhoods.crossed(own, designs, random)
        return np.where(random.random((len(designs), 1)) < 0.5, designs, in_district)
