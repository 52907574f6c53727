"""Finds sizes in a catalogue, and tells apart those of one diameter."""

import math
from collections.abc import Sequence
from dataclasses import replace

from jaxpipe.network.model import Network
from jaxpipe.problem.parts import Size

_DIAMETER_TOLERANCE = 1e-6  # relative; it absorbs the rounding of a change of units


def same_diameter(first: float, second: float) -> bool:
    """Whether two diameters are one, but for rounding."""
    return math.isclose(first, second, rel_tol=_DIAMETER_TOLERANCE)


def sizes_of_diameter(catalog: Sequence[Size], diameter: float) -> list[Size]:
    """The catalogue's sizes of this nominal diameter in m."""
    return [size for size in catalog if same_diameter(size.diameter, diameter)]


def size_to_clean(catalog: Sequence[Size], diameter: float) -> Size | None:
    """The size that says what it is to clean an existing pipe of this diameter in m.

    A network file may give the bore or the nominal size. Of several, the cheapest to clean counts.
    """
    with_this_bore = [size for size in catalog if same_diameter(size.bore, diameter)]
    return min(
        with_this_bore + sizes_of_diameter(catalog, diameter),
        key=lambda size: math.inf if size.cleaning_cost is None else size.cleaning_cost,
        default=None,
    )


def with_distinct_products(catalog: Sequence[Size], network: Network) -> tuple[Size, ...]:
    """The catalogue, in which sizes that share a diameter and a product gain what they differ in.

    So a design can always say which it took.
    """
    units = network.units
    properties = {
        "bore": ("bore", units.diameter),
        "roughness": ("roughness", units.roughness(network.headloss)),
        "pressure_rating": ("rating", units.pressure),
    }
    distinct = []
    for size in catalog:
        rivals = sizes_of_diameter(catalog, size.diameter)
        rivals = [rival for rival in rivals if rival.product == size.product]
        words = [size.product] if size.product else []
        for name, (label, unit) in properties.items():
            value = getattr(size, name)
            if value is not None and any(getattr(rival, name) != value for rival in rivals):
                words.append(f"{label} {value / unit:.10g}")
        distinct.append(replace(size, product=" ".join(words) or None))
    return tuple(distinct)
