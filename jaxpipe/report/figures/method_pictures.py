"""Each method's own picture of its search. One that has nothing to draw falls back on a default."""

from dataclasses import asdict
from functools import singledispatch

import numpy as np
from plotly.graph_objects import Figure

from jaxpipe.reading.faults import InputError
from jaxpipe.report.figures.default_pictures import (
    MOST_POINTS,
    SHARE_AXIS,
    Picture,
    cost_axis,
    default_picture,
    pressure_profile,
)
from jaxpipe.report.figures.style import BLUE, GREY, INK, ORANGE, Attributes, Trace, styled_figure
from jaxpipe.report.file_values import settings_in_file_units
from jaxpipe.report.formatting import money
from jaxpipe.report.sampling import evenly_spaced
from jaxpipe.search.design.run import DesignResult
from jaxpipe.search.ga.run import GAResult
from jaxpipe.search.ga.sweep import SweepResult
from jaxpipe.search.pareto.run import ParetoResult
from jaxpipe.search.result import Result
from jaxpipe.studies.compare import Comparison

_DEAREST_IN_HISTORY = 1.1  # times the best cost; the first, plain designs would flatten the rest
_WIDEST_LINEAR_RANGE = 10  # highest cost over lowest; penalties often make it far more

_MOST_BARS = 36
_BAR_COLOUR = "#7fb0dd"
_BAR_HEIGHT = 24  # pixels
_HEIGHT_AROUND_BARS = 130  # pixels


def plot_method(result: Result) -> Figure:
    """The method's own picture as a Plotly figure, such as a GA's costs by generation."""
    picture = method_picture(result)
    if picture is None:
        raise InputError(
            "this result has nothing to plot, since none of its load cases was solved."
        )
    return picture.figure


@singledispatch
def method_picture(result: Result) -> Picture | None:
    """The picture of this kind of result, for the page and `plot_method`; None if there is none.

    By default it shows the alternatives, or else the pressures. A method gives its own with
    `@method_picture.register`, on a function whose argument is annotated with the class of its
    result. A user's text must go through `style.plain` before it is put in a figure.
    """
    return default_picture(result)


@method_picture.register
def _cost_history(result: DesignResult) -> Picture | None:
    """The best cost against the number of designs solved, as steps."""
    evaluations = []
    costs = []
    for solved, cost in result.history:
        if cost <= _DEAREST_IN_HISTORY * result.best.cost:
            evaluations.append(solved)
            costs.append(cost)
    if len(costs) < 2 or result.proved:
        return default_picture(result)

    line = {
        # The last step runs on to the end of the search.
        "x": (*evaluations, result.evaluations),
        "y": (*costs, costs[-1]),
        "mode": "lines",
        "line": {"shape": "hv", "color": BLUE},
        "hoverinfo": "x+y",
    }
    figure = styled_figure([line], xaxis={"title": "Designs solved"}, yaxis=cost_axis(result))
    return Picture(figure, "The cost of the best design as the search went on.")


@method_picture.register
def _front(result: ParetoResult) -> Picture | None:
    """Each design's resilience against its cost."""
    if result.best.resilience is None:
        return pressure_profile(result)

    ranks = list(range(1, len(result.designs) + 1))
    hover = "Rank %{customdata}<br>Cost: %{x:,.0f}<br>Resilience: %{y:.4f}<extra></extra>"
    trace = {
        "x": [design.cost for design in result.designs],
        "y": [design.resilience for design in result.designs],
        "customdata": ranks,
        "mode": "markers",
        "marker": {"size": 6, "color": [ORANGE if rank == 1 else BLUE for rank in ranks]},
        "hovertemplate": hover,
    }
    figure = styled_figure([trace], xaxis=cost_axis(result), yaxis={"title": "Network resilience"})
    caption = (
        "The price of resilience. The rest of this report shows the cheapest point, in orange."
    )
    return Picture(figure, caption)


@method_picture.register
def _costs_by_generation(result: GAResult) -> Picture | None:
    """The mean and the best cost of each generation in the best run, penalties included."""
    run_costs = [np.inf if run.cost is None else run.cost for run in result.runs]
    best_run = int(np.argmin(run_costs))
    run = result.runs[best_run]

    generations = evenly_spaced(len(run.best_costs), most=MOST_POINTS)
    evaluations = (generations + 1) * result.settings["population"]
    costs = np.array([run.mean_costs[generations], run.best_costs[generations]], dtype=float)
    costs[~np.isfinite(costs)] = np.nan
    if np.isnan(costs).all():
        return pressure_profile(result)

    mean_costs, best_costs = costs
    traces = [
        _generations_line("Mean of the generation", evaluations, mean_costs, colour=GREY),
        _generations_line("Best of the generation", evaluations, best_costs, colour=BLUE),
    ]
    if result.feasible:
        traces.append(_level_line("Best feasible design", evaluations, result.best.cost))

    lowest = np.nanmin(costs)
    needs_log_scale = lowest > 0 and np.nanmax(costs) > _WIDEST_LINEAR_RANGE * lowest
    scale = "log" if needs_log_scale else "linear"
    figure = styled_figure(
        traces,
        xaxis={"title": "Designs evaluated", "tickformat": ",d"},
        yaxis={**cost_axis(result, "Cost with penalties"), "type": scale},
    )
    caption = (
        f"Run {best_run + 1:,} of {len(result.runs):,}, "
        "drawn as Figure 2 of Simpson, Dandy and Murphy (1994). "
        "A design that misses a limit pays a penalty."
    )
    return Picture(figure, caption)


