"""Turns a drawing's points and paths, which are complex numbers, into Plotly's x and y."""

from collections.abc import Iterable

import numpy as np

from jaxpipe.report.figures.style import Trace

_GAP = complex(np.nan, np.nan)  # Plotly lifts its pen here


def points(positions: Iterable[complex]) -> Trace:
    """The coordinates of a trace through these positions."""
    array = np.array(list(positions), dtype=complex)
    return {"x": array.real, "y": array.imag}


def lines(paths: Iterable[np.ndarray]) -> Trace:
    """One trace that draws each of these paths as a separate line."""
    positions = [point for path in paths for point in (*path, _GAP)]
    return {**points(positions), "mode": "lines", "hoverinfo": "skip"}


def along(path: np.ndarray, shares: float | np.ndarray) -> np.ndarray:
    """The points at these shares of a path's length, from 0 at its start to 1 at its end."""
    travelled = np.concatenate([[0], abs(np.diff(path)).cumsum()])
    return np.interp(shares * travelled[-1], travelled, path)


def middle(path: np.ndarray) -> complex:
    """The point half way along a path."""
    return along(path, shares=0.5).item()
