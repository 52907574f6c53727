"""Good designs of a gravity network before anything is compiled: a gradient descent on the host.

It follows `common/descent`, for a few starts. Then it fixes the decisions on their rungs a few at a
time, while the others make up for them, and at last raises pipes until the limits hold. What it
gives are only candidates, for the judge.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.kernels.margins import METRES_PER_RATIO
from jaxpipe.evaluation.on_host.batches import Batch
from jaxpipe.evaluation.on_host.equations import UNDECIDED, Equations, equations_of
from jaxpipe.problem.problem import Problem
from jaxpipe.search.common.cost_curves import CURVE_KINDS, fit_curves
from jaxpipe.search.common.ladders import Ladders

_MOST_MOMENTS = 4
_WORK = 1500  # starts times moments times links
_MOST_STARTS = 48
_MOST_FACTORISING = 2e7  # junctions times the square of the bandwidth, times moments

_SEARCH_STEPS = 250
_FIXING_STEPS = 150
_MOST_REPAIRS = 60
_STEPS_BETWEEN_LAWS = 100
_STEPS_BETWEEN_FIXINGS = 5

# At the first step, after the search, and after the fixing. They change geometrically.
_STEP_SIZES = (0.2, 1e-2, 3e-3)
_PENALTY_WEIGHTS = (1e-6, 0.03, 0.3)
_QUADRATIC_UP_TO = 5.0  # m of violation
_LONGEST_GRADIENT = 10.0  # a gradient is cut to this length / sqrt(decisions)
_IN_HAND = 2e-3  # m of margin, since the laws here are only near the true ones
_LOG_OF_NO_LIMIT = 30.0
_START_FLOW = 0.01  # m3/s


class EarlyDescents:
    """Gives new designs for as long as it is asked. A seed always gives the same ones."""

    def __init__(self, equations: Equations, ladders: Ladders, seed: int) -> None:
        self._equations = equations
        self._batch = Batch(equations)
        self._ladders = ladders
        self._random = np.random.default_rng(seed)
        self.found = np.zeros((0, ladders.variables), np.int16)  # so far, as option numbers
        self.seconds = 0.0  # that the last designs took

    @classmethod
    def of(cls, problem: Problem, ladders: Ladders, seed: int) -> "EarlyDescents | None":
        """None for a problem that this cannot take, or would take too long for."""
        equations = None if problem.runs_over_time else equations_of(problem)
        if equations is None or not _is_plain(equations) or not ladders.top.any():
            return None
        descents = cls(equations, ladders, seed)
        factorising = equations.junctions * descents._batch.bandwidth**2 * len(equations.moments)
        return descents if factorising <= _MOST_FACTORISING else None

    def designs(self, must_stop: Callable[[], bool]) -> np.ndarray:
        """A few designs as rungs (n, variables), or none if a matrix was singular."""
        began = time.monotonic()
        rungs = np.zeros((0, self._ladders.variables), np.int16)
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            descents = _Descents(self._equations, self._batch, self._ladders, self._random)
            rungs = descents.run(must_stop)
        self.seconds = time.monotonic() - began
        self.found = np.vstack([self.found, self._ladders.designs(rungs)])
        return rungs


def _is_plain(equations: Equations) -> bool:
    """Whether it has only pipes that pass water either way, and that no option closes."""
    has_equipment = equations.links > len(equations.network.pipes) or equations.is_ever_barred.any()
    may_omit = (equations.is_ever_open != equations.is_ever_open[:, :1]).any()
    return len(equations.moments) <= _MOST_MOMENTS and not (
        has_equipment or may_omit or equations.omissions
    )


class _Penalty(NamedTuple):
    """The violations of each start."""

    worst: np.ndarray  # (starts,) m
    gradient: np.ndarray  # (starts, variables) of their squares, in the log diameters


class _Descents:
    """The unknowns `x` (starts, variables) are log diameters."""

    def __init__(
        self, equations: Equations, batch: Batch, ladders: Ladders, random: np.random.Generator
    ) -> None:
        self._equations = equations
        self._batch = batch
        self._ladders = ladders
        moments = equations.moments
        starts = int(np.clip(_WORK // (len(moments) * equations.links), 1, _MOST_STARTS))
        self._rung_x = ladders.log_diameters(np.arange(ladders.options.shape[1])[:, None]).T
        self._x = random.uniform(
            self._rung_x[:, 0], self._rung_x[:, -1], (starts, ladders.variables)
        )
        self._flow = np.full((starts, len(moments), equations.links), _START_FLOW)
        self._is_free = np.tile(ladders.top > 0, (starts, 1))

        self._column = np.maximum(equations.column, 0)
        self._is_decided = equations.column != UNDECIDED
        self._options = ladders.options[self._column] * self._is_decided[:, None]
        self._floor = np.array([one.floor[: equations.junctions] for one in moments])
        self._ceiling = np.array([one.ceiling[: equations.junctions] for one in moments])
        most = np.array([self._on_rungs(one.flow_limits().most) for one in moments])
        self._log_most_flow = np.minimum(np.log(most), _LOG_OF_NO_LIMIT)[None]
        self._log_resistance = self._laws_at(self._flow)
        self._curves = fit_curves(ladders.knots, ladders.options.shape[1]).terms
        self._curve_kind = (-1 - np.arange(starts)[:, None]) % CURVE_KINDS

    def run(self, must_stop: Callable[[], bool]) -> np.ndarray:
        """Descend, fix and repair. If it must stop early, the designs are rounded up."""
        mean = square = np.zeros_like(self._x)
        stages = [0, _SEARCH_STEPS, _SEARCH_STEPS + _FIXING_STEPS]
        for step in range(stages[-1]):
            if step % _STEPS_BETWEEN_LAWS == _STEPS_BETWEEN_LAWS - 1:
                if must_stop():
                    break
                self._log_resistance = self._laws_at(self._flow)
            if step >= _SEARCH_STEPS and step % _STEPS_BETWEEN_FIXINGS == 0:
                self._fix(share=(step - _SEARCH_STEPS) / _FIXING_STEPS)
            size, weight = (
                np.exp(np.interp(step, stages, np.log(values)))
                for values in (_STEP_SIZES, _PENALTY_WEIGHTS)
            )
            gradient = self._cost_gradient() + weight * self._penalty().gradient
            gradient = np.nan_to_num(gradient) * self._is_free
            length = np.linalg.norm(gradient, axis=1, keepdims=True) * gradient.shape[1] ** 0.5
            gradient /= np.maximum(length / _LONGEST_GRADIENT, 1)

            # Adam, with the rates of the descent on the device.
            mean = 0.9 * mean + 0.1 * gradient
            square = 0.99 * square + 0.01 * gradient**2
            scale = np.sqrt(square / (1 - 0.99 ** (step + 1))) + 1e-12
            moved = self._x - size * self._is_free * mean / (1 - 0.9 ** (step + 1)) / scale
            self._x = np.clip(moved, self._rung_x[:, 0], self._rung_x[:, -1])
        return self._repaired()

    def _on_rungs(self, table: np.ndarray) -> np.ndarray:
        """A table (..., links, options) as (..., links, rungs)."""
        return table[..., np.arange(len(self._options))[:, None], self._options]

    def _laws_at(self, flow: np.ndarray) -> np.ndarray:
        """The log resistances (starts, moments, links, rungs) that are right at these flows."""
        size = np.maximum(abs(flow), _START_FLOW / 100)
        return np.log(self._on_rungs(self._batch.resistances_at(size)))

    def _places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rung (starts, variables) below each x, the share of the way up, and its length."""
        rung = (self._x[..., None] >= self._rung_x[:, 1:]).sum(axis=-1)
        rung = np.minimum(rung, np.maximum(self._ladders.top - 1, 0))
        below = self._ladders.log_diameters(rung)
        length = np.maximum(self._ladders.log_diameters(rung + 1) - below, 1e-12)
        return rung, (self._x - below) / length, length

    def _cost_gradient(self) -> np.ndarray:
        """Of the logarithm of each start's cost, on its own kind of curve."""
        rung, share, length = self._places()
        terms = self._curves[self._curve_kind, np.arange(rung.shape[1]), rung]
        constant, factor, exponent = np.moveaxis(terms, -1, 0)
        growing = factor * np.exp(exponent * share * length)
        return exponent * growing / ((constant + growing).sum(axis=1, keepdims=True) + 1e-9)

    def _penalty(self) -> _Penalty:
        """Take the flows one Newton step on, and find the violations there."""
        rung, share, length = (part[:, None, self._column] for part in self._places())

        def between_rungs(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """A value of each link, from its logarithms by rung; and the slope of those in x."""
            low, high = (
                np.take_along_axis(table, (rung + up)[..., None], axis=-1)[..., 0] for up in (0, 1)
            )
            return np.exp(low + share * (high - low)), (high - low) / length

        resistance, resistance_slope = between_rungs(self._log_resistance)
        most_flow, most_flow_slope = between_rungs(self._log_most_flow)
        solved = self._batch.step(resistance, self._flow)
        self._flow = solved.flow

        ratio = abs(solved.flow) / most_flow
        too_low, too_high, too_fast = violations = [
            np.clip(excess + _IN_HAND, 0, _QUADRATIC_UP_TO)
            for excess in (
                self._floor - solved.head,
                solved.head - self._ceiling,
                METRES_PER_RATIO * (ratio - 1),
            )
        ]
        per_ratio = 2 * METRES_PER_RATIO * too_fast
        per_loss = self._batch.per_loss(
            solved,
            per_head=2 * (too_high - too_low),
            per_flow=per_ratio * np.sign(solved.flow) / most_flow,
        )
        by_link = per_loss * solved.loss * resistance_slope - per_ratio * ratio * most_flow_slope
        gradient = [
            np.bincount(self._column, own, self._ladders.variables) for own in by_link.sum(axis=1)
        ]
        worst = np.max([one.max(axis=(1, 2)) for one in violations], axis=0)
        return _Penalty(worst, np.array(gradient))

    def _fix(self, *, share: float) -> None:
        """Put the decisions that are nearest to a rung on it, until about this share are fixed."""
        rung, way_up, _ = self._places()
        distance = np.minimum(way_up, 1 - way_up)
        # Most are on a rung or beside it already, so the first go quickly.
        nearest = np.quantile(distance, 1 - (1 - share) ** 2, axis=1, keepdims=True)
        self._is_free &= distance > nearest
        on_rung = self._ladders.log_diameters(rung + (way_up > 0.5))
        self._x = np.where(self._is_free, self._x, on_rung)

    def _repaired(self) -> np.ndarray:
        """Round, and then move the decision that helps most for its cost until the limits hold."""
        ladders = self._ladders
        rung, way_up, _ = self._places()
        rungs = ladders.clip(rung + (way_up > 0.5))
        starts = np.arange(len(rungs))
        for _ in range(_MOST_REPAIRS):
            self._x = ladders.log_diameters(rungs)
            self._penalty()
            penalty = self._penalty()
            fails = penalty.worst > 0
            if not fails.any():
                break
            raised = ladders.clip(rungs + 1)
            gain = -penalty.gradient * (ladders.log_diameters(raised) - self._x)
            price = ladders.decision_costs(raised) - ladders.decision_costs(rungs)
            best = np.nan_to_num(gain / np.maximum(price, 1e-9)).argmax(axis=1)
            rungs[starts[fails], best[fails]] = raised[starts[fails], best[fails]]
        return rungs
