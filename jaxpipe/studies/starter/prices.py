"""An example price list that suits a network."""

import math

import numpy as np

from jaxpipe.network.instant import instant
from jaxpipe.network.model import Network
from jaxpipe.problem.parts import Size

# Standard diameters, for a network in metric or in US units.
_MILLIMETRES = (
    50, 80, 100, 150, 200, 250, 300, 400, 500, 600, 800, 1000, 1200, 1500, 2000, 3000, 4000, 5200
)  # fmt: skip
_INCHES = (2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 30, 36, 48, 60, 84, 120, 156, 204)
_FEWEST_SIZES = 8
_DIAMETER_TOLERANCE = 1e-9  # relative; a change of units must not make a pipe the next size up
# The share of a file's pipes that the sizes cover. Its very largest are often stand-ins for a
# tank's or a pump's connection.
_PIPES_COVERED = 0.99

_LEAST_MAIN = 0.11  # m; sizes under about this are left out where the file hardly uses them
_HARDLY_USED = 0.1  # of the pipes
_NOMINAL = 1.1  # a bore may be this many times its nominal size, or that over this

NEW_PIPE_ROUGHNESS = {"H-W": 130, "D-W": 1e-4, "C-M": 0.011}  # by head loss formula, in SI


def example_sizes(network: Network) -> list[Size]:
    """Standard sizes, up to one that covers the file's pipes and carries its demand at 1 m/s."""
    units = network.units
    diameters = np.array(_MILLIMETRES if units.metric else _INCHES) * units.diameter

    covers_pipes = np.quantile([pipe.diameter for pipe in network.pipes], _PIPES_COVERED)
    total_demand = abs(instant(network).demands).sum()
    carries_demand = math.sqrt(4 * total_demand / math.pi)  # at 1 m/s, the area equals the flow
    needed = max(covers_pipes, carries_demand)
    largest = int(np.searchsorted(diameters, needed * (1 - _DIAMETER_TOLERANCE)))
    count = max(_FEWEST_SIZES, largest + 1)

    roughness = NEW_PIPE_ROUGHNESS[network.headloss]
    return [
        Size(diameter=diameter, cost=_example_cost(diameter), roughness=roughness)
        for diameter in diameters[:count].tolist()
    ]


def _example_cost(diameter: float) -> float:
    """A made-up price per metre of pipe, for a diameter in metres."""
    return 20 + 700 * diameter**1.5


def without_unused_small_sizes(network: Network, sizes: list[Size]) -> list[Size]:
    """The sizes from the smallest that the network is commonly built of.

    With no fire to fight, most pipes would do at the smallest size on offer, whatever that is. A
    utility lays none so small that it does not use them already.
    """
    common = np.quantile([pipe.diameter for pipe in network.pipes], _HARDLY_USED, method="lower")
    smallest = min(common * _NOMINAL, _LEAST_MAIN)
    too_small = sum(size.diameter <= smallest for size in sizes) - 1
    return sizes[max(too_small, 0) :]
