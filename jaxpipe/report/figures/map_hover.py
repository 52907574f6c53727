"""What the map says when a reader points at a node or a link.

Plotly fills a template from a point's `text`, which describes the element, and its `customdata`,
which holds the readings of one load case. Only the readings are stored again for each case.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxpipe.evaluation.design import Choice
from jaxpipe.evaluation.snapshots import LinkState, NodeState, Snapshot
from jaxpipe.network.model import Junction, Network, Pipe, Pump, Reservoir, Tank, Valve
from jaxpipe.network.units import Units
from jaxpipe.report.figures.map_pipes import UNDECIDED
from jaxpipe.report.figures.style import plain
from jaxpipe.report.formatting import ACTION_NAMES, MISSING, diameter, measure, with_product

_NO_TRACE_NAME = "<extra></extra>"  # or Plotly shows the trace's name beside the text
_UNSOLVED_NODE = NodeState(head=None, pressure=None)


class NodeReading(NamedTuple):
    """A node's formatted figures in one load case. The template finds them by their order."""

    pressure: str
    head: str
    margin: str


class LinkReading(NamedTuple):
    """A link's formatted figures in one load case. The template finds them by their order."""

    flow: str
    velocity: str
    remarks: str  # further lines, each starting with a break


def node_template(units: Units, *, with_margin: bool) -> str:
    """Plotly's template for a node's description and its `NodeReading`."""
    lines = ["%{text}", f"Pressure: %{{customdata[0]}} {units.pressure_name}"]
    if with_margin:
        lines.append(f"Margin: %{{customdata[2]}} {units.pressure_name}")
    lines.append(f"Head: %{{customdata[1]}} {units.length_name}")
    return "<br>".join(lines) + _NO_TRACE_NAME


def link_template(units: Units) -> str:
    """Plotly's template for a link's description and its `LinkReading`."""
    lines = [
        "%{text}",
        f"Flow: %{{customdata[0]}} {units.flow_name}",
        f"Velocity: %{{customdata[1]}} {units.length_name}/s",
    ]
    return "<br>".join(lines) + "%{customdata[2]}" + _NO_TRACE_NAME


def describe_node(node: Junction | Reservoir | Tank) -> str:
    """The line about a node that holds in every load case."""
    return f"<b>{type(node).__name__} {plain(node.id)}</b>"


def describe_link(link: Pipe | Pump | Valve, choices: Mapping[str, Choice], units: Units) -> str:
    """The lines about a link that hold in every load case."""
    kind = link.kind if isinstance(link, Valve) else type(link).__name__
    title = f"<b>{kind} {plain(link.id)}</b> from {plain(link.start)} to {plain(link.end)}"
    if not isinstance(link, Pipe):
        return title

    choice = choices.get(link.id, UNDECIDED)
    existing = f"{diameter(link.diameter, units)} {units.diameter_name}"
    chosen = f"{diameter(choice.diameter, units)} {units.diameter_name}"
    chosen = with_product(chosen, plain(choice.product or ""))
    if choice.action == "size":
        size = chosen
    elif choice.action == "duplicate":
        size = f"{chosen} beside {existing}"
    else:
        size = existing
    length = f"{link.length / units.length:,.0f} {units.length_name}"
    return f"{title}<br>{ACTION_NAMES[choice.action]}: {size}, {length} long"


def node_readings(
    network: Network, snapshot: Snapshot, margins: Sequence[float]
) -> list[NodeReading]:
    """A reading for each node.

    `margins` are the junctions', in the file's unit of pressure, with NaN where there is none.
    They are empty if the map shows no margins.
    """
    units = network.units
    readings = []
    for index, node in enumerate(network.nodes):
        state = snapshot.nodes.get(node.id, _UNSOLVED_NODE)
        has_margin = index < len(margins) and not math.isnan(margins[index])
        reading = NodeReading(
            pressure=measure(state.pressure, units.pressure),
            head=measure(state.head, units.length),
            margin=measure(margins[index], unit=1) if has_margin else MISSING,
        )
        readings.append(reading)
    return readings


def link_readings(network: Network, snapshot: Snapshot) -> list[LinkReading]:
    """A reading for each link. A duplicate has no line on the map, so its pipe speaks for it."""
    duplicates = {state.duplicate_of: state for state in snapshot.links.values()}
    return [
        _link_reading(snapshot.links.get(link.id), duplicates.get(link.id), network.units)
        for link in network.links
    ]


def _link_reading(
    state: LinkState | None, duplicate: LinkState | None, units: Units
) -> LinkReading:
    if state is None:
        return LinkReading(flow=MISSING, velocity=MISSING, remarks="")

    remarks = ""
    if state.closed:
        remarks = "<br>Closed"
    elif state.active:
        remarks = "<br>Holding its setting"
    if duplicate:
        flow = f"{measure(duplicate.flow, units.flow)} {units.flow_name}"
        velocity = f"{measure(duplicate.velocity, units.length)} {units.length_name}/s"
        remarks += f"<br>Its duplicate: {flow} at {velocity}"
    return LinkReading(
        flow=measure(state.flow, units.flow),
        velocity=measure(state.velocity, units.length),
        remarks=remarks,
    )
