"""The linear program for the shares of each pipe's sizes.

At fixed flows, a blend's loss is linear in its shares, and the program is exact. It may also change
the flows within a radius, by the losses' slopes. That step does not stall where the gradient of
1977 does, at the kinks of the optimum.
"""

from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.on_host.blends import Balance
from jaxpipe.evaluation.on_host.equations import Moment
from jaxpipe.search.common.linear_programs import LinearProgram
from jaxpipe.search.split.blends import FLOW_MARGIN, MARGIN, Blend, BlendJudge

_USUAL_COST = 1e4  # HiGHS gets the start's cost as this number
_MOST_LOSS = 1e5  # m; a size that would lose more in the whole pipe could only be a sliver
_NO_SHARE = 1e-9
_SMALL_FLOW = 0.02  # of the mean; even a pipe at rest may change by the radius times this
_CURVATURE = 0.02  # times the radius: the share by which a step stays off a limit on its flow


class Offer(NamedTuple):
    """What each link may be made of. Both are (links, options)."""

    is_offered: np.ndarray
    least_share: np.ndarray


def best_shares(
    judge: BlendJudge, blend: Blend, offer: Offer, *, radius: float, seconds: float
) -> np.ndarray | None:
    """The cheapest shares (links, options), if each flow may change by `radius` times itself."""
    equations = judge.equations
    cost_unit = judge.usual_cost / _USUAL_COST
    solved = [(equations.moments[number], one) for number, one in blend.balances.items()]
    losses = [moment.laws.loss(one.flow[:, None]) for moment, one in solved]
    is_tried = _usable(judge, blend, offer)
    for loss in losses:
        is_tried &= (abs(loss.head) <= _MOST_LOSS) | (blend.shares > 0)
    is_tried |= _last_resorts(offer, is_tried) | (offer.least_share > 0)
    link, option = np.nonzero(is_tried)

    program = LinearProgram()
    costs = equations.cost[link, option] / cost_unit
    shares = program.columns(costs, low=offer.least_share[link, option])
    program.add(program.rows(np.ones(equations.links))[link], shares, 1)
    for (moment, balance), loss in zip(solved, losses, strict=True):
        rows = _add_heads(program, judge, moment, balance, is_tried=is_tried, cost_unit=cost_unit)
        is_open = ~balance.is_shut[link]
        program.add(rows[link][is_open], shares[is_open], -loss.head[link, option][is_open])
        if radius:
            slope = (blend.shares * loss.slope).sum(axis=1)
            change = _flow_changes(moment, balance, (blend.shares > 0) & is_tried, radius)
            _add_flow_changes(program, judge, balance, rows, slope=slope, change=change)

    solution = program.solve(seconds=seconds)
    if solution is None:
        return None
    found = np.zeros(is_tried.shape)
    found[link, option] = solution.values[shares]
    found[found < _NO_SHARE] = 0
    return found / found.sum(axis=1, keepdims=True)


def _usable(judge: BlendJudge, blend: Blend, offer: Offer) -> np.ndarray:
    """Mark the options (links, options) that suit the blend's flows and pressures."""
    equations = judge.equations
    is_usable = offer.is_offered.copy()
    for number, balance in blend.balances.items():
        moment = equations.moments[number]
        suits_flow = moment.flow_limits().allow(balance.flow, give=-FLOW_MARGIN)
        is_usable &= suits_flow | balance.is_shut[:, None]
        is_usable &= equations.rating >= judge.highest_pressures(moment, balance)[:, None]
    return is_usable


def _last_resorts(offer: Offer, is_usable: np.ndarray) -> np.ndarray:
    """Mark the dearest option of each link that has no usable one."""
    marks = np.zeros_like(is_usable)
    lacking = np.flatnonzero(~is_usable.any(axis=1))
    marks[lacking, -1 - offer.is_offered[lacking, ::-1].argmax(axis=1)] = True
    return marks


