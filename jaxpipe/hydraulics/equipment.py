"""Equipment, which is pumps, valves and the gates on pipes: its kinds, statuses and arrays.

A gate is a link of no loss in series with a pipe that may close during the solve: one with a check
valve, at a full or empty tank, or under a pressure control. Pipes themselves then never switch.
Over time, any pipe at a tank has one, and so has any that a control or a rule names.
"""

from dataclasses import replace
from enum import IntEnum
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.sparse.tables import Table
from jaxpipe.network.model import Pipe, Pump, Valve
from jaxpipe.network.pump_curves import is_power_law


class Kind(IntEnum):
    """What a piece of equipment is, which decides its loss law and its rules of status."""

    GATE = 0  # on a pipe that a tank or a pressure control may close
    CHECK = 1  # a gate on a pipe with a check valve
    LAW_PUMP = 2  # its lift is a power law, fitted to one point or three
    CURVE_PUMP = 3  # its lift runs straight between the points of its curve
    POWER_PUMP = 4  # of constant power
    PRV = 5  # pressure reducing valve
    PSV = 6  # pressure sustaining valve
    PBV = 7  # pressure breaker valve
    FCV = 8  # flow control valve
    TCV = 9  # throttle control valve
    GPV = 10  # general purpose valve
    PCV = 11  # positional control valve


PUMPS = (Kind.LAW_PUMP, Kind.CURVE_PUMP, Kind.POWER_PUMP)


class LinkStatus(IntEnum):
    """The status of a piece of equipment. The statuses up to SHUT pass no flow."""

    CLOSED = 0
    STARVED = 1  # a PSV that was STUCK below its setting, and tries whether closing helps
    STALLED = 2  # a pump of constant power that an earlier solve of a run left against closed links
    SHUT = 3  # only while a pump cannot lift, or a tank is full or empty
    OPEN = 4
    ACTIVE = 5  # a valve that is working to its setting
    STUCK = 6  # open, because no loss in it would move the head that it is to hold
    OVERDRAWN = 7  # a PSV that is open below its setting, since nothing else feeds its demands


class Settings(NamedTuple):
    """What a load case or a control may change. Each is (equipment, lanes) in a solve.

    An open link follows its curve if it has one. Otherwise its loss is
    `offset + resistance * flow ** exponent`, and a pump's lift is a negative loss.
    """

    status: Any  # the LinkStatus to start from
    regulates: Any  # whether a valve's setting applies
    target: Any  # the head, flow or loss that a valve holds; for a pump, the greatest lift
    offset: Any  # m
    resistance: Any
    speed: Any  # relative to that of a pump's curve; 1 for anything else


class Barred(NamedTuple):
    """The directions in which links may not flow, because of a full or an empty tank."""

    forward: Any
    reverse: Any


class TankEnds(NamedTuple):
    """The number of the tank at each end of some links (links,); past the last if there is none."""

    start: Any
    end: Any

    def barred(self, *, is_full: Any, is_empty: Any) -> Barred:
        """What is barred (links, lanes). The tanks' marks end with a false row, for no tank."""
        return Barred(
            forward=is_empty[self.start] | is_full[self.end],
            reverse=is_empty[self.end] | is_full[self.start],
        )


@pytree
class PressureControls:
    """Controls on a junction's pressure, in the order in which they act. Each is (controls, 1)."""

    node: Array  # the junction that it watches
    head: Array  # m above the datum
    side: Array  # +1 fires at or above `head`, -1 at or below
    link: Array  # what it acts on, by its place among the equipment
    settings: Settings  # what it gives that link


@pytree
class Curves:
    """Loss against flow at full speed, in straight segments. Links with no curve have zeros."""

    breaks: Array  # (segments - 1, equipment, 1) flows at which it bends; infinite past the last
    intercept: Array  # (segments, equipment, 1) m
    gradient: Array  # (segments, equipment, 1) s/m2


class Laws(NamedTuple):
    """The fields of `Equipment` that depend on which model a pump is."""

    kind: Any
    exponent: Any
    start_flow: Any
    curves: Curves
    at_full_speed: Settings


@pytree
class Equipment:
    """What never changes about the equipment. Arrays are (equipment, 1) unless they say otherwise.

    The holders are the PRVs and PSVs, each of which can hold the head at one node.
    """

    kind: Array
    exponent: Array  # of the flow, in the loss
    start_flow: Array  # m3/s; an ordinary flow at full speed, from which Newton starts
    curves: Curves
    start_node: Array  # (equipment,) for a gate, that of its whole pipe
    end_node: Array  # (equipment,)
    holders: Array  # (holders,) their places among the equipment
    holder_number: Array  # (equipment,) its place among the holders; past the last if it is none
    # The part of the tree that leads to the heads that statuses depend on. Its nodes have rows of
    # their own, which `start_node`, `end_node` and the controls give. The sources follow them.
    down_to_heads: Table
    pipes_on_the_way: Array  # (pipes,) the looped pipes that this table reads, in its order
    branches_on_the_way: Array  # (pipes,) likewise, by their places among the branched pipes
    controls: PressureControls | None
    nodes_on_the_way: int = static()
    kinds: tuple[Kind, ...] = static()  # those that it has; no code is compiled for the others
    head_tolerance: float = static()  # m; EPANET's, for a change of status
    flow_tolerance: float = static()  # m3/s; likewise
    # (equipment, lanes) Where each lane has its own pumps, other Settings give only their speeds.
    at_full_speed: Settings | None = None

    def with_laws(self, laws: Laws) -> "Equipment":
        """The same with other laws, which must be of its `kinds`."""
        return replace(self, **laws._asdict())


def kind_of(link: Pipe | Pump | Valve) -> Kind:
    """Return the kind of a pump or a valve, or of a pipe's gate."""
    if isinstance(link, Pipe):
        return Kind.CHECK if link.check_valve else Kind.GATE
    if isinstance(link, Valve):
        return Kind[link.kind]
    if not link.curve:
        return Kind.POWER_PUMP
    return Kind.LAW_PUMP if is_power_law(link.curve) else Kind.CURVE_PUMP


def held_node(link: Pipe | Pump | Valve) -> str | None:
    """Return the ID of the node whose head a PRV or a PSV holds, and None for any other link."""
    return link.held_node if isinstance(link, Valve) else None


def is_kind(equipment: Equipment, *kinds: Kind) -> Array:
    """Mark the equipment (equipment, 1) that is of any of these kinds."""
    marks = [equipment.kind == int(kind) for kind in kinds if kind in equipment.kinds]
    return reduce(jnp.logical_or, marks) if marks else jnp.zeros(equipment.kind.shape, bool)


def has_kind(equipment: Equipment, *kinds: Kind) -> bool:
    """Tell whether any of the equipment is of any of these kinds."""
    return any(kind in equipment.kinds for kind in kinds)
