"""A function of one tile, for any number of rows and under the caller's `grad` or `jacfwd`.

Derivatives are taken tile by tile, so their memory does not grow with the batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxpipe.evaluation.calling.tracing import Named, call_linear, call_traced
from jaxpipe.evaluation.kernels.tiling import over_tiles


class _Point(NamedTuple):
    """Where a derivative is taken. Each array is (n, ...)."""

    inputs: Named
    saved: Any


@dataclass(frozen=True)
class Differentiable:
    """Call it with `shared`, which has the `model` that sets the tiles, and inputs (n, ...).

    Every result that is a float has first derivatives in every input that is one.
    """

    # From `shared` and a tile's inputs: its results, and anything that `retrace` can use.
    solve: Callable[[Any, Named], tuple[Named, Any]]
    # From those three: the results again, in a form that JAX can differentiate.
    retrace: Callable[[Any, Named, Any], Named]

    def __call__(self, shared: Any, inputs: Named) -> Named:
        @jax.custom_jvp
        def results_of(inputs: Named) -> Named:
            return call_traced(self._results, shared, inputs)

        results_of.defjvp(partial(self._with_changes, shared), symbolic_zeros=True)
        return results_of(inputs)

    def _with_changes(
        self, shared: Any, primals: tuple[Named], tangents: tuple[Named]
    ) -> tuple[Named, Named]:
        (inputs,) = primals
        results, saved = call_traced(self._results_and_saved, shared, inputs)
        changes = {
            name: change
            for name, change in tangents[0].items()
            if _is_real(inputs[name]) and not isinstance(change, SymbolicZero)
        }
        moved = zero_from_primal(results, symbolic_zeros=True)
        if changes:
            wanted = [name for name, result in results.items() if _is_real(result)]
            point = _Point(inputs, saved)
            moved |= call_linear(self._forward, self._backward, shared, point, changes, wanted)
        return results, moved

    def _results_and_saved(self, shared: Any, inputs: Named) -> tuple[Named, Any]:
        return over_tiles(shared.model, partial(self.solve, shared), inputs)

    def _results(self, shared: Any, inputs: Named) -> Named:
        return over_tiles(shared.model, lambda tile: self.solve(shared, tile)[0], inputs)

    def _forward(
        self, shared: Any, point: _Point, changes: Named, wanted: tuple[str, ...]
    ) -> Named:
        """How the `wanted` results move with these changes of some inputs."""

        def of_tile(tile: tuple[_Point, Named]) -> Named:
            point, changes = tile
            values = {name: point.inputs[name] for name in changes}
            function = partial(self._some_results, shared, point, wanted)
            return jax.jvp(function, (values,), (changes,))[1]

        return over_tiles(shared.model, of_tile, (point, changes))

    def _backward(
        self, shared: Any, point: _Point, weights: Named, wanted: tuple[str, ...]
    ) -> Named:
        """The derivatives, in the `wanted` inputs, of a weighted sum of some results."""

        def of_tile(tile: tuple[_Point, Named]) -> Named:
            point, weights = tile
            values = {name: point.inputs[name] for name in wanted}
            function = partial(self._some_results, shared, point, tuple(weights))
            results, pull_back = jax.vjp(function, values)
            # The caller's precision may not be the model's.
            weights = jax.tree.map(lambda given, own: given.astype(own.dtype), weights, results)
            return pull_back(weights)[0]

        return over_tiles(shared.model, of_tile, (point, weights))

    def _some_results(
        self, shared: Any, point: _Point, names: tuple[str, ...], values: Named
    ) -> Named:
        results = self.retrace(shared, {**point.inputs, **values}, point.saved)
        return {name: results[name] for name in names}


def _is_real(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))
