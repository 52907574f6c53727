"""The pictures that suit any result: its alternatives, and its junctions' pressures."""

from typing import NamedTuple

import numpy as np
from plotly.graph_objects import Figure

from jaxpipe.report.case_pressures import junction_pressures, tightest_first
from jaxpipe.report.figures.style import BLUE, ORANGE, Attributes, plain, styled_figure
from jaxpipe.report.formatting import name_and_time
from jaxpipe.report.sampling import evenly_spaced
from jaxpipe.search.result import Result

MOST_POINTS = 2000  # on a line; more could not be told apart
SHARE_AXIS = {"tickformat": ".0%", "range": [0, 1.02]}  # a little past 1, so that 100% shows whole

_FEWEST_POINTS_WITHOUT_MARKERS = 100


class Picture(NamedTuple):
    """A figure, and the sentences that go under it on the page."""

    figure: Figure
    caption: str


def default_picture(result: Result) -> Picture | None:
    """The alternatives if there are any, or else the pressures. None if no case was solved."""
    return _cost_against_margin(result) or pressure_profile(result)


def cost_axis(result: Result, title: str = "Cost") -> Attributes:
    """An axis of costs in the problem's currency, with its numbers written out in full."""
    currency = result.problem.currency
    if currency:
        title = f"{title} ({plain(currency)})"
    return {"title": title, "tickformat": ",.10~r"}


def _cost_against_margin(result: Result) -> Picture | None:
    """A point for each design that has a pressure margin. None if there are not two."""
    units = result.problem.network.units
    by_rank = {
        rank: design
        for rank, design in enumerate(result.designs, start=1)
        if design.margin is not None
    }
    if len(by_rank) < 2:
        return None

    ranks = np.array(list(by_rank), dtype=float)
    costs = np.array([design.cost for design in by_rank.values()], dtype=float)
    margins = np.array([design.margin for design in by_rank.values()], dtype=float)
    hover = "Rank %{customdata}<br>Cost: %{x:,.0f}<br>Margin: %{y:.3f}<extra></extra>"
    trace = {
        "x": costs,
        "y": margins / units.pressure,
        "customdata": ranks,
        "mode": "markers",
        "marker": {"size": 10, "color": np.where(ranks == 1, ORANGE, BLUE)},
        "hovertemplate": hover,
    }
    margin_axis = {"title": f"Pressure margin ({units.pressure_name})", "rangemode": "tozero"}
    figure = styled_figure([trace], xaxis=cost_axis(result), yaxis=margin_axis)
    caption = (
        "What each alternative costs, and the pressure that it has to spare. "
        "The cheapest is orange."
    )
    return Picture(figure, caption)


def pressure_profile(result: Result) -> Picture | None:
    """The junctions' pressures, lowest first, in the tightest solved case. None if none is."""
    network = result.problem.network
    solved_cases = [case for case in tightest_first(result) if result.cases[case].converged]
    if not solved_cases or not network.junctions:
        return None

    case = solved_cases[0]
    pressures = junction_pressures(result, case) / network.units.pressure
    known_count = int(np.isfinite(pressures).sum())
    ranks = evenly_spaced(known_count, most=MOST_POINTS)
    junctions = np.argsort(pressures)[ranks]  # NaN sorts last, beyond these ranks
    trace = {
        "x": (ranks + 1) / max(known_count, 1),
        "y": pressures[junctions],
        "text": [plain(network.junctions[index].id) for index in junctions],
        "mode": "lines+markers" if len(ranks) < _FEWEST_POINTS_WITHOUT_MARKERS else "lines",
        "hovertemplate": "Junction %{text}: %{y:.2f}<extra></extra>",
    }
    figure = styled_figure(
        [trace],
        xaxis={"title": "Share of junctions at or below this pressure", **SHARE_AXIS},
        yaxis={"title": f"Pressure ({network.units.pressure_name})"},
    )
    shown = result.cases[case]
    in_case = name_and_time(f"'{shown.name}'", shown.time)
    caption = f"The junctions' pressures, lowest first, in the case {in_case}."
    return Picture(figure, caption)
