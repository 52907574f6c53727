"""Finds a size in a catalogue."""

import math
from collections.abc import Sequence

from jaxpipe.problem.parts import Size

_DIAMETER_TOLERANCE = 1e-6  # relative; it absorbs the rounding of a change of units


def find_size(catalog: Sequence[Size], diameter: float) -> Size | None:
    """The catalogue's size of this diameter in m, or None if it has none."""
    for size in catalog:
        if math.isclose(size.diameter, diameter, rel_tol=_DIAMETER_TOLERANCE):
            return size
    return None
