"""What `solve` returns."""

import math
from typing import Any

import numpy as np

from jaxpipe.hydraulics.pytree import pytree, static


@pytree
class State:
    """Heads and flows in SI, with the network's elements on the last axis.

    The fields are NumPy arrays from a direct call, and JAX arrays under tracing. In a run over
    time, an axis of `times` comes before the elements. What did not converge is NaN.
    """

    head: Any  # (..., junctions) m
    pressure: Any  # (..., junctions) m
    demand: Any  # (..., junctions) m3/s that is delivered, without emitters and leaks
    flow: Any  # (..., links) m3/s in the pipes, pumps and valves
    converged: Any  # (...)
    status: Any  # (...) a Status
    level: Any  # (..., times, tanks) m; None at an instant
    _report_step: int = static()

    @property
    def times(self) -> np.ndarray | None:
        """The report times of a run, in seconds from its start; None at an instant."""
        return None if self.level is None else self._report_step * np.arange(self.level.shape[-2])

    def __repr__(self) -> str:
        text = f"State of the shape {np.shape(self.converged)}"
        if self.level is not None:
            text += f", at {self.level.shape[-2]:,} times"
        if isinstance(self.converged, np.ndarray):
            text += f", {self.converged.sum():,} of {math.prod(self.converged.shape):,} converged"
        return f"<{text}>"
