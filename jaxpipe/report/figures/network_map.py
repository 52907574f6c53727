"""The map of a result: pipes by diameter and action, and junctions by pressure margin in one load case."""

from collections.abc import Iterator, Sequence

import numpy as np
from plotly.graph_objects import Figure

from jaxpipe.evaluation.snapshots import LinkState
from jaxpipe.problem.limits import LIMIT_KINDS
from jaxpipe.reading.faults import InputError, require, unknown
from jaxpipe.report.figures.drawing import draw
from jaxpipe.report.figures.map_labels import label_traces
from jaxpipe.report.figures.map_pipes import (
    along,
    describe,
    fixture_traces,
    lines,
    pipe_traces,
    points,
)
from jaxpipe.report.figures.style import INK, RED, Trace, figure, plain
from jaxpipe.report.formatting import measure
from jaxpipe.report.load_cases import least_pressures, pressures, tightest_first
from jaxpipe.search.result import Result

_LOW_TO_HIGH = [[0, "#b8340b"], [0.2, "#f28e2b"], [0.5, "#fbe08a"], [1, "#eef7e8"]]
_MOST_LINKS_LABELLED = 45
_HOVER_POINTS = (
    1500  # Plotly answers at points and not on lines, so a small network's links get several each
)


def plot_network(result: Result, case: str | int | None = None) -> Figure:
    """The best design as a Plotly figure, in the load case of this name or number; by default the tightest."""
    names = [load_case.name for load_case in result.problem.load_cases]
    if case is None:
        case = tightest_first(result)[0]
    elif isinstance(case, str):
        if case not in names:
            raise InputError(unknown("load case", case, names))
        case = names.index(case)
    require("case", case, 0, len(names) - 1, whole=True)
    return NetworkMap(result, [case]).figure(case)


