"""What all figures share: their look, and the escaping of users' text."""

import html
from collections.abc import Iterable
from typing import Any

from plotly.graph_objects import Figure

from jaxpipe.report.formatting import printable

Attributes = dict[str, Any]  # of a part of a figure, such as an axis, by Plotly's names
Trace = dict[str, Any]  # the attributes of one series of points, lines or bars

INK = "#1d2733"
SOFT_INK = "#4a5563"
BLUE = "#1f63a8"
ORANGE = "#e08214"
RED = "#c4161c"
GREY = "#8b96a3"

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
    """Escape a user's text so that a figure shows it as it is written.

    Plotly reads tags in any text, TeX between dollar signs, and fields after a percent sign.
    """
    without_tags = html.escape(printable(words), quote=False)
    return without_tags.replace("$", "&#36;").replace("%", "&#37;")


def styled_figure(traces: Iterable[Trace], **layout: Any) -> Figure:
    """Make a figure in the report's look. The keywords are attributes of Plotly's layout."""
    return Figure(data=list(traces), layout={"template": {"layout": _LOOK}, **layout})
