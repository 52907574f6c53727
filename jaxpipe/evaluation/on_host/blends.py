"""The flows and heads of one moment, where each link is made of its options in series.

This is the gradient method on the heads, in SciPy. It takes a millisecond or two from flows that
are near, and compiles nothing, which suits a search whose pipes change at every step.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import diags_array, eye_array
from scipy.sparse.linalg import spsolve

from jaxpipe.evaluation.on_host.equations import Equations, Moment
from jaxpipe.hydraulics.pipes import CLOSED_SLOPE

_MOST_STEPS = 100
_TOLERANCE = 1e-8  # m, in any link
_LEAST_SLOPE = 1e-5  # s/m2; a pipe at rest has none
_STEPS_BETWEEN_CHECKS = 8  # of the one-way links, while the flows have not settled
_START_VELOCITY = 0.3  # m/s
_GROUNDING = 1e-16  # m2/s; gives a head to a junction that no link joins to a source


class Balance(NamedTuple):
    """A network at one moment, or with a leading axis at several."""

    flow: np.ndarray  # (links,)
    head: np.ndarray  # (nodes,)
    is_shut: np.ndarray  # (links,)


def balance(
    equations: Equations,
    moment: Moment,
    shares: np.ndarray,
    *,
    near: Balance | None = None,
    tolerance: float = _TOLERANCE,
    most_steps: int = _MOST_STEPS,
) -> Balance | None:
    """Solve links with these shares (links, options) of their length. None if that fails."""
    used = np.argsort(-shares, axis=1)[:, : np.count_nonzero(shares, axis=1).max()]
    laws = moment.laws.pick(np.arange(equations.links), options=used)
    weights = np.take_along_axis(shares, used, axis=1)
    is_closed = ~laws.is_open[:, 0]
    loss_at_rest = (weights * laws.loss(np.zeros((equations.links, 1))).head).sum(axis=1)
    inflows = equations.inflows[: equations.junctions]
    grounding = _GROUNDING * eye_array(equations.junctions)
    demand = moment.demand[: equations.junctions]

    usual_flow = _START_VELOCITY / laws.own.speed[:, 0] * np.where(moment.no_forward, -1, 1)
    flow, is_shut = (near.flow, near.is_shut) if near else (usual_flow, is_closed)
    head = moment.floor.copy()
    head[: equations.junctions] = near.head[: equations.junctions] if near else 0
    for step in range(most_steps):
        loss, slope = ((weights * part).sum(axis=1) for part in laws.loss(flow[:, None]))
        loss = np.where(is_shut, CLOSED_SLOPE * flow, loss)
        conductance = 1 / np.where(is_shut, CLOSED_SLOPE, np.maximum(slope, _LEAST_SLOPE))
        drop = head[equations.start] - head[equations.end]
        has_settled = step > 0 and abs(drop - loss).max() < tolerance

        if has_settled or step % _STEPS_BETWEEN_CHECKS == _STEPS_BETWEEN_CHECKS - 1:
            tendency = np.where(is_shut, drop - loss_at_rest, flow)
            is_held_back = (moment.no_forward & (tendency > _TOLERANCE)) | (
                moment.no_reverse & (tendency < -_TOLERANCE)
            )
            switches = (is_closed | is_held_back) != is_shut
            if switches.any():
                flow = np.where(switches, usual_flow * is_shut, flow)
                is_shut = is_shut ^ switches
                continue
            if has_settled:
                return Balance(flow, head, is_shut)

        flow = flow + conductance * (drop - loss)
        matrix = inflows @ diags_array(conductance) @ inflows.T + grounding
        rise = spsolve(matrix.tocsc(), inflows @ flow - demand)
        if not np.isfinite(rise).all():
            break
        head[: equations.junctions] += rise
        flow = flow - conductance * (inflows.T @ rise)
    return None
