"""Under `max_sizes`: which few sizes to search with next.

A shortlist is ranked without a solve. Each decision takes its best size from it, and pays for that
pipe and for the head that it loses beside the pipe of a guide, which is a good design of any sizes.
Head is priced so that the guide's own pipe is the best that there is.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from jaxpipe.evaluation.relaxed.diameter_axis import option_diameters
from jaxpipe.problem.decisions.variable import NO_SIZE, size_numbers
from jaxpipe.problem.problem import Problem
from jaxpipe.search.common.offers import Offer

Shortlist = frozenset[int]  # of the sizes' numbers

_LOSS_EXPONENT = 4.87  # a pipe's loss goes as its diameter to minus this
_COST_EXPONENT = 1.4  # and its cost, roughly, to this
_NOT_OFFERED = 1.5  # times the price; such a pipe holds only if others lose more head
_BARRED = 1e6
_UNSERVED = 1e30  # the price of a decision that has no option on a shortlist


class Shortlists:
    """Proposes shortlists, each once. The `guide` is given as option numbers.

    One that an `earlier` instance proposed comes again only if this offer narrows it otherwise.
    If it `is_cautious`, it does not count on any option that is not offered.
    """

    def __init__(
        self,
        problem: Problem,
        offer: Offer,
        guide: np.ndarray,
        *,
        earlier: "Shortlists | None",
        is_cautious: bool,
    ) -> None:
        assert problem.limits.max_sizes is not None
        self._most = int(problem.limits.max_sizes)
        self._numbers = [np.array(numbers) for numbers in size_numbers(problem.variables)]
        self._count = 1 + max(int(numbers.max()) for numbers in self._numbers)
        self._offer = offer
        self._tried: set[bytes] = earlier._tried if earlier else set()

        # The last column, which NO_SIZE reads, is for the options that buy nothing.
        self._prices = np.full((len(guide), self._count + 1), _UNSERVED)
        for row, diameters in enumerate(option_diameters(problem)):
            costs = np.array([option.cost for option in problem.variables[row].options])
            own = guide[row]
            is_narrowest = diameters[own] <= diameters[offer[row]].min()  # head may be to spare
            loss_price = 0 if is_narrowest else costs[own] * _COST_EXPONENT / _LOSS_EXPONENT
            prices = costs + loss_price * (diameters[own] / diameters) ** _LOSS_EXPONENT
            prices *= np.where(offer[row], 1, _BARRED if is_cautious else _NOT_OFFERED)
            np.minimum.at(self._prices[row], self._numbers[row], prices)
        self._likeliest = self._improved(self._filled(frozenset()))

    def of_design(self, design: np.ndarray) -> Shortlist:
        """The sizes that a design buys, with the most useful others; if too many, the likeliest."""
        bought = {
            int(numbers[option]) for numbers, option in zip(self._numbers, design, strict=True)
        }
        bought.discard(NO_SIZE)
        return self._filled(frozenset(bought)) if len(bought) <= self._most else self._likeliest

    def next_to_try(self, best: np.ndarray) -> Shortlist | None:
        """The most promising new one within a swap: of the likeliest and the `best`, by turns."""
        centres = [self._likeliest, self.of_design(best)][:: -1 if len(self._tried) % 2 else 1]
        nearby = [sorted([centre, *self._swaps(centre)], key=self._rank) for centre in centres]
        for shortlist in chain(*nearby):
            key = np.concatenate(self.narrowed(shortlist)).tobytes()
            if key not in self._tried:
                self._tried.add(key)
                return shortlist
        return None

    def narrowed(self, shortlist: Shortlist) -> Offer:
        """The offer with only these sizes, unless that leaves a decision no option."""
        is_listed = np.isin(np.arange(self._count + 1), [*shortlist, self._count])
        narrowed = []
        for offered, numbers in zip(self._offer, self._numbers, strict=True):
            listed = is_listed[numbers]
            narrowed.append(
                next(marks for marks in (offered & listed, listed, offered) if marks.any())
            )
        return narrowed

    def _rank(self, shortlist: Shortlist) -> tuple[float, list[int]]:
        sizes = sorted(shortlist)
        return float(self._prices[:, [*sizes, NO_SIZE]].min(axis=1).sum()), sizes

    def _filled(self, shortlist: Shortlist) -> Shortlist:
        while len(shortlist) < min(self._most, self._count):
            others = set(range(self._count)) - shortlist
            shortlist = min((shortlist | {other} for other in others), key=self._rank)
        return shortlist

    def _improved(self, shortlist: Shortlist) -> Shortlist:
        while (better := min([shortlist, *self._swaps(shortlist)], key=self._rank)) != shortlist:
            shortlist = better
        return shortlist

    def _swaps(self, shortlist: Shortlist) -> Iterator[Shortlist]:
        for dropped in shortlist:
            for added in set(range(self._count)) - shortlist:
                yield shortlist - {dropped} | {added}
