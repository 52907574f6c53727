"""A blend as segments to lay: the wider upstream, with lengths as round as the limits allow."""

import numpy as np

from jaxpipe.evaluation.on_host.equations import Equations
from jaxpipe.problem.decisions.segments import Segment, SplitDesign
from jaxpipe.problem.problem import Problem
from jaxpipe.search.split.blends import MARGIN, Blend, BlendJudge

_DECIMALS = (2, 3, 4, 6)  # of a length in the file's unit, tried in turn
_MARGIN_KEPT = 0.8  # of what the blend has in hand


def in_segments(
    problem: Problem, equations: Equations, blend: Blend, *, min_length: float
) -> SplitDesign:
    """The design of a blend that has at most two options in each link."""
    links = np.flatnonzero(np.count_nonzero(blend.shares, axis=1) == 2)
    first, second = _in_order(equations, blend, links).T
    length = equations.length[links]
    unit = problem.network.units.length
    judge = BlendJudge(equations, usual_cost=blend.cost)

    shares = blend.shares.copy()
    for decimals in _DECIMALS:
        rounded = (blend.shares[links, first] * length / unit).round(decimals) * unit
        shortest = max(min_length, 10.0**-decimals * unit)
        first_length = np.clip(rounded, shortest, length - shortest)
        shares[links, first] = first_length / length
        shares[links, second] = 1 - first_length / length
        solved = judge(shares, list(blend.balances), near=blend)
        if solved and solved.least_slack >= _MARGIN_KEPT * min(blend.least_slack, MARGIN):
            break

    segments = {}
    for link, *options, own in zip(links, first, second, first_length.tolist(), strict=True):
        pipe = problem.network.pipes[int(link)]
        variable = problem.variables[equations.column[link]]
        sizes = [size for option in options if (size := variable.options[option].size)]
        segments[pipe.id] = tuple(map(Segment.of, sizes, (own, pipe.length - own)))
    return SplitDesign(tuple(equations.designs_of(shares.argmax(axis=1)).tolist()), segments)


def _in_order(equations: Equations, blend: Blend, links: np.ndarray) -> np.ndarray:
    """Each link's two options (links, 2) from its start. Its largest flow meets the wider first."""
    options = np.nonzero(blend.shares[links])[1].reshape(-1, 2)
    bores = equations.moments[0].laws.own.bore[links[:, None], options]
    flows = np.array([balance.flow[links] for balance in blend.balances.values()])
    is_forward = flows.max(axis=0, initial=0) >= -flows.min(axis=0, initial=0)
    is_in_order = (bores[:, 0] >= bores[:, 1]) == is_forward
    return np.where(is_in_order[:, None], options, options[:, ::-1])
