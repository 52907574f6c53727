"""How limits are checked in a solve, and when a margin counts as holding.

A limit is first restated as a bound on something that the solver gives: a head, a velocity or a
head loss. Limits that bound the same thing from the same side share one `Check`, as the minimum
pressure and the minimum head do. Every margin is in metres, and is negative where a limit breaks.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.evaluation.prepared.pipe_tables import Split
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.network.model import Network
from jaxpipe.problem.limits import LIMIT_KINDS, LimitKind, Side
from jaxpipe.problem.problem import Problem

METRES_PER_RATIO = 10.0  # a velocity or gradient 10% over its limit counts as a metre of head
FLOAT32_BAND = 0.01  # m; within this of a limit, only float64 decides
LIMIT_TOLERANCE = 1e-9  # m; a limit that is met exactly holds

Reading = Literal["head", "velocity", "loss"]

# By the name of a check, and only for those that the problem needs. Each is (rows, cases): heads
# over the datum for junctions, and 1 / bound for pipes, so that zero stands for no limit.
LimitArrays = dict[str, Any]


def holds(margin: Any) -> Any:
    """Whether a margin, or a slack, is one that meets its limits. It takes any kind of array."""
    return margin >= -LIMIT_TOLERANCE


class Check(NamedTuple):
    """A bound on one of the solver's readings, from one side."""

    reads: Reading
    side: Side
    # From the signed reading, its entry in LimitArrays, and which junctions are supplied or which
    # pipes are open (None for all). Where there is no limit, the margin may be infinite.
    margin: Callable[[Array, Array, Array | None], Array]

    @property
    def sign(self) -> int:
        """+1 if a larger reading has more margin, and -1 if it has less."""
        return 1 if self.side == "min" else -1

    @property
    def margin_at_rest(self) -> float:
        """Of a pipe without flow. A pipe's margin is this times (1 - reading / bound)."""
        return -self.sign * METRES_PER_RATIO


def _above_floor(head: Array, floor: Array, supplied: Array | None) -> Array:
    return _where_supplied(head - floor, supplied)


def _below_ceiling(head: Array, ceiling: Array, supplied: Array | None) -> Array:
    return _where_supplied(ceiling - head, supplied)


def _where_supplied(margin: Array, supplied: Array | None) -> Array:
    return margin if supplied is None else jnp.where(supplied, margin, jnp.inf)


def _below_maximum(reading: Array, per_bound: Array, is_open: Array | None) -> Array:
    ratio = abs(reading) * (per_bound if is_open is None else per_bound * is_open)
    return METRES_PER_RATIO * (1 - ratio)


def _above_minimum(reading: Array, per_bound: Array, is_open: Array | None) -> Array:
    applies = per_bound > 0 if is_open is None else (per_bound > 0) & is_open
    return jnp.where(applies, METRES_PER_RATIO * (abs(reading) * per_bound - 1), jnp.inf)


CHECKS = {
    "floor": Check(reads="head", side="min", margin=_above_floor),
    "delivery": Check(reads="head", side="min", margin=_above_floor),  # not a stated minimum
    "ceiling": Check(reads="head", side="max", margin=_below_ceiling),
    "max_velocity": Check(reads="velocity", side="max", margin=_below_maximum),
    "min_velocity": Check(reads="velocity", side="min", margin=_above_minimum),
    "max_loss": Check(reads="loss", side="max", margin=_below_maximum),
}


class LocalMargins(NamedTuple):
    """The margin at every place, by the name of each check that the problem needs."""

    at_junctions: dict[str, Array]  # (junctions, lanes)
    in_pipes: dict[str, Split[Array]]  # (pipes, lanes); either part may have no rows
    elsewhere: dict[str, Array]  # (rows, lanes) of tanks and pumps, and of `extras.py`

    @classmethod
    def like(
        cls, limits: LimitArrays, pipes: Split[Array], *, fill: Callable[[int], Array]
    ) -> "LocalMargins":
        """Margins for these limits, each made by `fill` from its number of rows."""
        at_junctions = [name for name in limits if CHECKS[name].reads == "head"]
        return cls(
            at_junctions={name: fill(len(limits[name])) for name in at_junctions},
            in_pipes={
                name: Split(*map(fill, map(len, pipes)))
                for name in limits
                if name not in at_junctions
            },
            elsewhere={},
        )

    def by_check(self) -> dict[str, list[Array]]:
        """Each check's margins, as blocks of (rows, lanes) that are not empty."""
        found = {name: [margin] for name, margin in self.at_junctions.items()}
        found |= {name: list(parts) for name, parts in self.in_pipes.items()}
        found |= {name: [margin] for name, margin in self.elsewhere.items()}
        rows = {name: [block for block in blocks if len(block)] for name, blocks in found.items()}
        return {name: blocks for name, blocks in rows.items() if blocks}

    def blocks(self) -> list[Array]:
        """All the margins, as blocks of (rows, lanes)."""
        return [block for blocks in self.by_check().values() for block in blocks]


