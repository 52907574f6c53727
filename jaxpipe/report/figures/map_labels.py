"""IDs and chosen diameters, written on the map of a small network where no pipe runs through them."""

from collections.abc import Mapping

import numpy as np

from jaxpipe.evaluation.design import Choice
from jaxpipe.network.model import Network
from jaxpipe.report.figures.drawing import Drawing
from jaxpipe.report.figures.map_pipes import along, points
from jaxpipe.report.figures.style import Trace, plain
from jaxpipe.report.formatting import diameter

_SIDES = (
    *("middle right", "top right", "top center", "top left"),
    *("middle left", "bottom left", "bottom center", "bottom right"),
)
_HEADINGS = np.arange(8) * np.pi / 4
_LIKING = (
    np.array([1, 3, 0, 2, 1, 2, 0, 2]) * 0.08
)  # radians; text is wide, so it fits best at a corner


def label_traces(
    network: Network, drawing: Drawing, choices: Mapping[str, Choice], dot: float
) -> list[Trace]:
    leaving: dict[str, list[complex]] = {node.id: [] for node in network.nodes}
    names, sides = [], []
    for link, path in zip(network.links, drawing.paths, strict=True):
        leaving[link.start].append(path[1] - path[0])
        leaving[link.end].append(path[-2] - path[-1])
        action, size = choices.get(link.id, ("leave", None))
        sized = (
            f": {'+' if action == 'duplicate' else ''}{diameter(size, network.units)}"
            if size
            else ""
        )
        names.append(plain(link.id) + sized)
        sides.append(_clearest_side([path[-1] - path[0], path[0] - path[-1]]))
    label = {"mode": "markers+text", "hoverinfo": "skip", "showlegend": False, "cliponaxis": False}
    links = {"text": names, "textposition": sides, "textfont": {"size": 11, "color": "#4a5563"}}
    nodes = {
        "text": [f"<b>{plain(name)}</b>" for name in leaving],
        "textposition": [_clearest_side(directions) for directions in leaving.values()],
    }
    middles = points(along(path, 0.5).item() for path in drawing.paths)
    return [
        middles | label | links | {"marker": {"opacity": 0, "size": 6}},
        points(drawing.nodes) | label | nodes | {"marker": {"opacity": 0, "size": dot + 4}},
    ]


def _clearest_side(pipes: list[complex]) -> str:
    """The side that is farthest from the directions in which these pipes leave a point."""
    turns = abs(np.angle(np.array(pipes, complex)[:, None] * np.exp(-1j * _HEADINGS)))
    return _SIDES[int((turns.min(0, initial=np.pi) + _LIKING).argmax())]
