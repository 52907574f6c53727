"""What the solver takes and gives. Arrays are (rows, lanes), or (rows, 1) where all lanes share them.

Links are ordered: pipes that move (those in a loop), pipes of fixed flow, devices, outflows. The last
two are the fittings. Heads are ordered junctions, gates' nodes, sources, and measured from a datum,
because float32 would lose a tenth of a millimetre to the altitude alone.
"""

from enum import IntEnum
from typing import NamedTuple

from jax import Array

from jaxpipe.hydraulics.equipment import Equipment, Settings
from jaxpipe.hydraulics.linear import LinearSystem
from jaxpipe.hydraulics.outflows import Outflows
from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.supply import Supply
from jaxpipe.hydraulics.tables import Backend, Table
from jaxpipe.network.model import HeadLoss

RUNNING = -1


class Status(IntEnum):
    """How the solve of one design under one load case ended."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    NOT_FINITE = 2
    CUT_OFF = 3  # closed links leave a demand without a source
    INVALID_DESIGN = 4  # an option number out of range, or a diameter that is not positive


@pytree
class Members:
    """How some links lie in the chains."""

    chain: Array  # (links,)
    direction: Array  # (links, 1) +1, -1, or 0 for a link in no chain
    leader: Array | None  # (chains,) the first link in each; None if link k leads chain k
    leader_sign: Array  # (chains, 1) 0 for a chain with none of these links
    followers: Table  # chain <- each of its other links


@pytree
class Tree:
    down: Table  # head <- (the parent's head, the link's loss)
    up: Table  # parent <- child
    node: Array  # (pipes + devices,) the node below each link
    sign: Array  # (pipes + devices, 1) +1 if the link points down, 0 for a chord
    nodes: int = static()  # without the sources


@pytree
class System:
    """A network's frozen topology: designs and load cases change numbers, never shapes."""

    linear: LinearSystem
    tree: Tree
    looped_pipes: Members
    start_scale: Array  # (moving pipes, 1)
    non_pipes: Members | None
    equipment: Equipment | None
    outflows: Outflows | None
    supply: Supply | None
    backend: Backend = static()
    formula: HeadLoss = static()
    junctions: int = static()
    exact: bool = static()  # if not, powers are float32 whatever the rest is
    stragglers: Array | None = (
        None  # () a tile ends once only so many lanes are left, with the status RUNNING
    )


class Loads(NamedTuple):
    """A load case."""

    looped_flow: Array  # (moving pipes, lanes) to start from: any flows that meet the demands
    branched_flow: Array  # (fixed pipes, lanes)
    non_pipe_flow: Array  # (devices + outflows, lanes) to start from
    source_head: Array  # (sources, lanes)
    rise: Array  # (unknowns, lanes) what the fixed heads supply to each loop and path
    tolerance: Array  # (1, lanes) m, of the worst loop's imbalance
    has_demand: Array  # (junctions, lanes)
    settings: Settings | None  # (devices, lanes)
    locked: Array | None  # (devices, lanes) out of service, whatever a control says
    outflow_scale: Array | None  # (outflows, lanes)


class Switches(NamedTuple):
    """Each is (devices, lanes)."""

    status: Array
    control: Array  # the pressure control that last acted
    throttle: Array  # m; the loss with which a PRV or PSV holds its head


class NonPipes(NamedTuple):
    """Each array is (devices + outflows, lanes)."""

    flow: Array
    anchor: Array  # the flow at which the law is linearised; it differs from `flow` only far from a root
    loss: Array
    slope: Array
    switches: Switches | None


class Solution(NamedTuple):
    """Trust a lane, and its gradient, only where its status is CONVERGED."""

    head: Array  # (junctions, lanes)
    flow: Array  # (moving pipes, lanes)
    loss: Array  # (moving pipes, lanes)
    non_pipes: NonPipes | None
    status: Array  # (lanes,)
    iterations: Array  # (lanes,)
