"""The law that EPANET fits to a pump's curve."""

import math
from typing import NamedTuple

from jaxpipe.network.model import Curve

SHUTOFF_OVER_DESIGN_LIFT = 1.33334
MAX_EXPONENT = 20


class PowerLaw(NamedTuple):
    """lift = shutoff - resistance * flow ** exponent"""

    shutoff: float
    resistance: float
    exponent: float


def is_power_law(curve: Curve) -> bool:
    """Any other curve is joined by straight lines."""
    return len(curve) == 1 or (len(curve) == 3 and curve[0][0] == 0)


def fit_power_law(curve: Curve) -> PowerLaw | None:
    """None if no falling law passes through the points."""
    if len(curve) == 1:
        flow, lift = curve[0]
        curve = [(0, SHUTOFF_OVER_DESIGN_LIFT * lift), (flow, lift), (2 * flow, 0)]
    (_, shutoff), (flow, lift), (top_flow, top_lift) = curve
    if not (shutoff > lift > top_lift and shutoff > 0 and top_flow > flow > 0):
        return None
    exponent = math.log((shutoff - top_lift) / (shutoff - lift)) / math.log(top_flow / flow)
    if not 0 < exponent <= MAX_EXPONENT or not 1e-250 < flow**exponent < 1e250:
        return None
    return PowerLaw(shutoff, (shutoff - lift) / flow**exponent, exponent)
