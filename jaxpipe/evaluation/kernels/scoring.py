"""Designs to costs and margins. Everything here is traced, with float64 allowed.

For each tile of designs, `discrete_tile` looks up the pipes, `over_cases` solves them under one
group of load cases after another, and `worst_margins` reduces each lane to a few numbers.
"""

from functools import partial, reduce
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.kernels.lanes import Outcome
from jaxpipe.evaluation.kernels.option_lookup import design_cost, discrete_tile
from jaxpipe.evaluation.kernels.solving import over_cases
from jaxpipe.evaluation.kernels.tiling import over_tiles
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.hydraulics.sparse.tables import Backend, lowest
from jaxpipe.hydraulics.system import Status

_CUT_OFF_DEFICIT = 1e3  # m; the least deficit of a design that cuts a demand off
UNFINISHED_DEFICIT = 1.0  # m; added to what a run has met, if its status is STEP_LIMIT


class Margins(NamedTuple):
    """How near solves come to their limits. Each array is (designs, cases), unless stated."""

    pressure: Array  # m over the minimum pressure or head at the worst junction; -inf if unsolved
    slack: Array  # m; the smallest margin of any limit; -inf if unsolved
    deficit: Array  # m; the worst violation of each kind of limit, summed
    status: Array  # a Status
    iterations: Array
    energy_cost: Array | None = None  # what the case adds to the design's cost, if any does


class Scores(NamedTuple):
    """The cost and the margins of some designs."""

    cost: Array  # (designs,) float64
    margins: Margins

    @property
    def slack(self) -> Array:
        """Each design's smallest slack (designs,) in any case."""
        return self.margins.slack.min(axis=-1)

    @property
    def deficit(self) -> Array:
        """Each design's deficit (designs,), summed over the cases."""
        return self.margins.deficit.sum(axis=-1)


def worst_margins(backend: Backend, outcome: Outcome) -> Margins:
    """Reduce the margins at every junction and pipe to Margins of (lanes,)."""
    infinite = jnp.full(outcome.status.shape, jnp.inf, outcome.dtype)
    worst = {
        check: reduce(jnp.minimum, [lowest(backend, block) for block in blocks])
        for check, blocks in outcome.margins.by_check().items()
    }
    worst.setdefault("floor", infinite)
    slack = reduce(jnp.minimum, worst.values())
    deficit = reduce(jnp.add, [jnp.maximum(-margin, 0) for margin in worst.values()])
    if outcome.stuck_hours is not None:
        # The level of an empty or a full tank does not say by how much. An hour counts as a metre.
        deficit += outcome.stuck_hours

    is_finite = deficit < jnp.inf  # and so not NaN
    status_if_not_finite = jnp.maximum(outcome.status, int(Status.NOT_FINITE))
    status = jnp.where(is_finite, outcome.status, status_if_not_finite)
    converged = status == int(Status.CONVERGED)

    deficit_if_failed = infinite
    if outcome.stuck_hours is not None:
        is_unfinished = (status == int(Status.STEP_LIMIT)) & is_finite
        deficit_if_failed = jnp.where(is_unfinished, deficit + UNFINISHED_DEFICIT, infinite)
    if outcome.lowest_head is not None:
        # Heads sink in step with the demand that is cut off, which shows a search how bad it is.
        sunk = jnp.maximum(-outcome.lowest_head, 0)
        cut_off_deficit = lax.stop_gradient(_CUT_OFF_DEFICIT + sunk)
        is_cut_off = (status == int(Status.CUT_OFF)) & (cut_off_deficit < jnp.inf)
        deficit_if_failed = jnp.where(is_cut_off, cut_off_deficit, deficit_if_failed)
    pressure = worst["floor"] if outcome.round_off is None else worst["floor"] + outcome.round_off
    return Margins(
        pressure=jnp.where(converged, pressure, -jnp.inf),
        slack=jnp.where(converged, slack, -jnp.inf),
        deficit=jnp.where(converged, deficit, deficit_if_failed),
        status=status,
        iterations=outcome.iterations,
        energy_cost=outcome.energy_cost,
    )


def has_no_verdict(status: Any) -> Any:
    """Mark the runs that took too many steps to be judged. It takes any kind of array."""
    return status == int(Status.STEP_LIMIT)


def as_far_as_run(status: Any, slack: Any, deficit: Any, arrays: ModuleType) -> tuple[Any, Any]:
    """The slack and the deficit, with each run that has no verdict judged by what it has met.

    `arrays` is NumPy or JAX's NumPy.
    """
    is_unfinished = has_no_verdict(status)
    deficit = deficit - is_unfinished * UNFINISHED_DEFICIT
    return arrays.where(is_unfinished, -deficit, slack), deficit


def invalidate(scores: Scores, valid: Array) -> Scores:
    """Give the worst scores, and INVALID_DESIGN, to the designs that are not `valid` (designs,)."""

    def unless_invalid(values: Array, otherwise: float) -> Array:
        return jnp.where(valid[:, None], values, otherwise)

    found = scores.margins
    margins = Margins(
        pressure=unless_invalid(found.pressure, -jnp.inf),
        slack=unless_invalid(found.slack, -jnp.inf),
        deficit=unless_invalid(found.deficit, jnp.inf),
        status=unless_invalid(found.status, int(Status.INVALID_DESIGN)),
        iterations=unless_invalid(found.iterations, 0),
    )
    return Scores(cost=jnp.where(valid, scores.cost, jnp.inf), margins=margins)


def score_tile(model: Model, options: Array) -> Scores:
    """Score one tile of designs, given as option numbers (variables, designs)."""
    cost = design_cost(model, options)
    tile = discrete_tile(model, options)
    margins = over_cases(model, tile, partial(worst_margins, model.system.backend))
    if margins.energy_cost is not None:
        cost += margins.energy_cost.sum(axis=1)
    if model.groups_solved is not None:
        was_solved = jnp.arange(model.case_count) < model.groups_solved * model.cases_per_tile
        margins = margins._replace(slack=jnp.where(was_solved, margins.slack, jnp.inf))
    return invalidate(Scores(cost, margins), valid=cost < jnp.inf)


def score(model: Model, designs: Array) -> Scores:
    """Score any number of designs, given as option numbers (n, variables)."""
    return over_tiles(model, lambda rows: score_tile(model, rows.T), designs)
