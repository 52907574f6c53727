"""Each method's own picture. A method that registers none shows its alternatives, or its pressures."""

from dataclasses import asdict
from functools import singledispatch
from typing import NamedTuple

import numpy as np
from plotly.graph_objects import Figure

from jaxpipe.reading.faults import InputError
from jaxpipe.report.figures.style import BLUE, GREY, INK, ORANGE, Trace, figure, plain
from jaxpipe.report.formatting import money
from jaxpipe.report.json_form import settings_in_file_units
from jaxpipe.report.load_cases import pressures, tightest_first
from jaxpipe.search.design.run import DesignResult
from jaxpipe.search.ga.run import GAResult
from jaxpipe.search.ga.sweep import SweepResult
from jaxpipe.search.pareto.run import ParetoResult
from jaxpipe.search.result import Result
from jaxpipe.studies.compare import Comparison

_MOST_POINTS = 2000
_WIDEST_HISTORY = 1.1  # times the best cost
_MOST_BARS = 36
_WIDEST_LINEAR_RANGE = 10  # highest over lowest; penalties often make it far more


class Picture(NamedTuple):
    figure: Figure
    caption: str


def plot_method(result: Result) -> Figure:
    """The method's own picture, as a Plotly figure: a GA's costs by generation, a sweep's successes, and so on."""
    if (found := method_picture(result)) is None:
        raise InputError(
            "this result has nothing to plot, since none of its load cases was solved."
        )
    return found.figure


@singledispatch
def method_picture(result: Result) -> Picture | None:
    return _alternatives(result) or _pressure_profile(result)


def cost_axis(result: Result, title: str = "Cost") -> Trace:
    currency = result.problem.currency
    return {"title": f"{title} ({plain(currency)})" if currency else title, "tickformat": ",.10~r"}


def _alternatives(result: Result) -> Picture | None:
    units = result.problem.network.units
    ranked = [
        (rank, one.cost, one.margin)
        for rank, one in enumerate(result.designs, 1)
        if one.margin is not None
    ]
    if len(ranked) < 2:
        return None
    ranks, costs, margins = np.array(ranked).T
    trace = {
        "x": costs,
        "y": margins / units.pressure,
        "customdata": ranks,
        "mode": "markers",
        "marker": {"size": 10, "color": np.where(ranks == 1, ORANGE, BLUE)},
        "hovertemplate": "Rank %{customdata}<br>Cost: %{x:,.0f}<br>Margin: %{y:.3f}<extra></extra>",
    }
    margin_axis = {"title": f"Pressure margin ({units.pressure_name})", "rangemode": "tozero"}
    caption = "What each alternative costs, and the pressure that it has to spare. The cheapest is orange."
    return Picture(figure([trace], xaxis=cost_axis(result), yaxis=margin_axis), caption)


def _pressure_profile(result: Result) -> Picture | None:
    units, junctions = result.problem.network.units, result.problem.network.junctions
    case = next((case for case in tightest_first(result) if result.cases[case].converged), None)
    if case is None or not junctions:
        return None
    values = pressures(result, case) / units.pressure
    order = np.argsort(values)[: np.isfinite(values).sum()]
    shown = _thinned(len(order))
    trace = {
        "x": (shown + 1) / max(len(order), 1),
        "y": values[order[shown]],
        "text": [plain(junctions[at].id) for at in order[shown]],
        "mode": "lines+markers" if len(shown) < 100 else "lines",
        "hovertemplate": "Junction %{text}: %{y:.2f}<extra></extra>",
    }
    share_axis = {
        "title": "Share of junctions at or below this pressure",
        "tickformat": ".0%",
        "range": [0, 1.02],
    }
    plot = figure([trace], xaxis=share_axis, yaxis={"title": f"Pressure ({units.pressure_name})"})
    return Picture(
        plot, f"The junctions' pressures, lowest first, in the case '{result.cases[case].name}'."
    )


def _thinned(count: int) -> np.ndarray:
    """Evenly spaced indices that keep the first and the last."""
    return np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)


@method_picture.register
def _cost_history(result: DesignResult) -> Picture | None:
    # The first, plain designs would flatten the rest.
    steps = [step for step in result.history if step[1] <= _WIDEST_HISTORY * result.best.cost]
    if len(steps) < 2 or result.proved:
        return _alternatives(result) or _pressure_profile(result)
    solved, costs = zip(*steps, (result.evaluations, steps[-1][1]), strict=True)
    line = {
        "x": solved,
        "y": costs,
        "mode": "lines",
        "line": {"shape": "hv", "color": BLUE},
        "hoverinfo": "x+y",
    }
    plot = figure([line], xaxis={"title": "Designs solved"}, yaxis=cost_axis(result))
    return Picture(plot, "The cost of the best design as the search went on.")


