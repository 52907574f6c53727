"""The head loss in every link under each of its options, in NumPy."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.prepared.pipe_tables import friction
from jaxpipe.hydraulics import pipes
from jaxpipe.hydraulics.builders.equipment import LIFT_PER_WATT
from jaxpipe.hydraulics.pipes import Coefficients, PipeLaw
from jaxpipe.network.model import HeadLoss, Network, Pipe, Pump
from jaxpipe.network.pump_curves import fit_power_law, is_power_law

Rows = np.ndarray | Sequence[int]

_SEARCHED_FLOWS = (1e-12, 1e4)  # m3/s
_BISECTIONS = 50  # of the logarithm, which leaves a flow right to 13 digits
_MOST_SHARING_STEPS = 30
_SHARE_TOLERANCE = 1e-13
_LEAST_PUMP_FLOW = 1e-9  # m3/s
_CONVEX_FROM = 4000  # Reynolds number; under it, Darcy-Weisbach's loss has a bend the other way


class Conduits(NamedTuple):
    """The pipe, or the duplicate, that each option lays in each link. All are (links, options)."""

    coefficients: Coefficients
    speed: np.ndarray  # velocity / flow
    bore: np.ndarray  # m
    is_open: np.ndarray

    @classmethod
    def of(cls, network: Network, table: Sequence[Sequence[Pipe]]) -> "Conduits":
        dimensions = [
            [(one.length, one.diameter, one.roughness, one.minor_loss, one.closed) for one in row]
            for row in table
        ]
        length, bore, roughness, minor_loss, closed = np.moveaxis(np.array(dimensions), -1, 0)
        minor = pipes.minor_resistance(minor_loss, bore)
        return cls(
            coefficients=friction(network, length, bore, roughness)._replace(minor=minor),
            speed=pipes.speed_per_flow(bore),
            bore=bore,
            is_open=closed == 0,
        )

    def each_table(self, change: Callable[[np.ndarray], np.ndarray]) -> "Conduits":
        coefficients = (None if table is None else change(table) for table in self.coefficients)
        return Conduits(Coefficients(*coefficients), *map(change, self[1:]))

    def above(self, other: "Conduits") -> "Conduits":
        """These rows, and then the other's."""
        pairs = zip(self.coefficients, other.coefficients, strict=True)
        coefficients = (None if pair[0] is None else np.vstack(pair) for pair in pairs)
        tables = map(np.vstack, zip(self[1:], other[1:], strict=True))
        return Conduits(Coefficients(*coefficients), *tables)

    def closed_in(self, is_closed: np.ndarray) -> "Conduits":
        """The same with these links (links,) closed, whatever the option."""
        return self._replace(is_open=self.is_open & ~is_closed[:, None])


class Loss(NamedTuple):
    """Links at some flows. Each is (..., links, options), and means nothing where one is closed."""

    head: np.ndarray  # m, from the link's start to its end; a pump's is negative
    slope: np.ndarray  # of the head in the flow


