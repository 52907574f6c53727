"""One design's run over time as users are shown it, by the network's own IDs and in SI units."""

from collections.abc import Container
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.period.record import Record, pressures_in
from jaxpipe.hydraulics.numbering import Numbering


class PumpHistory(NamedTuple):
    """What one pump did."""

    runs: tuple[tuple[int, int], ...]  # the seconds at which it started and stopped, each time
    starts: int  # with the run taken as a cycle
    energy: float  # kWh
    energy_cost: float

    @property
    def seconds_running(self) -> int:
        return sum(stop - start for start, stop in self.runs)


class LowestPressure(NamedTuple):
    """The lowest pressure at any junction with a demand, from one report time until the next."""

    pressure: float | None  # m; None if a demand is cut off, or if there is no demand
    junction: str | None  # None if there is no demand


class LevelRange(NamedTuple):
    """A tank's levels in m, over every solve."""

    lowest: float
    highest: float
    final: float


_IDLE_PUMP = PumpHistory(runs=(), starts=0, energy=0.0, energy_cost=0.0)


@dataclass(frozen=True, eq=False)
class History:
    """A run over time. `levels` and `lowest_by_time` go with `times`; the rest is of all solves."""

    times: np.ndarray = field(repr=False)  # s; the report times
    levels: dict[str, np.ndarray] = field(repr=False)  # m, by tank
    lowest_by_time: tuple[LowestPressure, ...] = field(repr=False)
    # By junction, in m. None where it has no source, or its demand is ever cut off.
    lowest_pressure: dict[str, float | None] = field(repr=False)
    level_range: dict[str, LevelRange] = field(repr=False)
    pumps: dict[str, PumpHistory] = field(repr=False)
    peak_power: float  # kW, of all the pumps together
    solves: int
    end: int  # s, of the last solve

    @property
    def starts(self) -> dict[str, int]:
        """Each pump's starts, with the run taken as a cycle."""
        return {name: pump.starts for name, pump in self.pumps.items()}

    @property
    def energy(self) -> float:
        """What all the pumps drew, in kWh."""
        return float(sum(pump.energy for pump in self.pumps.values()))

    @property
    def energy_cost(self) -> float:
        """What that cost under the network's tariffs, without any demand charge."""
        return float(sum(pump.energy_cost for pump in self.pumps.values()))


def history_of(numbering: Numbering, record: Record, *, without: Container[str] = ()) -> History:
    """Describe a run that reached its end, `without` the pumps that its design does not build."""
    assert record.notable
    network = numbering.network
    reported = record.reported
    lowest = pressures_in(numbering, record.notable).min(axis=0)
    is_known = np.isfinite(lowest) & numbering.connected & record.end.checked
    lowest_by_time = [
        LowestPressure(
            pressure=pressure if np.isfinite(pressure) else None,
            junction=network.junctions[row].id if pressure < np.inf else None,
        )
        for pressure, row in zip(reported.lowest_pressure.tolist(), reported.lowest_at, strict=True)
    ]
    solved_pumps = {pump.id: _pump_history(record, row) for row, pump in enumerate(numbering.pumps)}
    return History(
        times=reported.time,
        levels={tank.id: reported.level[:, row] for row, tank in enumerate(network.tanks)},
        lowest_by_time=tuple(lowest_by_time),
        lowest_pressure={
            junction.id: float(lowest[row]) if is_known[row] else None
            for row, junction in enumerate(network.junctions)
        },
        level_range={
            tank.id: LevelRange(lowest=min(levels), highest=max(levels), final=levels[-1])
            for tank, levels in zip(network.tanks, record.notable.level.T.tolist(), strict=True)
        },
        pumps={
            pump.id: solved_pumps.get(pump.id, _IDLE_PUMP)
            for pump in network.pumps
            if pump.id not in without
        },
        peak_power=float(record.end.usage.peak_power),
        solves=record.solves,
        end=int(record.end.time),
    )


def _pump_history(record: Record, row: int) -> PumpHistory:
    times = np.append(record.switching.time, record.end.time)
    changes = np.diff(record.switching.is_running[:, row].astype(int), prepend=0, append=0)
    runs = zip(times[changes > 0].tolist(), times[changes < 0].tolist(), strict=True)
    usage = record.end.usage
    return PumpHistory(
        runs=tuple((start, stop) for start, stop in runs if stop > start),
        starts=int(usage.starts[row]),
        energy=float(usage.energy[row]),
        energy_cost=float(usage.cost[row]),
    )