class NetworkMap:
    """Maps of these load cases, on one colour scale. Only a figure's last traces differ between cases."""

    def __init__(self, result: Result, cases: Sequence[int]) -> None:
        self.result, self.network, self.units = (
            result,
            result.problem.network,
            result.problem.network.units,
        )
        self.choices = result.best.choices if result.designs else {}
        self.drawing = draw(self.network)
        self.by_margin = any(np.isfinite(least_pressures(result, case)).any() for case in cases)
        self.shades = {
            case: (
                pressures(result, case) - (least_pressures(result, case) if self.by_margin else 0)
            )
            / self.units.pressure
            for case in cases
        }
        self.dot = float(np.clip(150 / np.sqrt(len(self.network.nodes)), 3.5, 15))
        self.per_link = int(np.clip(_HOVER_POINTS // max(len(self.network.links), 1), 1, 9))

    def figure(self, case: int) -> Figure:
        network, drawing = self.network, self.drawing
        fixed = [
            *pipe_traces(network, drawing, self.choices, 1.5 + 0.45 * self.dot),
            *fixture_traces(network, drawing),
        ]
        if len(network.links) <= _MOST_LINKS_LABELLED:
            fixed += label_traces(network, drawing, self.choices, self.dot)
        changing = [
            layer | change for layer, change in zip(self._layers(), self.changes(case), strict=True)
        ]
        everywhere = np.concatenate([drawing.nodes, *drawing.paths])
        shape = np.ptp(everywhere.imag) / (np.ptp(everywhere.real) or 1)
        return figure(
            [*fixed, *changing],
            xaxis={"visible": False},
            yaxis={"visible": False, "scaleanchor": "x"},
            coloraxis=self._colour_axis(),
            legend={"orientation": "v", "x": 1.01, "y": 1, "yanchor": "top", "font": {"size": 12}},
            margin={"b": 70},
            height=int(np.clip(120 + 740 * shape, 560, 780)),
            dragmode="pan",
        )

    def changes(self, case: int) -> list[Trace]:
        """What this case sets in each of the figure's last traces."""
        network, drawing, snapshot = self.network, self.drawing, self.result.cases[case]
        closed = [
            path
            for link, path in zip(network.links, drawing.paths, strict=True)
            if snapshot.links
            and snapshot.links[link.id].closed
            and self.choices.get(link.id, ("",))[0] != "omit"
        ]
        broken = [
            check for check in self.result.limits if check.case == snapshot.name and not check.holds
        ]
        at_links = [check.where for check in broken if LIMIT_KINDS[check.limit].element == "pipe"]
        at_nodes = [
            *snapshot.cut_off,
            *(check.where for check in broken if LIMIT_KINDS[check.limit].element == "junction"),
        ]
        pipes = dict.fromkeys(
            snapshot.links[name].duplicate_of or name for name in at_links if name in snapshot.links
        )
        shades, junctions = self.shades[case], drawing.nodes[: len(network.junctions)]
        tightest = [] if np.isnan(shades).all() else [junctions[np.nanargmin(shades)]]
        marker = {"color": np.nan_to_num(shades).round(3), "coloraxis": "coloraxis"} | self._dot()
        return [
            lines(drawing.paths[network.link_index[name]] for name in pipes),
            points(along(path, 0.5).item() for path in closed),
            {
                "customdata": [
                    row for row in self._link_readings(case) for _ in range(self.per_link)
                ]
            },
            {"marker": marker},
            points(junctions[np.isnan(shades)]),
            points(drawing.nodes[network.node_index[name]] for name in at_nodes),
            points(tightest),
            {"customdata": list(self._node_readings(case))},
        ]

    def _layers(self) -> list[Trace]:
        """The traces that `changes` fills, in its order."""
        network, drawing, units = self.network, self.drawing, self.units
        shares = np.arange(1, self.per_link + 1) / (self.per_link + 1)
        marks = {"mode": "markers", "hoverinfo": "skip"}
        unseen = {
            "mode": "markers",
            "marker": {"opacity": 0, "size": self.dot},
            "showlegend": False,
        }
        node_hover = (
            f"%{{text}}<br>Pressure: %{{customdata[0]}} {units.pressure_name}"
            + (f"<br>Margin: %{{customdata[2]}} {units.pressure_name}" if self.by_margin else "")
            + f"<br>Head: %{{customdata[1]}} {units.length_name}<extra></extra>"
        )
        link_hover = (
            f"%{{text}}<br>Flow: %{{customdata[0]}} {units.flow_name}"
            f"<br>Velocity: %{{customdata[1]}} {units.length_name}/s%{{customdata[2]}}<extra></extra>"
        )
        link_texts = [describe(network, link, self.choices) for link in network.links]
        node_texts = [f"<b>{type(node).__name__} {plain(node.id)}</b>" for node in network.nodes]
        ring = {"symbol": "circle-open", "line": {"width": 2}}
        return [
            {
                "name": "Pipe over a limit",
                "line": {"color": RED, "width": 3 + 0.45 * self.dot},
                "opacity": 0.6,
            },
            marks | {"name": "Closed", "marker": {"symbol": "x", "size": 9, "color": INK}},
            points(point for path in drawing.paths for point in along(path, shares))
            | unseen
            | {
                "name": "Links",
                "text": np.repeat(link_texts, self.per_link),
                "hovertemplate": link_hover,
            },
            points(drawing.nodes[: len(network.junctions)])
            | marks
            | {"name": "Junctions", "showlegend": False},
            marks | {"name": "No limit or no water", "marker": {"color": "#c9cfd6"} | self._dot()},
            marks
            | {"name": "Breaks a limit", "marker": ring | {"color": RED, "size": self.dot + 4}},
            marks
            | {"name": "Least margin" if self.by_margin else "Lowest pressure"}
            | {"marker": ring | {"color": INK, "size": self.dot + 11}},
            points(drawing.nodes)
            | unseen
            | {"name": "Nodes", "text": node_texts, "hovertemplate": node_hover},
        ]

    def _dot(self) -> Trace:
        return {"size": self.dot, "line": {"color": "#4a5563", "width": 0.2 + self.dot / 18}}

    def _colour_axis(self) -> Trace:
        """A margin's scale starts at zero, so that the darkest colour always means none to spare."""
        shades = np.concatenate(list(self.shades.values()))
        known = shades[np.isfinite(shades)]
        low = 0.0 if self.by_margin or not len(known) else float(known.min())
        title = f"Pressure{' margin' if self.by_margin else ''} ({self.units.pressure_name})"
        bar = {
            "orientation": "h",
            "y": 0,
            "yanchor": "top",
            "len": 0.55,
            "thickness": 10,
            "outlinewidth": 0.5,
        }
        return {
            "colorscale": _LOW_TO_HIGH,
            "cmin": low,
            "cmax": float(known.max(initial=low + 1)),
            "showscale": bool(len(known)),
            "colorbar": bar | {"title": {"text": title, "side": "top", "font": {"size": 13}}},
        }

    def _node_readings(self, case: int) -> Iterator[list[str]]:
        """Pressure, head and margin."""
        nodes, units = self.result.cases[case].nodes, self.units
        margins = self.shades[case].tolist() if self.by_margin else []
        for at, node in enumerate(self.network.nodes):
            head, pressure = nodes.get(node.id, (None, None))
            margin = margins[at] if at < len(margins) and not np.isnan(margins[at]) else None
            yield [
                measure(pressure, units.pressure),
                measure(head, units.length),
                measure(margin, 1),
            ]

    def _link_readings(self, case: int) -> Iterator[list[str]]:
        """Flow, velocity, and any further lines."""
        links, units = self.result.cases[case].links, self.units
        duplicates = {state.duplicate_of: state for state in links.values()}

        def amounts(state: LinkState) -> tuple[str, str]:
            return measure(state.flow, units.flow), measure(state.velocity, units.length)

        for link in self.network.links:
            if not (state := links.get(link.id)):
                yield ["-", "-", ""]
                continue
            more = (
                "<br>Closed" if state.closed else "<br>Holding its setting" if state.active else ""
            )
            if duplicate := duplicates.get(link.id):
                flow, velocity = amounts(duplicate)
                more += f"<br>Its duplicate: {flow} {units.flow_name} at {velocity} {units.length_name}/s"
            yield [*amounts(state), more]