def _generations_line(
    name: str, evaluations: np.ndarray, costs: np.ndarray, *, colour: str
) -> Trace:
    """A line of costs (generations,), or a marker if there is only one generation."""
    return {
        "x": evaluations,
        "y": costs,
        "name": name,
        "mode": "lines" if len(costs) > 1 else "markers",
        "line": {"width": 1.3, "color": colour},
    }


def _level_line(name: str, evaluations: np.ndarray, cost: float) -> Trace:
    """A dashed line at one cost, from the first generation to the last."""
    return {
        "x": evaluations[[0, -1]],
        "y": [cost, cost],
        "name": name,
        "mode": "lines",
        "line": {"width": 1.5, "color": ORANGE, "dash": "dash"},
    }


@method_picture.register
def _success_by_setting(result: SweepResult) -> Picture | None:
    """A bar for each setting's share of successful runs, with its 95% interval."""
    table = result.table
    finished = [index for index, row in enumerate(table) if row.interval and row.runs]
    if not finished:
        return pressure_profile(result)

    most_successful_first = sorted(finished, key=lambda index: -(table[index].success or 0))
    shown = sorted(most_successful_first[:_MOST_BARS])
    labels = _setting_labels(result)
    success = np.array([table[index].success for index in shown], dtype=float)
    low, high = np.array([table[index].interval for index in shown], dtype=float).T
    intervals = {"array": high - success, "arrayminus": success - low, "color": INK, "thickness": 1}
    figure = _bar_chart(
        labels=[labels[index] for index in shown],
        values=success,
        axis={"title": "Runs that met the best cost", **SHARE_AXIS},
        error_x=intervals,
        hovertemplate="%{y}: %{x:.0%}<extra></extra>",
    )

    caption = (
        "The share of each setting's runs that met the best cost of the sweep, "
        "with its 95% interval."
    )
    if len(shown) < len(finished):
        caption += f" These are the {len(shown)} most successful of {len(finished):,} settings."
    return Picture(figure, caption)


def _setting_labels(result: SweepResult) -> list[str]:
    """Name each setting by its number and the values that the sweep varies: "1. mutation 0.02"."""
    units = result.problem.network.units
    settings = [settings_in_file_units(asdict(row.setting), units) for row in result.table]
    varied = [name for name in settings[0] if len({setting[name] for setting in settings}) > 1]
    # Under a fixed budget the generations only follow from the rest.
    named = [name for name in varied if name != "generations"] or varied

    labels = []
    for number, setting in enumerate(settings, start=1):
        values = ", ".join(f"{name} {setting[name]:,.10g}" for name in named)
        labels.append(f"{number}. {values}")
    return labels


@method_picture.register
def _cost_by_method(result: Comparison) -> Picture | None:
    """A bar for the cost of each method that found a feasible design."""
    costs = {entry.method: entry.cost for entry in result.entries if entry.cost is not None}
    if not costs:
        return pressure_profile(result)

    figure = _bar_chart(
        labels=list(costs),
        values=np.array(list(costs.values())),
        axis=cost_axis(result),
        text=[money(cost) for cost in costs.values()],
        hoverinfo="skip",
    )
    return Picture(figure, "The cheapest feasible design of each method that found one.")


def _bar_chart(
    *, labels: list[str], values: np.ndarray, axis: Attributes, **attributes: object
) -> Figure:
    """Level bars along `axis`, from the top down. Other keywords are attributes of their trace."""
    bars = {
        "type": "bar",
        "orientation": "h",
        "y": labels,
        "x": values,
        "marker": {"color": _BAR_COLOUR},
        **attributes,
    }
    label_axis = {"type": "category", "autorange": "reversed", "ticklabelstandoff": 6, "dtick": 1}
    height = _HEIGHT_AROUND_BARS + _BAR_HEIGHT * len(labels)
    return styled_figure([bars], xaxis=axis, yaxis=label_axis, height=height)
