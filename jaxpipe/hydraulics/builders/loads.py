"""The load cases of a numbered network as the solver's Loads, on the host."""

from typing import Any

import numpy as np

from jaxpipe.hydraulics.builders.arrays import as_column
from jaxpipe.hydraulics.builders.equipment import barred_by_case, locked_by_case, settings_by_case
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.system import Loads


def build_loads(numbering: Numbering, tolerance: float) -> Loads:
    """Make the loads of every load case, one to a column, to be solved to `tolerance` metres."""
    states = numbering.states
    demands: Any = np.stack([state.demands for state in states], axis=1)
    source_head: Any = np.stack([state.source_heads for state in states], axis=1) - numbering.datum
    tolerances: Any = np.full((1, len(states)), tolerance)
    return Loads(
        **demand_loads(numbering, demands),
        source_head=source_head,
        rise=supplied_rise(numbering, source_head),
        tolerance=tolerances,
        has_demand=(demands != 0) | np.stack([state.customers for state in states], axis=1),
        settings=settings_by_case(numbering) if numbering.equipment else None,
        locked=locked_by_case(numbering) if numbering.equipment else None,
        barred=barred_by_case(numbering) if numbering.equipment else None,
    )


def demand_loads(numbering: Numbering, demands: np.ndarray) -> dict[str, Any]:
    """Return the fields of Loads that depend on the sizes of the demands (junctions, cases)."""
    flow = _flows_through_tree(numbering, demands)
    pipes = len(numbering.pipes)
    return {
        "looped_flow": flow[: numbering.looped],
        "branched_flow": flow[numbering.looped : pipes],
        "non_pipe_flow": flow[pipes:],
        "outflow_scale": _outflow_scales(numbering, demands) if numbering.outflows else None,
    }


def _flows_through_tree(numbering: Numbering, demands: np.ndarray) -> Any:
    """Return the flows (links, cases) that meet the demands through the spanning tree alone."""
    junctions, cases = demands.shape
    if numbering.network.pressure_demand:
        demands = np.minimum(demands, 0)  # only inflows are fixed; the rest are outflows
    drawn_below = np.zeros((numbering.nodes + 1, cases))
    drawn_below[:junctions] = demands
    flow = np.zeros((len(numbering.ends), cases))
    for branch in reversed(numbering.topology.tree):
        flow[branch.link] = branch.sign * drawn_below[branch.node]
        drawn_below[branch.parent] += drawn_below[branch.node]
    return flow


def supplied_rise(numbering: Numbering, source_head: np.ndarray) -> Any:
    """Return the head (unknowns, cases) that the fixed heads supply to each loop and path."""
    topology = numbering.topology
    cases = source_head.shape[1]

    # Along a loop or a path the junctions' heads cancel, so they can be taken as zero.
    fixed_head = np.concatenate([np.zeros((numbering.nodes, cases)), source_head])
    start, end = numbering.ends.T
    of_link = fixed_head[start] - fixed_head[end]
    first_outflow = len(numbering.pipes) + len(numbering.equipment)
    floors = as_column([outflow.floor for outflow in numbering.outflows])
    of_link[first_outflow:] = numbering.datum - floors

    # The spare last row takes the links whose chain is NO_CHAIN, which is -1.
    of_chain = np.zeros((topology.chains + 1, cases))
    np.add.at(of_chain, topology.chain, topology.direction[:, None] * of_link)

    of_equation = np.zeros((len(topology.equations), cases))
    for row, sign_of_chain in enumerate(topology.equations):
        of_equation[row] = list(sign_of_chain.values()) @ of_chain[list(sign_of_chain)]
    return of_equation


def rise_per_source(numbering: Numbering) -> Any:
    """Return the sign (unknowns, sources) with which each source's head enters `supplied_rise`."""
    sources = len(numbering.network.reservoirs) + len(numbering.network.tanks)
    without_sources = supplied_rise(numbering, np.zeros((sources, 1)))
    return np.rint(supplied_rise(numbering, np.eye(sources)) - without_sources)


def _outflow_scales(numbering: Numbering, demands: np.ndarray) -> Any:
    """Return each outflow's scale (outflows, cases): its own, or its junction's full demand."""
    scales = np.zeros((len(numbering.outflows), demands.shape[1]))
    for row, outflow in enumerate(numbering.outflows):
        if outflow.scale is None:
            scales[row] = np.maximum(demands[outflow.node], 0)
        else:
            scales[row] = outflow.scale
    return scales
