"""A run over time in one figure: tank levels, the lowest pressure, the tariff and the pumps."""

from typing import Any

import numpy as np
from plotly.graph_objects import Figure

from jaxpipe.evaluation.period.history import History, PumpHistory
from jaxpipe.network.model import Network, Tank
from jaxpipe.network.over_time import prices_of
from jaxpipe.reading.clock import HOUR
from jaxpipe.reading.faults import listed
from jaxpipe.report.figures.default_pictures import MOST_POINTS, Picture
from jaxpipe.report.figures.style import BLUE, INK, ORANGE, Attributes, Trace, plain, styled_figure
from jaxpipe.report.sampling import evenly_spaced

# Pixels.
_CHART_HEIGHT = 210
_TARIFF_HEIGHT = 100
_PUMP_HEIGHT = 22
_GAP = 30
_MARGINS = 100

_TANK_COLOURS = (
    "#1f63a8",
    "#e08214",
    "#2a9d6f",
    "#b5446e",
    "#6f5bb5",
    "#8c6d31",
    "#17a2b8",
    "#5c6670",
)
_DASHES = ("solid", "dash", "dot", "dashdot")
_HOURS_BETWEEN_TICKS = (1, 2, 3, 6, 12, 24, 168, 720)
_MOST_TICKS = 14


def day_picture(network: Network, tanks: list[Tank], history: History) -> Picture:
    """Up to four charts, one above the other, on one axis of hours."""
    units = network.units
    charts: list[tuple[int, list[Trace], Attributes]] = []
    remarks = []
    if tanks:
        axis = {"title": "Tank (% of its range)", "range": [-3, 103]}
        charts.append((_CHART_HEIGHT, _tank_traces(network, tanks, history), axis))
        remarks.append("how full each tank is between its minimum and its maximum level")
    axis = {"title": f"Lowest pressure ({units.pressure_name})"}
    charts.append((_CHART_HEIGHT, [_pressure_trace(network, history)], axis))
    remarks.append("the lowest pressure at any junction with a demand")
    if traces := _tariff_traces(network, history):
        axis = {"title": "Price per kWh", "rangemode": "tozero"}
        charts.append((_TARIFF_HEIGHT, traces, axis))
        remarks.append("the tariff")
    if network.pumps:
        names = [plain(name) for name in history.pumps]
        axis = {
            "tickvals": list(range(len(names))),
            "ticktext": names,
            "range": [len(names) - 0.4, -0.6],
        }
        traces = [
            _pump_trace(*pump, row, history.end) for row, pump in enumerate(history.pumps.items())
        ]
        charts.append((_PUMP_HEIGHT * (len(names) + 1), traces, axis))
        remarks.append("when each pump runs")
    return Picture(
        _stacked(charts, hours=history.end / HOUR), f"From the top: {'; '.join(remarks)}."
    )


def _stacked(charts: list[tuple[int, list[Trace], Attributes]], *, hours: float) -> Figure:
    """Lay out charts, each given by its height, its traces and its vertical axis."""
    total = sum(height + _GAP for height, _, _ in charts) - _GAP
    layout: dict[str, Any] = {}
    all_traces = []
    top = total
    for number, (height, traces, axis) in enumerate(charts, start=1):
        layout[f"yaxis{number}"] = axis | {"domain": [(top - height) / total, top / total]}
        all_traces += [trace | {"yaxis": f"y{number}"} for trace in traces]
        top -= height + _GAP
    tick = next((step for step in _HOURS_BETWEEN_TICKS if hours <= step * _MOST_TICKS), None)
    hours_axis = {
        "title": "Hours since the start",
        "range": [0, hours or 1],
        "dtick": tick,
        "anchor": f"y{len(charts)}",
    }
    return styled_figure(all_traces, xaxis=hours_axis, height=total + _MARGINS, **layout)


def _tank_traces(network: Network, tanks: list[Tank], history: History) -> list[Trace]:
    units = network.units
    shown = evenly_spaced(len(history.times), most=MOST_POINTS)
    traces = []
    for number, tank in enumerate(tanks):
        levels = history.levels[tank.id][shown]
        dash, colour = divmod(number, len(_TANK_COLOURS))
        traces.append(
            {
                "name": plain(tank.id),
                "x": history.times[shown] / HOUR,
                "y": 100 * (levels - tank.min_level) / (tank.max_level - tank.min_level or 1),
                "customdata": levels / units.length,
                "mode": "lines",
                "line": {"color": _TANK_COLOURS[colour], "dash": _DASHES[dash % len(_DASHES)]},
                "hovertemplate": f"%{{customdata:.2f}} {units.length_name} at %{{x:.2f}} h",
                "showlegend": True,
            }
        )
    return traces


def _pressure_trace(network: Network, history: History) -> Trace:
    """Steps, each at the lowest pressure until the next. A long run keeps the lowest of several."""
    pressures = np.array([lowest.pressure for lowest in history.lowest_by_time], float)
    groups = np.array_split(np.arange(len(pressures)), min(len(pressures), MOST_POINTS))
    shown = [group[pressures[group].argmin()] for group in groups]  # a NaN counts as the lowest
    return {
        "x": history.times[shown] / HOUR,
        "y": pressures[shown] / network.units.pressure,
        "text": [plain(history.lowest_by_time[row].junction or "") for row in shown],
        "mode": "lines",
        "line": {"color": INK, "shape": "hv"},
        "hovertemplate": "Junction %{text}: %{y:.2f} from %{x:.2f} h<extra></extra>",
        "showlegend": False,
    }


def _tariff_traces(network: Network, history: History) -> list[Trace]:
    """Steps for each of the pumps' tariffs; or nothing, if no price changes with time."""
    users: dict[tuple[float, ...], list[str]] = {}
    for pump in network.pumps:
        users.setdefault(tuple(prices_of(network, pump)), []).append(pump.id)
    step, start = network.pattern_step, network.pattern_start
    periods = np.arange(start // step, (start + history.end) // step + 1)
    if len(periods) > MOST_POINTS or all(len(set(prices)) == 1 for prices in users):
        return []
    times = np.append(np.maximum(periods * step - start, 0), history.end)
    return [
        {
            "name": plain(listed(names)),
            "x": times / HOUR,
            "y": np.take(prices, np.append(periods, periods[-1]), mode="wrap"),
            "mode": "lines",
            "line": {"color": ORANGE, "shape": "hv"},
            "fill": "tozeroy" if len(users) == 1 else "none",
            "hovertemplate": "%{y:.4g} from %{x:.2f} h",
            "showlegend": False,
        }
        for prices, names in users.items()
    ]


def _pump_trace(name: str, pump: PumpHistory, row: int, end: int) -> Trace:
    """A bar for each time that the pump runs. Stops too short to be seen are left out."""
    bars: list[list[int]] = []
    for start, stop in pump.runs:
        if bars and start - bars[-1][1] < end / MOST_POINTS:
            bars[-1][1] = stop
        else:
            bars.append([start, stop])
    return {
        "name": plain(name),
        "x": [hour for start, stop in bars for hour in (start / HOUR, stop / HOUR, None)],
        "y": [row] * (3 * len(bars)),
        "mode": "lines",
        "line": {"color": BLUE, "width": _PUMP_HEIGHT // 2},
        "hovertemplate": "%{x:.2f} h",
        "showlegend": False,
    }