def _add_heads(
    program: LinearProgram,
    judge: BlendJudge,
    moment: Moment,
    balance: Balance,
    *,
    is_tried: np.ndarray,
    cost_unit: float,
) -> np.ndarray:
    """Add one moment's heads, and return the rows (links,) in which each link's loss goes."""
    equations = judge.equations
    lowest_rating = np.where(is_tried & ~balance.is_shut[:, None], equations.rating, np.inf).min(1)
    rating = np.full(equations.nodes, np.inf)
    for end in (equations.start, equations.end):
        np.minimum.at(rating, end, lowest_rating)
    has_limits = judge.has_limits(moment, balance)
    floor = np.where(has_limits, moment.floor + MARGIN, -np.inf)
    ceiling = np.minimum(moment.ceiling, equations.ground + rating) - MARGIN
    ceiling = np.where(has_limits, np.maximum(ceiling, floor), np.inf)
    floor[equations.junctions :] = ceiling[equations.junctions :] = balance.head[
        equations.junctions :
    ]

    # A head is one column within its limits, plus what it has above them, less what it lacks.
    penalty = judge.penalty / cost_unit
    parts = [(program.columns(0, floor, ceiling), np.ones(equations.nodes, bool), 1)]
    for side, limit in ((1, ceiling), (-1, floor)):
        is_limited = has_limits & np.isfinite(limit)
        beyond = np.zeros(equations.nodes, int)
        beyond[is_limited] = program.columns(np.full(is_limited.sum(), penalty))
        parts.append((beyond, is_limited, side))

    rows = program.rows(np.zeros(equations.links))
    for columns, exists, side in parts:
        for nodes, sign in ((equations.start, side), (equations.end, -side)):
            program.add(rows[exists[nodes]], columns[nodes[exists[nodes]]], sign)
    program.soften(rows[~balance.is_shut], price=penalty * equations.nodes)
    _add_shut_links(program, moment, balance, rows[balance.is_shut], is_tried=is_tried)
    return rows


def _add_shut_links(
    program: LinearProgram,
    moment: Moment,
    balance: Balance,
    rows: np.ndarray,
    *,
    is_tried: np.ndarray,
) -> None:
    """A closed link may have any head across it, and a one-way link any that keeps it shut."""
    shut = np.flatnonzero(balance.is_shut)
    could_open = (moment.laws.is_open & is_tried)[shut].any(axis=1)
    at_rest = moment.laws.pick(shut).loss(np.zeros((len(shut), 1))).head[:, 0]
    low = np.where(could_open & ~moment.no_reverse[shut], at_rest, -np.inf)
    high = np.where(could_open & ~moment.no_forward[shut], at_rest, np.inf)
    program.add(rows, program.columns(0, low, high), -1)


def _flow_changes(
    moment: Moment, balance: Balance, is_used: np.ndarray, radius: float
) -> np.ndarray:
    """The range (2, links) of each change of flow, in which the sizes in use stay usable."""
    flow = balance.flow
    reach = radius * (abs(flow) + _SMALL_FLOW * abs(flow).mean()) * ~balance.is_shut
    limits = moment.flow_limits()
    in_hand = 2 * FLOW_MARGIN + _CURVATURE * radius
    most = np.where(is_used, limits.most, np.inf).min(axis=1) * (1 - in_hand)
    least = np.where(is_used, limits.least, 0).max(axis=1) * (1 + in_hand)
    stays_forward = moment.no_reverse | ((least > 0) & (flow > 0))
    stays_reverse = moment.no_forward | ((least > 0) & (flow < 0))
    low = np.where(stays_forward, least, -most) - flow
    high = np.where(stays_reverse, -least, most) - flow
    return np.array([np.clip(low, -reach, 0), np.clip(high, 0, reach)])


def _add_flow_changes(
    program: LinearProgram,
    judge: BlendJudge,
    balance: Balance,
    rows: np.ndarray,
    *,
    slope: np.ndarray,
    change: np.ndarray,
) -> None:
    equations = judge.equations
    unit = abs(balance.flow).mean() or 1.0
    changes = program.columns(0, *change / unit)
    program.add(rows, changes, -slope * unit * ~balance.is_shut)
    node_rows = program.rows(np.zeros(equations.junctions))
    inflows = equations.inflows[: equations.junctions].tocoo()
    program.add(node_rows[inflows.row], changes[inflows.col], inflows.data)
