"""A gradient for a run over time: that of its worst instants, with the tanks and links held.

A true derivative would be of little use. Wherever a pump is switched by a level, a small change of
diameter moves its switching past a change of demand, and the margins jump.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.kernels.lanes import Lanes, Outcome, spread
from jaxpipe.evaluation.kernels.margins import LocalMargins
from jaxpipe.evaluation.kernels.option_lookup import Tile
from jaxpipe.evaluation.kernels.over_time import Step, begin, run_to_end
from jaxpipe.evaluation.kernels.solving import outcome_of, solve_lanes
from jaxpipe.evaluation.prepared.model import Cases, Model
from jaxpipe.hydraulics.period.loads import Moment, demands_at, loads_at
from jaxpipe.hydraulics.sparse.tables import lowest


class _Worst(NamedTuple):
    """Each check's smallest margin so far, and when that was. Arrays are (checks, ..., lanes)."""

    margin: Array
    moment: Moment


def outcome_with_gradient(model: Model, tile: Tile, cases: Cases) -> Outcome:
    """As `outcome_of`, but a run's margins at junctions and in pipes have gradients."""
    if cases.run is None:
        return outcome_of(model, tile, cases)
    lanes = spread(model, tile, cases)
    frozen = lax.stop_gradient(lanes)
    start = begin(model, frozen)
    checks = list(start.margins.by_check())
    if not checks:
        return run_to_end(model, frozen)[0]

    def keep_worst(worst: _Worst, step: Step) -> _Worst:
        now = _Worst(_least_of_each(step.solved.margins, checks), step.run.moment)
        is_worse = step.counts & (now.margin < worst.margin)

        def if_worse(new: Array, old: Array) -> Array:
            return jnp.where(is_worse if old.ndim == 2 else is_worse[:, None], new, old)

        return jax.tree.map(if_worse, now, worst)

    first_moments = jax.tree.map(lambda rows: jnp.stack([rows] * len(checks)), start.run.moment)
    none_yet = _Worst(_least_of_each(start.margins, checks), first_moments)
    outcome, worst = run_to_end(model, frozen, keep_worst, none_yet)

    def at_moment(moment: Moment) -> Array:
        return _least_of_each(solve_lanes(model, _held_at(model, lanes, moment)).margins, checks)

    by_moment_and_check = lax.map(at_moment, worst.moment)
    held = {name: by_moment_and_check[place, place] for place, name in enumerate(checks)}
    return outcome._replace(margins=_with_gradients_of(held, outcome.margins))


def _least_of_each(margins: LocalMargins, checks: list[str]) -> Array:
    """The smallest margin (checks, lanes) of each check, anywhere."""
    blocks = margins.by_check()
    least = [
        reduce(jnp.minimum, [lowest("levels", one) for one in blocks[name]]) for name in checks
    ]
    return jnp.stack(least)


def _held_at(model: Model, lanes: Lanes, moment: Moment) -> Lanes:
    """The lanes with each one's moment as its instant. A case that is an instant stays so."""
    cases = lanes.cases
    assert model.timeline and cases.run
    demands = demands_at(model.system, model.timeline, cases.run, moment.time)
    loads = loads_at(model.system, model.timeline, cases.loads, moment, demands)
    loads = jax.tree.map(
        lambda own, first: jnp.where(moment.time > 0, own, first), loads, cases.loads
    )
    return lanes._replace(cases=cases._replace(loads=loads))


def _with_gradients_of(held: dict[str, Array], margins: LocalMargins) -> LocalMargins:
    """The same margins, each with the gradient of its check's margin (lanes,) in `held`."""

    def borrow(name: str, blocks: Array) -> Array:
        finite = jnp.where(jnp.isfinite(held[name]), held[name], 0)
        return jax.tree.map(lambda rows: rows + (finite - lax.stop_gradient(finite)), blocks)

    return margins._replace(
        at_junctions={name: borrow(name, rows) for name, rows in margins.at_junctions.items()},
        in_pipes={name: borrow(name, parts) for name, parts in margins.in_pipes.items()},  # type: ignore[arg-type, misc]
    )
