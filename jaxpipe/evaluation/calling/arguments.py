"""Checks of what a caller gives: the problem, the precision, and arrays of designs."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError

Precision = Literal["float32", "float64"]


def require_problem(problem: object) -> None:
    """Raise a TypeError unless a caller's argument is a Problem."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"expected a Problem, not {type(problem).__name__}."
            " Use jaxpipe.load_problem to read one."
        )


def model_for(problem: Problem, precision: Precision) -> Model:
    """Check a caller's problem and precision, and give the model that they ask for."""
    require_problem(problem)
    exact = is_exact(precision)
    return prepare(problem).model(exact=exact)


def is_exact(precision: Precision) -> bool:
    """Check a caller's precision, and tell whether it is float64."""
    if precision not in ("float32", "float64"):
        raise InputError(f"precision must be 'float32' or 'float64', not {precision!r}.")
    return precision == "float64"


def as_array(values: ArrayLike) -> Any:
    """A caller's values as an array: JAX's under tracing, and otherwise NumPy's."""
    if type(values) is np.ndarray:
        return values
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
    return jnp.asarray(values) if is_traced else np.asarray(values)


def as_rows(problem: Problem, values: ArrayLike, what: str) -> Any:
    """A caller's values as an array (..., decisions).

    `what` names them in the InputError for any other shape.
    """
    array = as_array(values)
    decisions = len(problem.variables)
    if array.ndim == 0 or array.shape[-1] != decisions:
        raise InputError(f"{what} must have the shape (n, {decisions}), not {array.shape}.")
    return array


def as_designs(problem: Problem, designs: ArrayLike) -> Any:
    """A caller's designs as an array (..., decisions) of integers, or else an InputError."""
    array = as_rows(problem, designs, "designs")
    is_integer = array.dtype.kind in "iu"
    if is_integer or not array.size:
        return array
    # Unlike `isnan`, a comparison takes strings and objects too.
    has_nan = isinstance(array, np.ndarray) and (array != array).any()
    cause = "hold NaN" if has_nan else f"are {array.dtype}"
    raise InputError(
        f"designs must be integer option numbers, and these {cause}."
        " For diameters, use evaluate_continuous."
    )


def check_range(problem: Problem, designs: np.ndarray) -> None:
    """Raise an InputError for the first option number (n, decisions) that is out of range."""
    outside = (designs < 0) | (designs >= np.array(problem.option_counts))
    if outside.any():
        design, column = np.argwhere(outside)[0]
        variable = problem.variables[column]
        raise InputError(
            f"design {design}, decision {column} ({variable.element} {variable.ids[0]}): the option"
            f" number {designs[design, column]} is out of range."
            f" Use 0 to {len(variable.options) - 1}."
        )
