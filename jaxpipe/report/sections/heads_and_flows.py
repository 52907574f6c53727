"""Every node's head and every link's flow, for a terminal. The page has the map in their place."""

from jaxpipe.evaluation.snapshots import LinkState, Snapshot
from jaxpipe.network.units import Units
from jaxpipe.report.blocks import Blocks, Heading, Table
from jaxpipe.report.formatting import measure, name_and_time
from jaxpipe.search.result import Result


def heads_and_flows(result: Result) -> Blocks:
    """A table of the nodes and a table of the links, for each load case that has a solution."""
    units = result.problem.network.units
    for case in result.cases:
        if case.nodes:
            yield Heading(f"Case: {name_and_time(case.name, case.time)}")
            yield _nodes_table(case, units)
            yield _links_table(case, units)


def _nodes_table(case: Snapshot, units: Units) -> Table:
    rows = []
    for name, node in case.nodes.items():
        pressure = "cut off" if node.head is None else measure(node.pressure, units.pressure)
        rows.append((name, measure(node.head, units.length), pressure))
    headings = ("Node", f"Head ({units.length_name})", f"Pressure ({units.pressure_name})")
    return Table(headings, rows)


def _links_table(case: Snapshot, units: Units) -> Table:
    rows = [
        (name, measure(link.flow, units.flow), measure(link.velocity, units.length), _status(link))
        for name, link in case.links.items()
    ]
    headings = ("Link", f"Flow ({units.flow_name})", f"Velocity ({units.length_name}/s)", "Status")
    return Table(headings, rows, left_aligned=(0, 3))


def _status(link: LinkState) -> str:
    if link.closed:
        return "closed"
    return "active" if link.active else "open"
