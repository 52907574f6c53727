"""The map of a result: pipes by diameter and action, and junctions by their pressure margin.

Its first traces are the same in every load case. Its last traces are the layers, which show one
case. The page stores the figure once, with each case's changes to the layers, and report.js applies
them when the reader chooses a case.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from plotly.graph_objects import Figure

from jaxpipe.evaluation.snapshots import Snapshot
from jaxpipe.problem.limits import CHECK_KINDS, Element
from jaxpipe.reading.faults import InputError, require, unknown
from jaxpipe.report.case_pressures import junction_pressures, required_pressures, tightest_first
from jaxpipe.report.figures import map_hover
from jaxpipe.report.figures.drawing import draw
from jaxpipe.report.figures.map_labels import label_traces
from jaxpipe.report.figures.map_pipes import UNDECIDED, pipe_traces
from jaxpipe.report.figures.map_shapes import along, lines, middle, points
from jaxpipe.report.figures.map_symbols import symbol_traces
from jaxpipe.report.figures.style import INK, RED, SOFT_INK, Attributes, Trace, styled_figure
from jaxpipe.search.result import Result

_LOW_TO_HIGH = [[0, "#b8340b"], [0.2, "#f28e2b"], [0.5, "#f2cf45"], [1, "#4fae62"]]
_NO_VALUE_COLOUR = "#c9cfd6"
_COLOUR_DECIMALS = 3  # more would only make the page larger
_USUAL_PERCENTILES = (10, 90)  # a colour scale reaches only a little beyond these
_BEYOND_USUAL = 0.25  # of the span between them
_MOST_LINKS_LABELLED = 45

# Plotly answers the pointer at points and not on lines, so each link gets unseen points.
_HOVER_POINT_BUDGET = 1500  # for all the links, though each has at least one
_MOST_HOVER_POINTS_PER_LINK = 9

# These are in pixels.
_DOT_SCALE = 150  # a junction's dot is at most this wide, over the square root of the node count
_DOT_PER_PIPE = 0.3  # and at most this share of the median pipe's length on the screen
_SMALLEST_DOT = 3.0
_LARGEST_DOT = 15
_LEAST_OUTLINED_DOT = 5  # a smaller one would be all outline
_PLOT_WIDTH = 740  # roughly, beside the legend
_HEIGHT_OF_MARGINS = 120
_LEAST_HEIGHT = 560
_GREATEST_HEIGHT = 780


def plot_network(result: Result, case: str | int | None = None) -> Figure:
    """The map of the best design, as a Plotly figure.

    `case` is the name or the number of the load case to show; by default it is the tightest.
    """
    names = [load_case.name for load_case in result.problem.load_cases]
    if case is None:
        case = tightest_first(result)[0]
    elif isinstance(case, str):
        if case not in names:
            raise InputError(unknown("load case", case, names))
        case = names.index(case)
    require("case", case, 0, len(names) - 1, whole=True)
    return NetworkMap(result, [case]).figure(case)


class Layers(NamedTuple):
    """Attributes for each of the traces that differ between load cases, from the bottom up."""

    pipes_over_a_limit: Trace
    closed_links: Trace
    link_hover: Trace
    junctions: Trace
    junctions_without_value: Trace
    junctions_breaking_a_limit: Trace
    lowest_junction: Trace
    node_hover: Trace


class NetworkMap:
    """Maps of a result in some of its load cases, all on one colour scale.

    A case is given by its index into `Result.cases`. The junctions' colours show their pressure
    margins or, if none has a minimum in any of these cases, their pressures.
    """

    def __init__(self, result: Result, cases: Sequence[int]) -> None:
        self.result = result = result._as_laid
        self.network = result.problem.network
        self.drawing = draw(self.network)
        self._choices = result.best.choices if result.designs else {}
        # The joints of split pipes come last, and have a mark of their own.
        junction_count = len(self.network.junctions) - len(self.network.joints)
        self._junction_points = self.drawing.nodes[:junction_count]

        self._shows_margins = any(
            np.isfinite(required_pressures(result, case)).any() for case in cases
        )
        self._values_by_case = {case: self._junction_values(case) for case in cases}

        dot_size = min(
            _DOT_SCALE / np.sqrt(len(self.network.nodes)), _DOT_PER_PIPE * self._usual_link_pixels()
        )
        self._dot_size = float(np.clip(dot_size, _SMALLEST_DOT, _LARGEST_DOT))
        affordable = _HOVER_POINT_BUDGET // max(len(self.network.links), 1)
        self._hover_points_per_link = int(np.clip(affordable, 1, _MOST_HOVER_POINTS_PER_LINK))

    def figure(self, case: int) -> Figure:
        """The whole map in one load case."""
        layers = [
            blank | change
            for blank, change in zip(self._blank_layers(), self.changes(case), strict=True)
        ]
        return styled_figure(
            [*self._background(), *layers],
            xaxis={"visible": False},
            yaxis={"visible": False, "scaleanchor": "x"},
            coloraxis=self._colour_axis(),
            legend={"orientation": "v", "x": 1.01, "y": 1, "yanchor": "top", "font": {"size": 12}},
            margin={"b": 70},  # room for the colour bar
            height=self._height(),
            dragmode="pan",
        )

    def changes(self, case: int) -> Layers:
        """The attributes that one load case sets in each layer."""
        snapshot = self.result.cases[case]
        values = self._values_by_case[case]
        has_no_value = np.isnan(values)
        lowest = [] if has_no_value.all() else [self._junction_points[np.nanargmin(values)]]
        coloured_dots = {
            "color": np.nan_to_num(values).round(_COLOUR_DECIMALS),
            "coloraxis": "coloraxis",
            **self._dot(),
        }

        margins = values.tolist() if self._shows_margins else []
        node_readings = map_hover.node_readings(self.network, snapshot, margins)
        link_readings = []
        for reading in map_hover.link_readings(self.network, snapshot):
            link_readings += [reading] * self._hover_points_per_link

        return Layers(
            pipes_over_a_limit=lines(self._paths_over_a_limit(snapshot)),
            closed_links=points(self._middles_of_closed_links(snapshot)),
            link_hover={"customdata": link_readings},
            junctions={"marker": coloured_dots},
            junctions_without_value=points(self._junction_points[has_no_value]),
            junctions_breaking_a_limit=points(self._points_breaking_a_limit(snapshot)),
            lowest_junction=points(lowest),
            node_hover={"customdata": node_readings},
        )

    def _junction_values(self, case: int) -> np.ndarray:
        """What the colours show (junctions,), in the file's unit of pressure; NaN if unknown."""
        metres = junction_pressures(self.result, case)
        if self._shows_margins:
            metres = metres - required_pressures(self.result, case)
        return metres[: len(self._junction_points)] / self.network.units.pressure

    # What one load case marks

    def _places_breaking_a_limit(self, snapshot: Snapshot, element: Element) -> list[str]:
        """The ID of a junction, or of a pipe, for each limit that one breaks in this case."""
        broken = [check for check in self.result.limits if not check.holds]
        return [
            check.where
            for check in broken
            if check.case == snapshot.name and CHECK_KINDS[check.limit].element == element
        ]

    def _points_breaking_a_limit(self, snapshot: Snapshot) -> list[complex]:
        """Where the junctions are that break a limit, or whose demand is cut off."""
        names = [*snapshot.cut_off, *self._places_breaking_a_limit(snapshot, "junction")]
        return [self.drawing.nodes[self.network.node_index[name]] for name in names]

    def _paths_over_a_limit(self, snapshot: Snapshot) -> list[np.ndarray]:
        """The path of each pipe that breaks a limit, or whose duplicate does."""
        names = dict.fromkeys(
            snapshot.links[name].duplicate_of or name
            for name in self._places_breaking_a_limit(snapshot, "pipe")
            if name in snapshot.links
        )
        return [self.drawing.paths[self.network.link_index[name]] for name in names]

    def _middles_of_closed_links(self, snapshot: Snapshot) -> list[complex]:
        """Where to put a cross. An omitted pipe is solved as closed, but has its own style."""
        if not snapshot.links:
            return []
        middles = []
        for link, path in zip(self.network.links, self.drawing.paths, strict=True):
            is_omitted = self._choices.get(link.id, UNDECIDED).action == "omit"
            if snapshot.links[link.id].closed and not is_omitted:
                middles.append(middle(path))
        return middles

    # What all load cases share

    def _background(self) -> list[Trace]:
        """The traces under the layers: pipes, symbols and, on a small network, labels."""
        network = self.network
        widest_line = self._line_width(base=1.5)
        traces = list(pipe_traces(network, self.drawing, self._choices, widest_line=widest_line))
        traces += symbol_traces(network, self.drawing)
        if network.joints:
            mark = {"symbol": "diamond", "size": 0.6 * self._dot_size + 1, "color": INK}
            joints = points(self.drawing.nodes[network.joints])
            traces.append(joints | _markers("Change of size", marker=mark))
        if len(network.links) <= _MOST_LINKS_LABELLED:
            traces += label_traces(network, self.drawing, self._choices, dot_size=self._dot_size)
        return traces

    def _blank_layers(self) -> Layers:
        """The attributes of each layer that no load case changes."""
        red_line = {"color": RED, "width": self._line_width(base=3)}
        cross = {"symbol": "x", "size": 9, "color": INK}
        grey_dot = {"color": _NO_VALUE_COLOUR, **self._dot()}
        lowest = "Least margin" if self._shows_margins else "Lowest pressure"
        junctions = points(self._junction_points) | _markers("Junctions", showlegend=False)
        return Layers(
            pipes_over_a_limit={"name": "Pipe over a limit", "line": red_line, "opacity": 0.6},
            closed_links=_markers("Closed", marker=cross),
            link_hover=self._link_hover_points(),
            junctions=junctions,
            junctions_without_value=_markers("No limit or no water", marker=grey_dot),
            junctions_breaking_a_limit=_markers("Breaks a limit", marker=self._ring(RED, wider=4)),
            lowest_junction=_markers(lowest, marker=self._ring(INK, wider=11)),
            node_hover=self._node_hover_points(),
        )

    def _link_hover_points(self) -> Trace:
        """Unseen points, evenly spaced along each link, that describe it."""
        units = self.network.units
        per_link = self._hover_points_per_link
        shares = np.arange(1, per_link + 1) / (per_link + 1)
        texts = [map_hover.describe_link(link, self._choices, units) for link in self.network.links]
        return {
            **points(point for path in self.drawing.paths for point in along(path, shares)),
            **self._unseen_markers("Links"),
            "text": np.repeat(texts, per_link),
            "hovertemplate": map_hover.link_template(units),
        }

    def _node_hover_points(self) -> Trace:
        """An unseen point on each node, that describes it."""
        units = self.network.units
        return {
            **points(self.drawing.nodes),
            **self._unseen_markers("Nodes"),
            "text": [map_hover.describe_node(node) for node in self.network.nodes],
            "hovertemplate": map_hover.node_template(units, with_margin=self._shows_margins),
        }

    def _colour_axis(self) -> Attributes:
        """The junctions' colour scale, and its bar under the map.

        A scale of margins starts at zero, so that the darkest colour always means none to spare.
        Outliers take the colour of the nearer end.
        """
        values = np.concatenate(list(self._values_by_case.values()))
        known = values[np.isfinite(values)]
        has_values = len(known) > 0
        low, high = _colour_range(known, from_zero=self._shows_margins)

        quantity = "Pressure margin" if self._shows_margins else "Pressure"
        title = f"{quantity} ({self.network.units.pressure_name})"
        if known.max(initial=high) > high:
            title += f", up to {known.max():,.0f}"
        bar = {
            "orientation": "h",
            "y": 0,
            "yanchor": "top",
            "len": 0.55,
            "thickness": 10,
            "outlinewidth": 0.5,
            "title": {"text": title, "side": "top", "font": {"size": 13}},
        }
        return {
            "colorscale": _LOW_TO_HIGH,
            "cmin": low,
            "cmax": high,
            "showscale": has_values,
            "colorbar": bar,
        }

    # Sizes, in pixels, which shrink as the network grows

    def _height(self) -> int:
        """The figure's height, which follows the shape of the network within bounds."""
        everywhere = np.concatenate([self.drawing.nodes, *self.drawing.paths])
        height_per_width = np.ptp(everywhere.imag) / (np.ptp(everywhere.real) or 1)
        height = _HEIGHT_OF_MARGINS + _PLOT_WIDTH * height_per_width
        return int(np.clip(height, _LEAST_HEIGHT, _GREATEST_HEIGHT))

    def _usual_link_pixels(self) -> float:
        """How long the median link is on the screen, before any zoom."""
        everywhere = np.concatenate([self.drawing.nodes, *self.drawing.paths])
        width, height = np.ptp(everywhere.real), np.ptp(everywhere.imag)
        per_pixel = max(width / _PLOT_WIDTH, height / (self._height() - _HEIGHT_OF_MARGINS))
        lengths = [abs(np.diff(path)).sum() for path in self.drawing.paths]
        return float(np.median(lengths) / per_pixel) if lengths and per_pixel else np.inf

    def _line_width(self, *, base: float) -> float:
        """The width of a line that is `base` wide, and wider in step with the dots."""
        return base + 0.45 * max(self._dot_size, _LEAST_OUTLINED_DOT)

    def _dot(self) -> Attributes:
        """The size and the outline of a junction's marker."""
        is_outlined = self._dot_size >= _LEAST_OUTLINED_DOT
        outline = {"color": SOFT_INK, "width": (0.2 + self._dot_size / 18) * is_outlined}
        return {"size": self._dot_size, "line": outline}

    def _ring(self, colour: str, *, wider: int) -> Attributes:
        """A marker that circles a junction's dot, and is `wider` than it."""
        size = self._dot_size + wider
        return {"symbol": "circle-open", "line": {"width": 2}, "color": colour, "size": size}

    def _unseen_markers(self, name: str) -> Trace:
        """A trace that shows nothing but answers the pointer, as far out as a dot would."""
        marker = {"opacity": 0, "size": self._dot_size}
        return {"name": name, "mode": "markers", "marker": marker, "showlegend": False}


def _colour_range(values: np.ndarray, *, from_zero: bool) -> tuple[float, float]:
    """The ends of a scale that a few outliers do not stretch."""
    if not len(values):
        return 0.0, 1.0
    # Among few values a percentile must not lean towards the outlier.
    usual_low = np.percentile(values, _USUAL_PERCENTILES[0], method="higher")
    usual_high = np.percentile(values, _USUAL_PERCENTILES[1], method="lower")
    if from_zero:
        usual_low = 0.0
    beyond = _BEYOND_USUAL * max(usual_high - usual_low, 1)
    low = 0.0 if from_zero else max(values.min(), usual_low - beyond)
    return float(low), float(max(min(values.max(), usual_high + beyond), low + 1))


def _markers(name: str, **attributes: object) -> Trace:
    """A trace of markers that leaves the pointer to the hover layers."""
    return {"name": name, "mode": "markers", "hoverinfo": "skip", **attributes}
