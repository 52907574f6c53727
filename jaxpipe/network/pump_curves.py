"""The law that EPANET fits to a pump's curve."""

import math
from typing import NamedTuple

from jaxpipe.network.model import Curve

# EPANET completes a curve of one point with these two ratios.
_SHUTOFF_OVER_DESIGN_LIFT = 1.33334
_TOP_OVER_DESIGN_FLOW = 2

_MAX_EXPONENT = 20  # as in EPANET
# The resistance divides by flow ** exponent, which must stay well within the range of a float.
_SMALLEST_DIVISOR = 1e-250
_LARGEST_DIVISOR = 1e250


class PowerLaw(NamedTuple):
    """A pump's lift in m at a flow in m3/s: lift = shutoff - resistance * flow ** exponent."""

    shutoff: float
    resistance: float
    exponent: float


def is_power_law(curve: Curve) -> bool:
    """Whether EPANET fits a power law to a curve: it has one point, or three from zero flow.

    The points of any other curve are joined by straight lines.
    """
    if len(curve) == 3:
        first_flow, _ = curve[0]
        return first_flow == 0
    return len(curve) == 1


def fit_power_law(curve: Curve) -> PowerLaw | None:
    """Fit the law to a curve that `is_power_law`. Gives None if no falling law fits its points."""
    (_, shutoff), (flow, lift), (top_flow, top_lift) = _three_points(curve)
    lifts_fall = shutoff > lift > top_lift and shutoff > 0
    flows_rise = 0 < flow < top_flow
    if not (lifts_fall and flows_rise):
        return None

    drop = shutoff - lift
    top_drop = shutoff - top_lift
    exponent = math.log(top_drop / drop) / math.log(top_flow / flow)
    if not 0 < exponent <= _MAX_EXPONENT:
        return None

    divisor = flow**exponent
    if not _SMALLEST_DIVISOR < divisor < _LARGEST_DIVISOR:
        return None
    return PowerLaw(shutoff=shutoff, resistance=drop / divisor, exponent=exponent)


def highest_flow(curve: Curve) -> float:
    """The flow at which a valid curve ends: its last point's, or where its law gives no lift."""
    law = fit_power_law(curve) if is_power_law(curve) else None
    return (law.shutoff / law.resistance) ** (1 / law.exponent) if law else curve[-1][0]


def shutoff_head(curve: Curve) -> float:
    """The highest lift on a curve."""
    return _three_points(curve)[0][1]


def _three_points(curve: Curve) -> Curve:
    """The curve's shutoff point, design point and point of highest flow."""
    if len(curve) != 1:
        return curve
    flow, lift = curve[0]
    return [(0, _SHUTOFF_OVER_DESIGN_LIFT * lift), (flow, lift), (_TOP_OVER_DESIGN_FLOW * flow, 0)]
