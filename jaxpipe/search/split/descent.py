"""From one blend to a local optimum, and from that to pipes that can be laid."""

import numpy as np

from jaxpipe.runtime.session import Session
from jaxpipe.search.split.blends import Blend, BlendJudge, laid_links
from jaxpipe.search.split.program import Offer, best_shares
from jaxpipe.search.trees.forest import Forest

_FIRST_RADIUS = 0.2
_RADIUS_NEAR_AN_OPTIMUM = 0.02
_LEAST_RADIUS = 1e-4
_MOST_STEPS = 60
_STEPS_BETWEEN_ROUNDINGS = 3
_WORTH_A_STEP = 1e-7  # of the merit

_FIRST_MOMENTS = 3  # those in which a blend fails then double their number, at most
_ROUNDED_AT_ONCE = 8  # pipes, or half of those that are left if that is more
_TOLERANCE = 1e-7  # of a segment's least share
_LONGEST_OVERRUN = 5.0  # s past the time limit, for one linear program


class Descent:
    """Works at a few `moments`, and adds any other in which its answer fails."""

    def __init__(self, judge: BlendJudge, session: Session, *, start: Blend) -> None:
        self._judge = judge
        self._session = session
        self._every_moment = list(start.slack)
        self.moments = sorted(start.slack, key=start.slack.__getitem__)[:_FIRST_MOMENTS]

    def optimum(self, shares: np.ndarray, offer: Offer, *, is_near: bool = False) -> Blend | None:
        """A local optimum from these shares, solved at every moment. None if a solve fails."""
        while True:
            blend = self._descend(shares, offer, is_near=is_near)
            if blend is None or len(self.moments) == len(self._every_moment):
                return blend
            blend = self._judge(blend.shares, self._every_moment, near=blend)
            if blend is None:
                return None
            slack = blend.slack
            tightest = min(slack[number] for number in self.moments)
            failing = [number for number in slack if slack[number] < min(tightest, 0)]
            if not failing or self._session.must_stop():
                return blend
            self.moments += sorted(failing, key=slack.__getitem__)[: len(self.moments)]
            shares = blend.shares

    def buildable(self, blend: Blend, offer: Offer, *, least_share: np.ndarray) -> Blend | None:
        """One near it that holds, with at most two segments in a pipe, and none too short.

        `least_share` (links,) is that of the shortest. A pipe that has more is held to its two
        main sizes. A short segment is dropped or lengthened: first whichever changes less, and if
        that fails, whichever leaves the pipe wider.
        """
        for favours_wider in (False, True):
            found = self._rounded(blend, offer, least_share, favours_wider=favours_wider)
            if found and found.least_slack >= 0:
                return found
        return None

    def _descend(self, shares: np.ndarray, offer: Offer, *, is_near: bool) -> Blend | None:
        blend = self._judge(shares, self.moments)
        blend = blend and self._reshared(blend, offer, radius=0)
        if not self._has_loops(shares):
            return blend
        radius = _RADIUS_NEAR_AN_OPTIMUM if is_near else _FIRST_RADIUS
        for _ in range(_STEPS_BETWEEN_ROUNDINGS if is_near else _MOST_STEPS):
            if blend is None or radius < _LEAST_RADIUS or self._session.must_stop():
                break
            stepped = self._reshared(blend, offer, radius=radius)
            found = stepped and self._reshared(stepped, offer, radius=0)
            gain = 1 - found.merit / blend.merit if found and blend.merit else 0
            if gain > 0:
                blend = found
            radius = min(2 * radius, 1) if gain > _WORTH_A_STEP else radius / 3
        return blend

    def _has_loops(self, shares: np.ndarray) -> bool:
        """Whether any flow could change. If none can, one linear program gives the optimum."""
        equations = self._judge.equations
        is_laid = laid_links(equations, shares)
        return len(Forest.peeled(equations, is_laid=is_laid).links) < is_laid.sum()

    def _reshared(self, blend: Blend, offer: Offer, *, radius: float) -> Blend | None:
        """Solve the linear program, and then the true flows of its shares."""
        seconds = self._session.remaining + _LONGEST_OVERRUN
        shares = best_shares(self._judge, blend, offer, radius=radius, seconds=seconds)
        return None if shares is None else self._judge(shares, self.moments, near=blend)

    def _rounded(
        self, start: Blend, offer: Offer, least_share: np.ndarray, *, favours_wider: bool
    ) -> Blend | None:
        """Settle some of the pipes that cannot be laid, let the others make up, and so on."""
        offer = Offer(offer.is_offered.copy(), offer.least_share.copy())
        blend: Blend | None = start
        unsettled = least_share.copy()  # a settled pipe may miss its least share by a tolerance
        while blend and len(links := _unbuildable(blend.shares, unsettled)):
            shares = blend.shares.copy()
            count = len(links) if self._session.must_stop() else len(links) // 2
            for link in links[: max(count, _ROUNDED_AT_ONCE)].tolist():
                shares[link] = self._settled(link, shares[link], least_share[link], favours_wider)
                unsettled[link] = 0
                offer.is_offered[link] = shares[link] > 0
                offer.least_share[link] = min(least_share[link], 0.5) * (shares[link] > 0)
            blend = self.optimum(shares, offer, is_near=True)
        return blend

    def _settled(
        self, link: int, shares: np.ndarray, least_share: float, favours_wider: bool
    ) -> np.ndarray:
        """One pipe's shares (options,) as one size, or as two that are long enough."""
        main, other = np.argsort(-shares)[:2]
        bore = self._judge.equations.moments[0].laws.own.bore[link]
        is_wider = bore[other] > bore[main]
        settled = np.zeros_like(shares)
        if least_share > 0.5:  # there is no room for two
            settled[other if favours_wider and is_wider else main] = 1
            return settled
        share = shares[other] / (shares[main] + shares[other])
        if share < least_share:
            is_kept = is_wider if favours_wider else share >= least_share / 2
            share = least_share * is_kept
        settled[[main, other]] = 1 - share, share
        return settled


def _unbuildable(shares: np.ndarray, least_share: np.ndarray) -> np.ndarray:
    """The links with over two segments or a short one. Those that lack least come first."""
    count = np.count_nonzero(shares, axis=1)
    shortest = np.where(shares > 0, shares, 1).min(axis=1)
    is_short = (count == 2) & (shortest < least_share * (1 - _TOLERANCE))
    links = np.flatnonzero(is_short | (count > 2))
    to_nearest = np.minimum(shortest, abs(least_share - shortest))
    return links[np.argsort(to_nearest[links], kind="stable")]
