"""The map's symbols for pumps, valves, reservoirs and tanks."""

from collections.abc import Iterator, Sequence

from jaxpipe.network.model import Network, Pump, Reservoir, Tank, Valve
from jaxpipe.report.figures.drawing import Drawing
from jaxpipe.report.figures.map_shapes import lines, middle, points
from jaxpipe.report.figures.style import GREY, INK, Trace

_EQUIPMENT_SIZE = 11  # pixels
_SOURCE_SIZE = 13  # pixels


def symbol_traces(network: Network, drawing: Drawing) -> Iterator[Trace]:
    """A thin line under each pump and valve, and a trace of symbols for each kind that there is."""

    def on_links(links: Sequence[Pump | Valve]) -> Trace:
        return points(middle(drawing.paths[network.link_index[link.id]]) for link in links)

    def on_nodes(nodes: Sequence[Reservoir | Tank]) -> Trace:
        return points(drawing.nodes[network.node_index[node.id]] for node in nodes)

    equipment_paths = drawing.paths[len(network.pipes) :]
    if equipment_paths:
        yield lines(equipment_paths) | {"line": {"color": GREY, "width": 1.5}, "showlegend": False}
    if network.pumps:
        yield on_links(network.pumps) | _symbol("Pump", "triangle-right", size=_EQUIPMENT_SIZE)
    if network.valves:
        yield on_links(network.valves) | _symbol("Valve", "bowtie", size=_EQUIPMENT_SIZE)
    if network.reservoirs:
        yield on_nodes(network.reservoirs) | _symbol("Reservoir", "square", size=_SOURCE_SIZE)
    if network.tanks:
        yield on_nodes(network.tanks) | _symbol("Tank", "diamond", size=_SOURCE_SIZE)


def _symbol(name: str, shape: str, *, size: int) -> Trace:
    outline = {"color": "white", "width": 1}
    marker = {"symbol": shape, "size": size, "color": INK, "line": outline}
    return {"name": name, "mode": "markers", "marker": marker, "hoverinfo": "skip"}