@method_picture.register
def _front(result: ParetoResult) -> Picture | None:
    if result.best.resilience is None:
        return _pressure_profile(result)
    trace = {
        "x": [design.cost for design in result.designs],
        "y": [design.resilience for design in result.designs],
        "customdata": list(range(1, len(result.designs) + 1)),
        "mode": "markers",
        "marker": {"size": 6, "color": [ORANGE] + [BLUE] * (len(result.designs) - 1)},
        "hovertemplate": "Rank %{customdata}<br>Cost: %{x:,.0f}<br>Resilience: %{y:.4f}<extra></extra>",
    }
    plot = figure([trace], xaxis=cost_axis(result), yaxis={"title": "Network resilience"})
    return Picture(
        plot,
        "The price of resilience. The rest of this report shows the cheapest point, in orange.",
    )


@method_picture.register
def _costs_by_generation(result: GAResult) -> Picture | None:
    number, run = min(
        enumerate(result.runs, 1), key=lambda pair: np.inf if pair[1].cost is None else pair[1].cost
    )
    shown = _thinned(len(run.best_costs))
    solved = (shown + 1) * result.settings["population"]
    costs = np.array([run.mean_costs[shown], run.best_costs[shown]], float)
    costs[~np.isfinite(costs)] = np.nan
    if np.isnan(costs).all():
        return _pressure_profile(result)
    mode = "lines" if len(shown) > 1 else "markers"
    traces = [
        {
            "x": solved,
            "y": values,
            "name": name,
            "mode": mode,
            "line": {"width": 1.3, "color": colour},
        }
        for values, name, colour in zip(
            costs, ("Mean of the generation", "Best of the generation"), (GREY, BLUE), strict=True
        )
    ]
    if result.feasible:
        level = {
            "x": solved[[0, -1]],
            "y": [result.best.cost] * 2,
            "name": "Best feasible design",
            "mode": "lines",
        }
        traces.append(level | {"line": {"width": 1.5, "color": ORANGE, "dash": "dash"}})
    is_wide = np.nanmax(costs) > _WIDEST_LINEAR_RANGE * np.nanmin(costs) > 0
    plot = figure(
        traces,
        xaxis={"title": "Designs evaluated", "tickformat": ",d"},
        yaxis=cost_axis(result, "Cost with penalties") | {"type": "log" if is_wide else "linear"},
    )
    caption = f"Run {number:,} of {len(result.runs):,}, drawn as Figure 2 of Simpson, Dandy and Murphy (1994)."
    return Picture(plot, f"{caption} A design that misses a limit pays a penalty.")


@method_picture.register
def _success_by_setting(result: SweepResult) -> Picture | None:
    units = result.problem.network.units
    settings = [settings_in_file_units(asdict(row.setting), units) for row in result.table]
    varied = [name for name in settings[0] if len({setting[name] for setting in settings}) > 1]
    # Under a fixed budget the generations only follow from the rest.
    named = [name for name in varied if name != "generations"] or varied
    bars = [
        (number, row.success, *row.interval)
        for number, row in enumerate(result.table)
        if row.interval and row.runs
    ]
    if not bars:
        return _pressure_profile(result)
    shown = sorted(sorted(bars, key=lambda bar: -(bar[1] or 0))[:_MOST_BARS])
    numbers, success, low, high = np.array(shown).T
    labels = [
        f"{at + 1}. " + ", ".join(f"{name} {settings[at][name]:,.10g}" for name in named)
        for at in numbers.astype(int)
    ]
    trace = _bars(labels, success) | {
        "error_x": {
            "array": high - success,
            "arrayminus": success - low,
            "color": INK,
            "thickness": 1,
        },
        "hovertemplate": "%{y}: %{x:.0%}<extra></extra>",
    }
    axis = {"title": "Runs that met the best cost", "tickformat": ".0%", "range": [0, 1.02]}
    caption = "The share of each setting's runs that met the best cost of the sweep, with its 95% interval."
    if len(shown) < len(bars):
        caption += f" These are the {len(shown)} most successful of {len(bars):,} settings."
    return Picture(_bar_chart(trace, axis), caption)


@method_picture.register
def _cost_by_method(result: Comparison) -> Picture | None:
    costs = {entry.method: entry.cost for entry in result.entries if entry.cost is not None}
    if not costs:
        return _pressure_profile(result)
    trace = _bars(list(costs), np.array(list(costs.values())))
    trace |= {"text": [money(cost) for cost in costs.values()], "hoverinfo": "skip"}
    return Picture(
        _bar_chart(trace, cost_axis(result)),
        "The cheapest feasible design of each method that found one.",
    )


def _bars(labels: list[str], values: np.ndarray) -> Trace:
    return {
        "type": "bar",
        "orientation": "h",
        "y": labels,
        "x": values,
        "marker": {"color": "#7fb0dd"},
    }


def _bar_chart(bars: Trace, axis: Trace) -> Figure:
    rows = {"type": "category", "autorange": "reversed", "ticklabelstandoff": 6, "dtick": 1}
    return figure([bars], xaxis=axis, yaxis=rows, height=130 + 24 * len(bars["y"]))
