"""The linear program in which each arc is a blend of its polygons' corners, and its bound.

The bound is not the program's own optimum. It is worked out again from the program's prices, by
Lagrange's relaxation of continuity and of the heads. That is a bound whatever the prices are, so no
tolerance or mistake of HiGHS can make it too high.
"""

from typing import NamedTuple

import numpy as np

from jaxpipe.search.bounds.arcs import Arcs
from jaxpipe.search.bounds.enclosure import Corners
from jaxpipe.search.common.linear_programs import LinearProgram

# HiGHS gets a usual cost as this number, and the total demand as 1.
_USUAL_COST = 1e4
# The rows may be missed, so that there are prices even where nothing is feasible.
_PRICE_OF_A_METRE = 1e2 * _USUAL_COST
_PRICE_OF_ALL_DEMAND = 1e4 * _USUAL_COST
_LEAST_FLOW_UNIT = 1e-4  # m3/s


class Relaxed(NamedTuple):
    """The solution of one linear program."""

    bound: float
    extra_cost: np.ndarray  # (variables, options) by how much each option would raise the bound
    share: np.ndarray  # (variables, options)
    flow: np.ndarray  # (arcs,)
    loss: np.ndarray  # (arcs,)
    head_price: np.ndarray  # (arcs,) what a metre of loss is worth


def relax(arcs: Arcs, corners: Corners, *, usual_cost: float) -> Relaxed | None:
    """Solve the program, in which every arc must have a corner. None if HiGHS has no answer."""
    cost_unit = usual_cost / _USUAL_COST
    flow_unit = max(arcs.demand.sum() / len(arcs.moments), _LEAST_FLOW_UNIT)
    arc, option, flow, loss, _ = (values[corners.is_distinct] for values in corners)
    variable = arcs.variable[arc]
    # A variable's first arc carries its cost, and the others take the same options.
    first_arc = np.unique(arcs.variable, return_index=True)[1]
    is_first = first_arc[variable] == arc

    program = LinearProgram()
    weights = program.columns(np.where(is_first, arcs.costs[variable, option], 0) / cost_unit)
    program.add(program.rows(np.ones(len(first_arc)))[variable[is_first]], weights[is_first], 1)
    _tie_options(program, arcs, first_arc, weights=weights, arc=arc, option=option)

    heads = program.columns(0, arcs.floor, np.maximum(arcs.ceiling, arcs.floor))
    head_rows = program.rows(np.zeros(arcs.count))
    program.add(head_rows, heads[arcs.start], 1)
    program.add(head_rows, heads[arcs.end], -1)
    program.add(head_rows[arc], weights, -loss)
    program.soften(head_rows, price=_PRICE_OF_A_METRE)

    # A size in a blend may be one that would lose too much alone, but the blend may not.
    side, excess = _excess_losses(arcs, corners)
    counts = (excess != 0)[corners.is_distinct]
    loss_rows = np.zeros(arcs.available.shape, int)
    loss_rows[:, arcs.may_blend] = blend_rows = program.rows(np.zeros((2, arcs.may_blend.sum())))
    program.add(blend_rows, program.columns(np.zeros(blend_rows.shape)), 1)
    program.soften(blend_rows, price=_PRICE_OF_A_METRE)
    of_weights = loss_rows[side, corners.arc][corners.is_distinct]
    program.add(of_weights[counts], weights[counts], excess[corners.is_distinct][counts])

    node_rows = program.rows(arcs.demand / flow_unit)
    program.add(node_rows[arcs.end[arc]], weights, flow / flow_unit)
    program.add(node_rows[arcs.start[arc]], weights, -flow / flow_unit)
    free = np.where(arcs.is_junction, arcs.leak / flow_unit, np.inf)
    program.add(node_rows, program.columns(0, -free, free), 1)
    program.soften(node_rows[arcs.is_junction], price=_PRICE_OF_ALL_DEMAND)

    solution = program.solve()
    if solution is None:
        return None
    head_price = solution.prices[head_rows] * cost_unit
    water_price = solution.prices[node_rows] * cost_unit / flow_unit * arcs.is_junction
    excess_price = np.maximum(-solution.prices[loss_rows], 0) * cost_unit
    bound, extra_cost = _bound(
        arcs,
        corners,
        head_price=head_price,
        water_price=water_price,
        surcharge=excess_price[side, corners.arc] * excess,
    )
    weight = solution.values[weights]
    share = np.zeros(arcs.costs.shape)
    np.add.at(share, (variable, option), weight * is_first)
    return Relaxed(
        bound=bound,
        extra_cost=extra_cost,
        share=share,
        flow=np.bincount(arc, weight * flow, arcs.count),
        loss=np.bincount(arc, weight * loss, arcs.count),
        head_price=abs(head_price) + excess_price.sum(axis=0) * arcs.may_blend,
    )


def _excess_losses(arcs: Arcs, corners: Corners) -> tuple[np.ndarray, np.ndarray]:
    """Each corner's direction, and what it loses beyond the head available; 0 if not in a blend."""
    side = np.signbit(corners.flow).astype(int)  # a reverse polygon's corner at rest has -0.0
    excess = abs(corners.loss) - np.maximum(arcs.available[side, corners.arc], 0)
    return side, excess * arcs.may_blend[corners.arc]


def _tie_options(
    program: LinearProgram,
    arcs: Arcs,
    first_arc: np.ndarray,
    *,
    weights: np.ndarray,
    arc: np.ndarray,
    option: np.ndarray,
) -> None:
    """Give each option of each arc the weight that it has in its variable's first arc."""
    is_later = first_arc[arcs.variable] != np.arange(arcs.count)
    if not is_later.any():
        return
    is_used = np.zeros((arcs.count, arcs.costs.shape[1]), bool)
    is_used[arc, option] = True
    shares = np.zeros(arcs.costs.shape, int)
    is_shared = (
        is_used[first_arc] & np.isin(np.arange(len(shares)), arcs.variable[is_later])[:, None]
    )
    shares[is_shared] = program.columns(np.zeros(is_shared.sum()))

    is_tied = is_shared[arcs.variable]
    rows = np.zeros(is_tied.shape, int)
    rows[is_tied] = program.rows(np.zeros(is_tied.sum()))
    program.add(rows[is_tied], shares[arcs.variable][is_tied], -1)
    counts = is_tied[arc, option]
    program.add(rows[arc, option][counts], weights[counts], 1)


def _bound(
    arcs: Arcs,
    corners: Corners,
    *,
    head_price: np.ndarray,
    water_price: np.ndarray,
    surcharge: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The least cost if water and head can be bought at these prices, and each option's extra.

    The `surcharge` on the corners must add nothing to the cost of any feasible design.
    """
    flow_price = water_price[arcs.start] - water_price[arcs.end]
    of_corner = flow_price[corners.arc] * corners.flow + head_price[corners.arc] * corners.loss
    of_arc = np.full((arcs.count, arcs.costs.shape[1]), np.inf)
    np.minimum.at(of_arc, (corners.arc, corners.option), of_corner + surcharge)
    of_option = arcs.costs.copy()
    np.add.at(of_option, arcs.variable, of_arc)
    least = of_option.min(axis=1)

    node_price = arcs.inflows @ head_price
    of_heads = np.minimum(node_price * arcs.floor, node_price * arcs.ceiling)
    of_water = water_price * arcs.demand - abs(water_price) * arcs.leak
    return float(least.sum() + of_heads.sum() + of_water.sum()), of_option - least[:, None]