def local_margins(
    limits: LimitArrays,
    *,
    head: Array,
    velocity: Split[Array],
    loss: Split[Array],
    supplied: Array | None,
    closed: Split[Array | None],
) -> LocalMargins:
    """Apply the checks. No limit binds at a junction that is cut off, or in a closed pipe."""
    margins = LocalMargins(at_junctions={}, in_pipes={}, elsewhere={})
    for name, check in CHECKS.items():
        if name not in limits:
            continue
        if check.reads == "head":
            margins.at_junctions[name] = check.margin(head, limits[name], supplied)
            continue
        readings = velocity if check.reads == "velocity" else loss
        bounds = jnp.split(limits[name], [len(readings.looped)])
        is_open = [None if part is None else ~part for part in closed]
        margins.in_pipes[name] = Split(*map(check.margin, readings, bounds, is_open))
    return margins


def run_margins(
    limits: LimitArrays,
    *,
    lowest_level: Array,
    highest_level: Array,
    final_level: Array,
    starts: Array,
) -> dict[str, Array]:
    """The margins of a run's limits on tanks and pumps, by the name of each in `limits`.

    A start too many counts as a metre. Starts to spare count as nothing, since none is ever near.
    """
    margin_of: dict[str, Callable[[Array], Array]] = {
        "min_level": lambda bound: lowest_level - bound,
        "max_level": lambda bound: bound - highest_level,
        "refill": lambda bound: final_level - bound,
        "max_starts": lambda bound: jnp.where(starts > bound, bound - starts, jnp.inf),
    }
    return {name: margin_of[name](bound) for name, bound in limits.items()}


def run_limit_arrays(problem: Problem, numbering: Numbering) -> LimitArrays:
    """The limits that only a run has, as bounds (tanks or the solver's pumps, cases) by name."""
    is_solved = [pump.id in numbering.equipment_place for pump in numbering.network.pumps]
    arrays = {}
    for name, kind in LIMIT_KINDS.items():
        if kind.needs_time:
            bounds = np.stack([case.limits[name] for case in problem.load_cases], axis=1)
            arrays[name] = bounds[np.array(is_solved, bool)] if kind.element == "pump" else bounds
    return {name: bounds for name, bounds in arrays.items() if np.isfinite(bounds).any()}


def limit_arrays(problem: Problem, numbering: Numbering) -> LimitArrays:
    """The problem's limits as the checks take them, with pipes in the solver's order."""
    links = [slot.link for slot in numbering.pipes]
    arrays = {}
    for name, bounds in bounds_on_readings(problem).items():
        check = CHECKS[name]
        if check.reads == "head":
            no_limit = -check.sign * np.inf
            bounds = np.where(numbering.connected[:, None], bounds - numbering.datum, no_limit)
            if np.isfinite(bounds).any():
                arrays[name] = bounds
        elif np.isfinite(bounds[links]).any():
            arrays[name] = 1 / bounds[links]
    return arrays


def bounds_on_readings(problem: Problem) -> dict[str, np.ndarray]:
    """For each check, the tightest bound (junctions or pipes, cases); infinite if there is none."""
    check_names = {
        (check.reads, check.side): name for name, check in CHECKS.items() if name != "delivery"
    }
    tightest: dict[str, np.ndarray] = {}
    for kind in LIMIT_KINDS.values():
        if kind.needs_time:
            continue
        stated = np.stack([case.limits[kind.name] for case in problem.load_cases], axis=1)
        reading, bounds = _restate(kind, stated, problem.network)
        name = "delivery" if kind.is_share else check_names[reading, kind.side]
        tighter = np.maximum if kind.side == "min" else np.minimum
        tightest[name] = tighter(bounds, tightest.get(name, bounds))
    return tightest


def _restate(kind: LimitKind, bounds: np.ndarray, network: Network) -> tuple[Reading, np.ndarray]:
    """A limit's bounds (elements, cases) as bounds on one of the solver's readings."""
    match kind.quantity:
        case "pressure":
            elevation = np.array([junction.elevation for junction in network.junctions])
            return "head", elevation[:, None] + bounds
        case "head":
            return "head", bounds
        case "velocity":
            return "velocity", bounds
        case "headloss_gradient":
            length = np.array([pipe.length for pipe in network.pipes])
            return "loss", length[:, None] * bounds / 1000
    raise NotImplementedError(f"no reading is known for {kind.name}")
