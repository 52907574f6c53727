"""What `solve` returns, and how the solver's readings become that."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpipe.evaluation.calling.tracing import Named, callers_float
from jaxpipe.hydraulics.numbering import datum_of
from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.system import Status
from jaxpipe.problem.problem import Problem


@pytree
class State:
    """Heads and flows in SI, with the network's elements on the last axis.

    The fields are NumPy arrays from a direct call, and JAX arrays under tracing. In a run over
    time, an axis of `times` comes before the elements. What did not converge is NaN, and so is the
    head of a junction that no link joins to a source.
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


def state_of(problem: Problem, readings: Named, *, given_demands: Any) -> State:
    """Complete the readings (n, cases, ...). NumPy's arrays are changed in place."""
    is_traced = not isinstance(readings["status"], np.ndarray)
    arrays = jnp if is_traced else np
    real = callers_float() if is_traced else readings["head"].dtype
    values = {name: arrays.asarray(readings[name], real) for name in readings if name != "status"}

    states = [case.state for case in problem.load_cases]
    datum = datum_of(states)
    elevation = np.array([junction.elevation for junction in problem.network.junctions])
    values["pressure"] = values["head"] - (elevation - datum).astype(real)
    values["head"] += datum
    if "demand" not in values:
        own = given_demands is None
        demands = np.stack([state.demands for state in states]) if own else given_demands[:, None]
        whole = arrays.broadcast_to(demands, values["head"].shape)
        with np.errstate(over="ignore"):
            values["demand"] = arrays.array(whole, real, order="K" if is_traced else "C")

    converged = readings["status"] == int(Status.CONVERGED)
    is_known = converged[..., None] & _is_reported(problem) if "level" in values else converged
    for name, array in values.items():
        if is_traced:
            values[name] = jnp.where(is_known[..., None], array, jnp.nan)
        else:
            array[~is_known] = np.nan
    return State(
        head=values["head"],
        pressure=values["pressure"],
        demand=values["demand"],
        flow=values["flow"],
        converged=converged,
        status=readings["status"].astype(np.int8),
        level=values.get("level"),
        _report_step=problem.network.report_step,
    )


def _is_reported(problem: Problem) -> np.ndarray:
    """Mark the times (cases, times) that each load case reaches. An instant has only the first."""
    durations = np.array(
        [case.period.duration if case.period else 0 for case in problem.load_cases]
    )
    return np.arange(0, durations.max() + 1, problem.network.report_step) <= durations[:, None]
