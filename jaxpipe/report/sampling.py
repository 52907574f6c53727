"""Picks the items to show when a table or a figure has no room for them all."""

import numpy as np


def evenly_spaced(count: int, *, most: int) -> np.ndarray:
    """At most `most` of the indices below `count`, evenly spaced from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
