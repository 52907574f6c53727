"""The part of the map that no load case changes: pipes by action and diameter, sources, pumps and valves."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from plotly.colors import sample_colorscale

from jaxpipe.evaluation.design import Choice
from jaxpipe.network.model import Network, Pipe, Pump, Valve
from jaxpipe.report.figures.drawing import Drawing
from jaxpipe.report.figures.style import GREY, INK, Trace, plain
from jaxpipe.report.formatting import ACTION_NAMES, diameter

_BLUES = ["rgb(140,196,232)", "rgb(43,123,196)", "rgb(8,36,96)"]
_STYLES = {  # shades from narrow to wide, and the dash, which tells actions apart on paper too
    "leave": (["rgb(186,193,201)", "rgb(132,142,154)"], "solid"),
    "omit": (["rgb(186,193,201)", "rgb(186,193,201)"], "2px,5px"),
    "clean": (["rgb(53,170,150)", "rgb(1,102,94)"], "10px,4px"),
    "size": (_BLUES, "solid"),
    "duplicate": (["rgb(190,130,210)", "rgb(106,27,140)"], "22px,3px"),
}
_LEGEND_ROWS = 16
_LEAVE = Choice("leave", None)


def points(places: Iterable[complex]) -> Trace:
    array = np.array(list(places), complex)
    return {"x": array.real, "y": array.imag}


def lines(paths: Iterable[np.ndarray]) -> Trace:
    gap = complex(np.nan, np.nan)
    return points(point for path in paths for point in (*path, gap)) | {
        "mode": "lines",
        "hoverinfo": "skip",
    }


def along(path: np.ndarray, shares: float | np.ndarray) -> np.ndarray:
    reached = np.concatenate([[0], abs(np.diff(path)).cumsum()])
    return np.interp(shares * reached[-1], reached, path)


def pipe_traces(
    network: Network, drawing: Drawing, choices: Mapping[str, Choice], widest: float
) -> Iterator[Trace]:
    """One trace for each action and diameter, or range of diameters where the legend would overflow."""
    found: dict[str, dict[float, list[np.ndarray]]] = {
        action: defaultdict(list) for action in _STYLES
    }
    for pipe, path in zip(network.pipes, drawing.paths, strict=False):
        choice = choices.get(pipe.id, _LEAVE)
        found[choice.action][
            0.0 if choice.action == "omit" else round(choice.diameter or pipe.diameter, 9)
        ].append(path)
    found = {action: paths for action, paths in found.items() if paths}
    sizes = sorted({size for paths in found.values() for size in paths})
    most = _LEGEND_ROWS
    while sum(min(len(paths), most) for paths in found.values()) > _LEGEND_ROWS:
        most -= 1
    for action, paths in found.items():
        shades, dash = _STYLES[action] if choices else (_BLUES, "solid")
        for group in np.array_split(sorted(paths), min(len(paths), most)):
            rank = (sizes.index(group[-1]) + 0.5) / len(sizes)
            span = "\u2013".join(
                dict.fromkeys(diameter(size, network.units) for size in group[[0, -1]])
            )
            name = "" if action == "omit" else f"{span} {network.units.diameter_name}"
            colour = sample_colorscale(shades, rank)[0]
            yield lines(path for size in group for path in paths[size]) | {
                "name": f"{ACTION_NAMES[action] if choices else ''} {name}".strip(),
                "line": {"color": colour, "width": 1 + (widest - 1) * rank, "dash": dash},
            }


def fixture_traces(network: Network, drawing: Drawing) -> Iterator[Trace]:
    """Pumps, valves, reservoirs and tanks."""
    if devices := drawing.paths[len(network.pipes) :]:
        yield lines(devices) | {"line": {"color": GREY, "width": 1.5}, "showlegend": False}
    for name, symbol, links in (
        ("Pump", "triangle-right", network.pumps),
        ("Valve", "bowtie", network.valves),
    ):
        if links:
            middles = (
                along(drawing.paths[network.link_index[link.id]], 0.5).item() for link in links
            )
            yield points(middles) | _symbols(name, symbol, 11)
    for name, symbol, nodes in (
        ("Reservoir", "square", network.reservoirs),
        ("Tank", "diamond", network.tanks),
    ):
        if nodes:
            yield points(drawing.nodes[network.node_index[node.id]] for node in nodes) | _symbols(
                name, symbol, 13
            )


def _symbols(name: str, symbol: str, size: int) -> Trace:
    marker = {"symbol": symbol, "size": size, "color": INK, "line": {"color": "white", "width": 1}}
    return {"name": name, "mode": "markers", "marker": marker, "hoverinfo": "skip"}


def describe(network: Network, link: Pipe | Pump | Valve, choices: Mapping[str, Choice]) -> str:
    """The lines of a link's hover that hold in every case."""
    units = network.units
    kind = link.kind if isinstance(link, Valve) else type(link).__name__
    title = f"<b>{kind} {plain(link.id)}</b> from {plain(link.start)} to {plain(link.end)}"
    if not isinstance(link, Pipe):
        return title
    action, size = choices.get(link.id, _LEAVE)
    new, old = (
        f"{diameter(value, units)} {units.diameter_name}" for value in (size, link.diameter)
    )
    what = {"size": new, "duplicate": f"{new} beside {old}"}.get(action, old)
    return f"{title}<br>{ACTION_NAMES[action]}: {what}, {link.length / units.length:,.0f} {units.length_name} long"
