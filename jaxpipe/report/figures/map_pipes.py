"""The map's pipes: a colour and a dash for each action, and a shade and a width for each size."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from plotly.colors import sample_colorscale

from jaxpipe.evaluation.design import Choice
from jaxpipe.network.model import Network
from jaxpipe.network.units import Units
from jaxpipe.report.figures.drawing import Drawing
from jaxpipe.report.figures.map_shapes import lines
from jaxpipe.report.figures.style import Trace
from jaxpipe.report.formatting import ACTION_NAMES, diameter, span

UNDECIDED = Choice(action="leave", diameter=None)  # for a link that no decision covers


class _Style(NamedTuple):
    """How the pipes of one action are drawn."""

    shades: list[str]  # from the narrowest pipe to the widest
    dash: str  # tells the actions apart on paper too


_STYLES = {  # in the order of drawing, so that new work lies on top
    "leave": _Style(["rgb(186,193,201)", "rgb(132,142,154)"], dash="solid"),
    "omit": _Style(["rgb(186,193,201)", "rgb(186,193,201)"], dash="2px,5px"),
    "clean": _Style(["rgb(53,170,150)", "rgb(1,102,94)"], dash="10px,4px"),
    "size": _Style(["rgb(140,196,232)", "rgb(43,123,196)", "rgb(8,36,96)"], dash="solid"),
    "duplicate": _Style(["rgb(190,130,210)", "rgb(106,27,140)"], dash="22px,3px"),
}
_STYLE_WITHOUT_DESIGN = _STYLES["size"]
_MOST_LEGEND_ROWS = 16
_THINNEST_LINE = 1  # pixels
_DIAMETER_DECIMALS = 9  # in m; diameters that differ only by rounding are one size

_PathsBySize = dict[float, list[np.ndarray]]  # by diameter in m


def pipe_traces(
    network: Network, drawing: Drawing, choices: Mapping[str, Choice], *, widest_line: float
) -> Iterator[Trace]:
    """One trace for each action and diameter, or range of diameters if the legend would overflow.

    `choices` is empty if there is no design, and `widest_line` is in pixels.
    """
    by_action = _group_paths(network, drawing, choices)
    all_sizes = sorted({size for by_size in by_action.values() for size in by_size})
    most_rows = _most_rows_per_action([len(by_size) for by_size in by_action.values()])

    for action, by_size in by_action.items():
        style = _STYLES[action] if choices else _STYLE_WITHOUT_DESIGN
        action_name = ACTION_NAMES[action] if choices else ""
        row_count = min(len(by_size), most_rows)
        for sizes in np.array_split(sorted(by_size), row_count):
            size_name = "" if action == "omit" else _range_of_sizes(sizes, network.units)
            # From 0 to 1, by rank and not by diameter, so that close sizes look different.
            wideness = (all_sizes.index(sizes.max()) + 0.5) / len(all_sizes)
            (colour,) = sample_colorscale(style.shades, wideness)
            width = _THINNEST_LINE + (widest_line - _THINNEST_LINE) * wideness
            yield {
                **lines(path for size in sizes for path in by_size[size]),
                "name": f"{action_name} {size_name}".strip(),
                "line": {"color": colour, "width": width, "dash": style.dash},
            }


def _group_paths(
    network: Network, drawing: Drawing, choices: Mapping[str, Choice]
) -> dict[str, _PathsBySize]:
    """The pipes' paths by action and then by diameter, for the actions that some pipe has."""
    by_action: dict[str, _PathsBySize] = {action: defaultdict(list) for action in _STYLES}
    pipe_paths = drawing.paths[: len(network.pipes)]
    for pipe, path in zip(network.pipes, pipe_paths, strict=True):
        choice = choices.get(pipe.id, UNDECIDED)
        if choice.action == "omit":
            size = 0.0
        else:
            size = round(choice.diameter or pipe.diameter, _DIAMETER_DECIMALS)
        by_action[choice.action][size].append(path)
    return {action: by_size for action, by_size in by_action.items() if by_size}


def _most_rows_per_action(size_counts: Sequence[int]) -> int:
    """The most rows that any action may have in the legend, given how many sizes each has."""
    most = _MOST_LEGEND_ROWS
    while sum(min(count, most) for count in size_counts) > _MOST_LEGEND_ROWS:
        most -= 1
    return most


def _range_of_sizes(sizes: np.ndarray, units: Units) -> str:
    """Name some diameters, given in m, by their smallest and largest."""
    smallest = diameter(sizes.min(), units)
    largest = diameter(sizes.max(), units)
    both = span(smallest, largest, joined_by="\N{EN DASH}")
    return f"{both} {units.diameter_name}"
