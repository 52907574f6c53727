"""What all figures share: their look, and the escaping of users' text."""

import html
from collections.abc import Iterable
from typing import Any

from plotly.graph_objects import Figure

from jaxpipe.report.formatting import printable

Trace = dict[str, Any]

INK, BLUE, ORANGE, RED, GREY = "#1d2733", "#1f63a8", "#e08214", "#c4161c", "#8b96a3"

_AXIS = {
    "gridcolor": "#e6eaee",
    "linecolor": GREY,
    "zeroline": False,
    "automargin": True,
    "ticklabelstandoff": 4,
    "title": {"standoff": 10, "font": {"size": 13}},
}
_LOOK = {
    "font": {"family": "Helvetica, Arial, sans-serif", "size": 13, "color": INK},
    "colorway": [BLUE, ORANGE, GREY],
    "margin": {"l": 10, "r": 10, "t": 30, "b": 10},
    "height": 380,
    "hovermode": "closest",
    "hoverlabel": {
        "bgcolor": "white",
        "bordercolor": GREY,
        "font": {"color": INK},
        "align": "left",
    },
    "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
    "xaxis": _AXIS,
    "yaxis": _AXIS,
}


def plain(words: str) -> str:
    """Plotly reads tags in any text, TeX between dollar signs, and fields after a percent sign."""
    return html.escape(printable(words), quote=False).replace("$", "&#36;").replace("%", "&#37;")


def figure(traces: Iterable[Trace], **layout: Any) -> Figure:
    return Figure(list(traces), {"template": {"layout": _LOOK}} | layout)
