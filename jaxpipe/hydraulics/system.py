"""What the solver takes and gives.

Arrays are (rows, lanes), or (rows, 1) where all lanes share them.

Links come in this order: looped pipes, branched pipes, equipment, outflows. A branched pipe is in
no loop, so the demands alone fix its flow. Equipment and outflows together are the non-pipes.

Heads come in this order: junctions, the gates' nodes, sources. They are measured from a datum,
because float32 would lose a tenth of a millimetre to the altitude alone.
"""

from enum import IntEnum
from typing import NamedTuple

from jax import Array

from jaxpipe.hydraulics.chains import ChainMembers
from jaxpipe.hydraulics.equipment import Barred, Equipment, Settings
from jaxpipe.hydraulics.heads import Tree
from jaxpipe.hydraulics.outflows import Outflows
from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.sparse.linear import LinearSystem
from jaxpipe.hydraulics.sparse.tables import Backend
from jaxpipe.hydraulics.supply import Supply
from jaxpipe.network.model import HeadLoss

RUNNING = -1  # in place of a Status, for a lane whose solve has not ended


class Status(IntEnum):
    """How the solve of one design under one load case ended."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    NOT_FINITE = 2
    CUT_OFF = 3  # closed links leave a demand without a source
    INVALID_DESIGN = 4  # an option number out of range, or a diameter that is not positive
    STEP_LIMIT = 5  # a run over time would take too many steps, and has no verdict


@pytree
class System:
    """A network's frozen topology: designs and load cases change numbers, never shapes.

    A part that the network lacks is None, and none of its code is compiled.
    """

    linear: LinearSystem
    tree: Tree
    looped_pipes: ChainMembers
    start_scale: Array  # (looped pipes, 1) for `pipes.start_secant`
    non_pipes: ChainMembers | None
    equipment: Equipment | None
    outflows: Outflows | None
    supply: Supply | None
    backend: Backend = static()
    formula: HeadLoss = static()
    junctions: int = static()
    exact: bool = static()  # if not, powers are float32 whatever the rest is
    # () A tile ends once only so many lanes are unfinished. Those keep the status RUNNING.
    stragglers: Array | None = None

    @property
    def equipment_count(self) -> int:
        """The number of gates, pumps and valves, which come first among the non-pipes."""
        return len(self.equipment.kind) if self.equipment else 0


class Loads(NamedTuple):
    """The load case of each lane: its demands, as flows, its sources' heads and its settings."""

    looped_flow: Array  # (looped pipes, lanes) to start from: any flows that meet the demands
    branched_flow: Array  # (branched pipes, lanes)
    non_pipe_flow: Array  # (non-pipes, lanes) to start from
    source_head: Array  # (sources, lanes)
    rise: Array  # (unknowns, lanes) the head that the fixed heads supply to each loop and path
    tolerance: Array  # (1, lanes) m, of the worst loop's imbalance
    has_demand: Array  # (junctions, lanes) or an inflow, or another need of a source
    settings: Settings | None  # (equipment, lanes)
    locked: Array | None  # (equipment, lanes) out of service, whatever a control says
    barred: Barred | None  # (equipment, lanes)
    outflow_scale: Array | None  # (outflows, lanes)


class Switches(NamedTuple):
    """The state of the equipment, apart from its flows. Each is (equipment, lanes)."""

    status: Array  # a LinkStatus
    control: Array  # the number of the pressure control that last acted, or NO_CONTROL
    throttle: Array  # m; the loss with which a PRV or PSV holds its head


class NonPipes(NamedTuple):
    """The equipment and outflows, linearised. Each array is (non-pipes, lanes)."""

    flow: Array
    anchor: Array  # the flow at which the law is linearised; near a root it equals `flow`
    loss: Array  # at `flow`, by the linearised law
    slope: Array
    switches: Switches | None


class Solution(NamedTuple):
    """A solved tile. Trust a lane, and its gradient, only where its status is CONVERGED."""

    head: Array  # (junctions, lanes) m above the datum
    flow: Array  # (looped pipes, lanes) m3/s
    loss: Array  # (looped pipes, lanes) m
    non_pipes: NonPipes | None
    status: Array  # (lanes,) a Status, or RUNNING for a straggler
    iterations: Array  # (lanes,)