@dataclass(frozen=True, eq=False)
class Laws:
    """The links of a network at one instant. A flow is (..., links, options), or broadcasts so."""

    formula: HeadLoss
    own: Conduits
    duplicate: Conduits | None  # None if no option lays one
    pumps: Mapping[int, Pump]  # by row

    @property
    def is_open(self) -> np.ndarray:
        """Mark the options (links, options) under which a link can carry water."""
        return self.own.is_open | self.duplicate.is_open if self.duplicate else self.own.is_open

    def is_same_as(self, other: "Laws") -> np.ndarray:
        """Mark the links (links,) that have the same law at another instant."""
        is_same = self.own.is_open == other.own.is_open
        is_same &= self.own.coefficients.minor == other.own.coefficients.minor
        if self.duplicate and other.duplicate:
            is_same &= self.duplicate.is_open == other.duplicate.is_open
        for row, pump in self.pumps.items():
            is_same[row] &= pump.speed == other.pumps[row].speed
        return np.asarray(is_same.all(axis=1))

    def each_state(self) -> list["Laws"]:
        """These laws with every pipe alone; and then with its duplicate, and with only that."""
        everywhere = np.ones_like(self.own.is_open)
        alone = replace(self, own=self.own._replace(is_open=everywhere), duplicate=None)
        if self.duplicate is None:
            return [alone]
        beside = self.duplicate._replace(is_open=everywhere)
        return [alone, replace(alone, duplicate=beside), replace(alone, own=beside)]

    def in_own_state(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """From a table (links, options) for `each_state`, the entries for this instant."""
        if self.duplicate is None:
            return tables[0]
        return np.choose(self.duplicate.is_open * np.where(self.own.is_open, 1, 2), tables)

    def pick(self, links: Rows, options: np.ndarray | None = None) -> "Laws":
        """The laws of these links; with `options` (links, few), of only those in each."""

        def picked(table: np.ndarray) -> np.ndarray:
            rows = table[np.asarray(links, int)]
            return rows if options is None else np.take_along_axis(rows, options, axis=1)

        rows = enumerate(np.asarray(links).tolist()) if self.pumps else ()
        return replace(
            self,
            own=self.own.each_table(picked),
            duplicate=self.duplicate and self.duplicate.each_table(picked),
            pumps={row: self.pumps[link] for row, link in rows if link in self.pumps},
        )

    def loss(self, flow: np.ndarray) -> Loss:
        """The loss at these flows, which a pipe shares with its duplicate."""
        share = self._own_share(flow)
        law = self._law(self.own, flow * share)
        head = law.secant * flow * share
        slope = np.array(law.slope)
        if self.duplicate:
            beside = self._law(self.duplicate, flow * (1 - share))
            head = np.where(share > 0, head, beside.secant * flow)
            with np.errstate(invalid="ignore"):  # a valve may have no slope, but has no duplicate
                in_parallel = slope * beside.slope / (slope + beside.slope)
            slope = np.where(share == 1, slope, np.where(share == 0, beside.slope, in_parallel))
        for row, pump in self.pumps.items():
            through = np.broadcast_to(flow, head.shape)[..., row, :]
            head[..., row, :], slope[..., row, :] = _of_pump(pump, through)
        return Loss(head, slope)

    def flow_at_loss(self, loss: np.ndarray) -> np.ndarray:
        """The flow (links, options) at which each pipe loses so much. It is never too low."""
        return self._flow_at(lambda flow: self.loss(flow).head, loss)

    def flow_at_velocity(self, velocity: np.ndarray, *, in_both: bool = False) -> np.ndarray:
        """The flow (links, options) at which a pipe or its duplicate, or both, reach a velocity."""
        duplicate = self.duplicate
        if duplicate is None:
            return velocity / self.own.speed

        def reached(flow: np.ndarray) -> np.ndarray:
            share = self._own_share(flow)
            own = np.where(share > 0, share * self.own.speed, np.nan)
            beside = np.where(share < 1, (1 - share) * duplicate.speed, np.nan)
            return flow * (np.fmin if in_both else np.fmax)(own, beside)

        return self._flow_at(reached, velocity)

    @property
    def convex_from(self) -> np.ndarray:
        """The flow (links, options) above which a pipe's loss is sure to be convex."""
        if self.formula != "D-W":
            return np.zeros(self.own.speed.shape)
        turbulent = _CONVEX_FROM / self.own.coefficients.reynolds
        return np.where(self.duplicate.is_open, np.inf, turbulent) if self.duplicate else turbulent

    def _law(self, conduits: Conduits, flow: np.ndarray) -> PipeLaw:
        return pipes.loss_law(self.formula, conduits.coefficients, flow, maths=pipes.ON_HOST)

    def _own_share(self, flow: np.ndarray) -> np.ndarray:
        """The part of the flow that the pipe itself carries, so that both lose the same."""
        if self.duplicate is None:
            return np.ones(())
        are_both_open = self.own.is_open & self.duplicate.is_open
        share = np.where(self.duplicate.is_open, self.own.is_open / 2, 1.0)
        for _ in range(_MOST_SHARING_STEPS):
            own = self._law(self.own, flow * share)
            beside = self._law(self.duplicate, flow * (1 - share))
            imbalance = own.secant * share - beside.secant * (1 - share)
            step = imbalance * are_both_open / np.where(are_both_open, own.slope + beside.slope, 1)
            share = share - step
            if abs(step).max(initial=0) < _SHARE_TOLERANCE:
                break
        return share

    def _flow_at(
        self, reading: Callable[[np.ndarray], np.ndarray], target: np.ndarray
    ) -> np.ndarray:
        """Invert a reading that rises with the flow. A target that is out of reach gives inf."""
        low, high = (np.full(self.own.speed.shape, flow) for flow in _SEARCHED_FLOWS)
        if np.isinf(target).all():
            return high * np.inf
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            is_past = reading(middle) > target
            low = np.where(is_past, low, middle)
            high = np.where(is_past, middle, high)
        return np.where(high < _SEARCHED_FLOWS[1], high, np.inf)


def _of_pump(pump: Pump, flow: np.ndarray) -> Loss:
    """The loss of a pump that runs forwards, by the affinity laws."""
    speed = pump.speed or 1.0  # a stopped pump is closed
    at_full_speed = np.maximum(flow, _LEAST_PUMP_FLOW) / speed
    if not pump.curve:
        lift = LIFT_PER_WATT * pump.power / at_full_speed
        fall = lift / at_full_speed
    elif is_power_law(pump.curve) and (law := fit_power_law(pump.curve)):
        drop = law.resistance * at_full_speed**law.exponent
        lift = law.shutoff - drop
        fall = law.exponent * drop / at_full_speed
    else:
        flows, lifts = np.transpose(pump.curve)
        segment = np.searchsorted(flows[1:-1], at_full_speed)
        fall = -(np.diff(lifts) / np.diff(flows))[segment]
        lift = lifts[segment] - fall * (at_full_speed - flows[segment])
    return Loss(head=-(speed**2) * lift, slope=speed * fall)
