"""How far EPANET's own round-off may lower a head, so that a design can keep that much in hand.

EPANET gives a pipe without flow a conductance of about 10^7 cfs per foot. The last bit of a head
then drives a flow through it, which the rest of the network must carry as if it were a demand. That
matters only where such dead ends are many and the true demand is small.
"""

from collections import defaultdict

import numpy as np

from jaxpipe.hydraulics.pipes import FLOW_EXPONENT
from jaxpipe.network.model import Network
from jaxpipe.network.units import CFS, FOOT
from jaxpipe.problem.decisions.equipment import ValveVariable, as_set, of_kind
from jaxpipe.problem.periods import highest_demands
from jaxpipe.problem.problem import Problem

_LEAST_SLOPE = 1e-7  # ft per cfs; EPANET's RQTOL
_BITS_PER_PIPE = 0.5  # twice the most that was seen on average
_NEGLIGIBLE = 2e-4  # m
_MOST = 0.01  # m


def round_off_allowance(problem: Problem) -> float:
    """The metres by which every minimum pressure and head must be exceeded; as a rule, 0."""
    network = problem.network
    if network.headloss == "D-W":  # its slope does not vanish with the flow
        return 0.0
    elevation = np.array([junction.elevation for junction in network.junctions])
    first = problem.load_cases[0]
    floor = np.maximum(elevation + first.limits["min_pressure"], first.limits["min_head"])
    demands = highest_demands(network, first.period) if first.period else first.state.demands
    total = np.maximum(demands, 0).sum()
    if not (total and np.isfinite(floor).any()):
        return 0.0

    exponent = FLOW_EXPONENT[network.headloss]
    floors = floor[np.isfinite(floor)]
    top = max(first.state.source_heads.max(), floors.max())
    flow_per_bit = np.spacing(abs(top) / FOOT) * exponent / _LEAST_SLOPE * CFS
    false_demand = _BITS_PER_PIPE * flow_per_bit * _dead_end_pipes(network, demands != 0)
    allowance = min(float(exponent * (top - np.median(floors)) * false_demand / total), _MOST)
    if allowance < _NEGLIGIBLE or _is_held_at_a_limit(problem, floor - elevation):
        return 0.0
    return allowance


def _dead_end_pipes(network: Network, has_demand: np.ndarray) -> int:
    """How many links lead only to junctions that draw nothing."""
    pairs = zip(network.junctions, has_demand, strict=True)
    dry = {junction.id for junction, draws in pairs if not (draws or junction.emitter)}
    neighbours = defaultdict(list)
    for link in network.links:
        neighbours[link.start].append(link.end)
        neighbours[link.end].append(link.start)

    count = 0
    for node in dry:
        # Take the link off a dry end, and go on to the junction that it hung from.
        while node in dry and len(neighbours[node]) == 1:
            inner = neighbours[node].pop()
            neighbours[inner].remove(node)
            node = inner
            count += 1
    return count


def _is_held_at_a_limit(problem: Problem, least_pressure: np.ndarray) -> bool:
    """Whether a valve may hold a junction at its very minimum, and so leave none to spare."""
    network = problem.network
    valves = list(network.valves)
    for variable in of_kind(problem.variables, ValveVariable).values():
        decided = [valve for valve in network.valves if valve.id in variable.ids]
        valves += [as_set(valve, setting) for valve in decided for setting in variable.settings]
    return any(
        abs(valve.setting - least_pressure[network.node_index[valve.held_node]]) <= _MOST
        for valve in valves
        if valve.held_node and valve.setting is not None
    )
