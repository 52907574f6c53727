"""IDs and chosen diameters for the map of a small network, written where no pipe crosses them."""

from collections.abc import Mapping

import numpy as np

from jaxpipe.evaluation.design import Choice
from jaxpipe.network.model import Joint, Network
from jaxpipe.network.units import Units
from jaxpipe.report.figures.drawing import Drawing
from jaxpipe.report.figures.map_pipes import UNDECIDED
from jaxpipe.report.figures.map_shapes import middle, points
from jaxpipe.report.figures.style import SOFT_INK, Trace, plain
from jaxpipe.report.formatting import diameter

# Plotly's sides of a point, anticlockwise from the right, and how much each is preferred.
# Text is wide, so it fits best at a corner.
_PREFERENCES = {
    "middle right": 1,
    "top right": 3,
    "top center": 0,
    "top left": 2,
    "middle left": 1,
    "bottom left": 2,
    "bottom center": 0,
    "bottom right": 2,
}
_RADIANS_PER_PREFERENCE = 0.08  # the clearance that one step of preference is worth
_SIDES = list(_PREFERENCES)
_SIDE_ANGLES = np.arange(len(_SIDES)) * np.pi / 4
_SIDE_BONUSES = np.array(list(_PREFERENCES.values())) * _RADIANS_PER_PREFERENCE


def label_traces(
    network: Network, drawing: Drawing, choices: Mapping[str, Choice], *, dot_size: float
) -> list[Trace]:
    """The labels of the links, and those of the nodes, whose dots are `dot_size` pixels wide."""
    return [_link_labels(network, drawing, choices), _node_labels(network, drawing, dot_size)]


def _link_labels(network: Network, drawing: Drawing, choices: Mapping[str, Choice]) -> Trace:
    """A label beside the middle of each link. The first part of a split pipe speaks for both."""
    texts = [
        _link_text(link.id, choices.get(link.id, UNDECIDED), network.units)
        for link in network.links
    ]
    joints = {network.junctions[row].id for row in network.joints}
    row_to = {pipe.end: row for row, pipe in enumerate(network.pipes)}
    for row, pipe in enumerate(network.pipes):
        if pipe.start in joints:
            texts[row_to[pipe.start]] += f"/{diameter(choices[pipe.id].diameter, network.units)}"
            texts[row] = ""
    sides = []
    for path in drawing.paths:
        forwards = path[-1] - path[0]
        backwards = path[0] - path[-1]
        sides.append(_clearest_side([forwards, backwards]))
    return {
        **points(middle(path) for path in drawing.paths),
        **_labels(texts, sides, clearance=6),
        "textfont": {"size": 11, "color": SOFT_INK},
    }


def _link_text(link_id: str, choice: Choice, units: Units) -> str:
    """The ID with any chosen diameter: "6: 305" for a new pipe, or "4: +356" for a duplicate."""
    if not choice.diameter:
        return plain(link_id)
    sign = "+" if choice.action == "duplicate" else ""
    return f"{plain(link_id)}: {sign}{diameter(choice.diameter, units)}"


def _node_labels(network: Network, drawing: Drawing, dot_size: float) -> Trace:
    """A bold label beside each node."""
    leaving: dict[str, list[complex]] = {node.id: [] for node in network.nodes}
    for link, path in zip(network.links, drawing.paths, strict=True):
        leaving[link.start].append(path[1] - path[0])
        leaving[link.end].append(path[-2] - path[-1])

    texts = [
        "" if isinstance(node, Joint) else f"<b>{plain(node.id)}</b>" for node in network.nodes
    ]
    sides = [_clearest_side(leaving[node.id]) for node in network.nodes]
    return points(drawing.nodes) | _labels(texts, sides, clearance=dot_size + 4)


def _labels(texts: list[str], sides: list[str], *, clearance: float) -> Trace:
    """Texts that are held off their points by unseen markers, `clearance` pixels wide."""
    return {
        "mode": "markers+text",
        "text": texts,
        "textposition": sides,
        "marker": {"opacity": 0, "size": clearance},
        "hoverinfo": "skip",
        "showlegend": False,
        "cliponaxis": False,
    }


def _clearest_side(directions: list[complex]) -> str:
    """The side of a point that is farthest from the directions in which pipes leave it."""
    seen_from_sides = np.array(directions, dtype=complex)[:, None] * np.exp(-1j * _SIDE_ANGLES)
    angles = abs(np.angle(seen_from_sides))  # (directions, sides)
    to_nearest_pipe = angles.min(axis=0, initial=np.pi)
    return _SIDES[int((to_nearest_pipe + _SIDE_BONUSES).argmax())]
