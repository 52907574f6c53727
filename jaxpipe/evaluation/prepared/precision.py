"""How precisely a problem must be solved: in which type of float, and to what tolerance.

A tolerance is in metres, of the imbalance in the worst loop.
"""

from collections.abc import Sequence

import numpy as np

from jaxpipe.evaluation.prepared.pipe_tables import PipeValues
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.pipes import FLOW_EXPONENT
from jaxpipe.hydraulics.system import Loads
from jaxpipe.network.model import Valve

EXACT_TOLERANCE = 1e-9  # m
_EXACT_TOLERANCE_WITH_NON_PIPES = 1e-6  # m; closed links and walls are too steep for the tightest
_FAST_TOLERANCE = 3e-4  # m

_SHARE_OF_LOSS_LIMIT = 5e-4  # the tolerance over the loss that a pipe is allowed
_SHARE_OF_LOSS_AT_VELOCITY_LIMIT = 1e-3  # the tolerance over a pipe's loss at its velocity limit
_PER_LOW_FRICTION_FACTOR = 100  # 1 / 0.01; a Darcy-Weisbach resistance is for a factor of 1
_NO_LIMIT = 1e-9  # 1/m; as one over a loss it bounds nothing, and can be divided by

_LARGEST_ROUNDING = 1e-3  # m by which float32 may move a head
_LARGEST_RESISTANCE = 1e30  # beyond this, float32 may overflow
_MOST_SOLVES_IN_FLOAT32 = 20_000  # each starts from the last, so the flows' rounding adds up
_LEAST_HEAD = 10.0  # m; the least, and the most, that is assumed across a narrow pipe
_MOST_HEAD = 100.0  # m


def exact_tolerance(numbering: Numbering) -> float:
    """The tightest tolerance that a float64 solve of this network can meet."""
    return _EXACT_TOLERANCE_WITH_NON_PIPES if numbering.has_non_pipes else EXACT_TOLERANCE


def fast_tolerance(
    numbering: Numbering,
    pipes: PipeValues,
    *,
    loss_limits: Sequence[np.ndarray],
    velocity_limits: Sequence[np.ndarray],
) -> float:
    """The tolerance of the fast model, given its limits as 1 / bound (pipes, cases).

    A limit on a pipe needs its flow, which an imbalance as large as its loss would leave open. So
    the tolerance is at most a small share of the least loss at which any looped pipe meets a limit.
    """
    formula = numbering.network.headloss
    looped = slice(numbering.looped)
    tolerance = _FAST_TOLERANCE

    for per_loss in loss_limits:
        per_least_loss = np.max(per_loss[looped], initial=_NO_LIMIT)
        tolerance = min(tolerance, _SHARE_OF_LOSS_LIMIT / per_least_loss)

    for per_velocity in velocity_limits:
        per_flow = pipes.speed * np.max(per_velocity, axis=1, keepdims=True)
        per_loss = per_flow ** FLOW_EXPONENT[formula] / pipes.coefficients.resistance
        if formula == "D-W":
            per_loss = per_loss * _PER_LOW_FRICTION_FACTOR
        per_least_loss = np.max(per_loss[looped], initial=_NO_LIMIT)
        tolerance = min(tolerance, _SHARE_OF_LOSS_AT_VELOCITY_LIMIT / per_least_loss)

    return max(exact_tolerance(numbering), float(tolerance))


def suits_float32(numbering: Numbering, pipes: PipeValues, loads: Loads) -> bool:
    """Whether float32's rounding cannot move a head by a millimetre, in any design."""
    return has_float32_topology(numbering) and _pipes_suit_float32(numbering, pipes, loads)


def has_float32_topology(numbering: Numbering) -> bool:
    """Whether the pipes' flows and the junctions' heads may be float32, whatever the pipes' sizes.

    A float32 matrix bears nothing as steep as a closed link off its diagonal. With non-pipes it may
    have that, since those stay in float64, and the linear system then does too.
    """
    return numbering.has_non_pipes or numbering.topology.weak_links_are_private


def linear_dtype(numbering: Numbering, dtype: type) -> type:
    """The type of float of the linear system, beside pipes and junctions of this type.

    Pumps and gates that each lie in one loop are steep only on the diagonal, which float32 bears.
    """
    links = numbering.network.links
    has_valves = any(isinstance(links[slot.link], Valve) for slot in numbering.equipment)
    if numbering.has_non_pipes and (has_valves or not numbering.topology.weak_links_are_private):
        return np.float64
    return dtype


def runs_suit_float32(
    numbering: Numbering, pipes: PipeValues, loads: Loads, *, most_solves: int
) -> bool:
    """Whether runs over time may hold the pipes' flows and the junctions' heads in float32."""
    return most_solves <= _MOST_SOLVES_IN_FLOAT32 and suits_float32(numbering, pipes, loads)


def _pipes_suit_float32(numbering: Numbering, pipes: PipeValues, loads: Loads) -> bool:
    resistance = pipes.coefficients.resistance
    if resistance.max(initial=0) > _LARGEST_RESISTANCE:
        return False

    # A large starting flow leaves its rounding error in a pipe that a design may make narrow.
    starting_flow = abs(np.asarray(loads.looped_flow)).max(axis=1)
    flow_error = np.finfo(np.float32).eps / 2 * starting_flow
    head_error = flow_error * _steepest_slopes(numbering, resistance)
    return bool(head_error.max(initial=0) < _LARGEST_ROUNDING)


def _steepest_slopes(numbering: Numbering, resistance: np.ndarray) -> np.ndarray:
    """d loss / d flow (looped pipes,), with each at its narrowest and all the head across it."""
    lowest_ground = min(junction.elevation for junction in numbering.network.junctions)
    head = min(max(numbering.datum - lowest_ground, _LEAST_HEAD), _MOST_HEAD)

    demands = abs(np.stack([state.demands for state in numbering.states]))
    smallest_demand = demands[demands > 0].min(initial=1)
    highest_resistance = resistance[: numbering.looped].max(axis=1)
    flow = np.maximum(np.sqrt(head / highest_resistance), smallest_demand)
    return 2 * head / flow  # the slope of a quadratic law
