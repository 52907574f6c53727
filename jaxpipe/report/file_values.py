"""Values as the JSON and CSV files state them: in the network file's units, or None if unknown."""

import math
from dataclasses import asdict
from typing import Any

from jaxpipe.evaluation.period.history import History
from jaxpipe.network.units import Units, from_si
from jaxpipe.search.ga.sweep import SettingResult

Json = dict[str, Any]


def in_unit(value: float | None, unit: float) -> float | None:
    """Convert an SI value, if there is one, to the unit whose SI value is `unit`."""
    return None if value is None else value / unit


def rounded_cost(cost: float | None) -> float | None:
    """Round a cost to the cent. One that is not finite becomes None, as JSON cannot hold it."""
    if cost is None or not math.isfinite(cost):
        return None
    return round(cost, 2)


def rounded_seconds(seconds: float) -> float:
    """Round a time to a tenth of a millisecond."""
    return round(seconds, 4)


def settings_in_file_units(settings: Json, units: Units) -> Json:
    """Copy a method's settings, converting the two that have a unit.

    A penalty is per metre of head in Python, and per foot in a file that measures heads in feet.
    """
    converted = dict(settings)
    if "penalty" in settings:
        converted["penalty"] = from_si(settings["penalty"], 1 / units.length)
    if "min_length" in settings:
        converted["min_length"] = from_si(settings["min_length"], units.length)
    return converted


def period_json(history: History, units: Units) -> Json:
    """A run over time. `levels` go with `times`, and the rest is over every solve."""
    return {
        "times": history.times.tolist(),
        "levels": {
            tank: (levels / units.length).tolist() for tank, levels in history.levels.items()
        },
        "lowest_pressure": {
            junction: in_unit(pressure, units.pressure)
            for junction, pressure in history.lowest_pressure.items()
        },
        "starts": history.starts,
        "energy": history.energy,
        "energy_cost": history.energy_cost,
        "peak_power": history.peak_power,
        "solves": history.solves,
    }


def sweep_row(row: SettingResult, units: Units) -> Json:
    """One setting of a sweep with its outcome, flat enough to be a row of sweep.csv too."""
    low, high = row.interval or (None, None)
    costs = {f"cost_{quantile}": rounded_cost(cost) for quantile, cost in row.costs.items()}
    return {
        **settings_in_file_units(asdict(row.setting), units),
        "runs": len(row.runs),
        "success": row.success,
        "success_low": low,
        "success_high": high,
        **costs,
        "evaluations_to_best": row.evaluations_to_best,
    }
