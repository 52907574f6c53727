"""Polygons that hold each option's loss curve over a range of flows.

A convex stretch of a curve lies between its chord and three tangents, which gives four corners. Any
other stretch still rises, and so lies in a box. A link that is shut has no flow at any loss.
"""

from typing import NamedTuple

import numpy as np

from jaxpipe.search.bounds.arcs import Arcs

_DIRECTIONS = np.array([1.0, -1.0])[:, None, None]
_A_POINT = 1e-6  # of its flow; a polygon that is no wider has one corner in the linear program


class Corners(NamedTuple):
    """The corners of all the polygons, as flat arrays."""

    arc: np.ndarray
    option: np.ndarray
    flow: np.ndarray
    loss: np.ndarray
    is_distinct: np.ndarray  # False where an earlier corner lies at almost the same place


def corners_of(arcs: Arcs, ranges: np.ndarray, offered: np.ndarray) -> Corners:
    """The corners within ranges of flow (2, arcs), of the offered options (variables, options)."""
    low, high = ranges
    is_offered = offered[arcs.variable]
    # The sizes of flow (2, arcs, options), forwards and in reverse.
    least = np.maximum(np.array([low, -high])[..., None], arcs.least)
    most = np.minimum(np.array([high, -low])[..., None], arcs.most)
    is_possible = is_offered & arcs.is_open & (least <= most)

    bend = np.clip(arcs.convex_from, least, most)
    is_convex = is_possible & (most >= arcs.convex_from)
    parts = [_directed(*_under_chord(arcs, bend, most), is_convex)]
    if (is_boxed := is_possible & (least < arcs.convex_from)).any():
        parts.append(_directed(*_box(arcs, least, bend), is_boxed))

    may_be_still = ((low <= 0) & (high >= 0))[:, None]
    is_shut = is_offered & arcs.may_shut & may_be_still & np.less_equal(*arcs.shut_loss)
    if is_shut.any():
        side, arc, option = np.nonzero([is_shut, is_shut])
        loss = arcs.shut_loss[side, arc, option]
        parts.append(Corners(arc, option, 0 * loss, loss, is_distinct=np.ones(len(arc), bool)))
    return Corners(*map(np.concatenate, zip(*parts, strict=True)))


def _under_chord(arcs: Arcs, least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flows and losses (4, ...) of a convex stretch's ends, and of where tangents meet."""
    flow = np.maximum([least, (least + most) / 2, most], 0)
    loss, slope = arcs.loss(flow)
    width = np.diff(flow, axis=0)
    gained_slope = np.diff(slope, axis=0)
    under_next_tangent = slope[1:] * width - np.diff(loss, axis=0)
    along = np.divide(under_next_tangent, gained_slope, out=width / 2, where=gained_slope > 0)
    along = np.clip(along, 0, width)
    flows = np.concatenate([flow[::2], flow[:-1] + along])
    return flows, np.concatenate([loss[::2], loss[:-1] + slope[:-1] * along])


def _box(arcs: Arcs, least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    flow = np.maximum([least, most], 0)
    loss, _ = arcs.loss(flow)
    return flow[[0, 1, 0, 1]], loss[[0, 1, 1, 0]]


def _directed(flow: np.ndarray, loss: np.ndarray, exists: np.ndarray) -> Corners:
    """The corners (4, 2, arcs, options) of the polygons that exist, signed by direction."""
    is_distinct = np.broadcast_to(flow[1] - flow[0] > _A_POINT * flow[1], flow.shape).copy()
    is_distinct[0] = True
    kept = np.nonzero(np.broadcast_to(exists, flow.shape))
    _, _, arc, option = kept
    flow, loss = ((_DIRECTIONS * values)[kept] for values in (flow, loss))
    return Corners(arc, option, flow, loss, is_distinct=is_distinct[kept])
