"""A network's rules turned into the solver's arrays, on the host."""

from typing import Any, NamedTuple

import numpy as np

from jaxpipe.hydraulics.builders.arrays import as_column, as_indices
from jaxpipe.hydraulics.builders.modes import ModeTable
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.period.rules import (
    STATUS_READINGS,
    Actions,
    Premises,
    Readings,
    Rules,
    Verb,
)
from jaxpipe.hydraulics.sparse.tables import Backend, Table, pack
from jaxpipe.network.inp_links import setting_unit
from jaxpipe.network.model import Junction, Pipe, Premise, Reservoir, RuleAction, Valve
from jaxpipe.network.over_time import premises, rule_step
from jaxpipe.network.units import Units

_SETTING_TOLERANCE = 0.001  # in feet, cubic feet per second, or as a plain number
_EPANET_UNITS = Units(flow_name="CFS", pressure_name="ft")


class _Action(NamedTuple):
    """One row of `Actions`, as plain numbers."""

    rule: int
    if_true: bool
    link: int
    verb: Verb
    mode: int
    tolerance: float


def build_rules(numbering: Numbering, modes: ModeTable, backend: Backend) -> Rules | None:
    """Make the arrays of the rules, or return None if none acts on a link that the solver has."""
    network = numbering.network
    actions = _ranked_actions(numbering, modes)
    if not actions:
        return None

    every_premise = premises(network)
    named = {network.node_index[one.id] for one in every_premise if one.subject == "node"}
    junctions = sorted(node for node in named if node < len(network.junctions))
    rows = _ReadingRows(numbering, junctions)
    places = [rows.place_of(premise) for premise in every_premise]
    ranges = [_range(one, place.offset) for one, place in zip(every_premise, places, strict=True)]

    conditions = [condition for rule in network.rules for condition in rule.conditions]
    conditions_per_rule = [len(rule.conditions) for rule in network.rules]
    is_a_moment = [_is_of_time(one) and one.relation in ("=", "<>") for one in every_premise]
    step: Any = np.array(rule_step(network), np.int32)
    start_clocktime: Any = np.array(network.start_clocktime, np.int32)
    return Rules(
        premises=Premises(
            row=as_indices([place.row for place in places]),
            low=as_column([low for low, _ in ranges]),
            high=as_column([high for _, high in ranges]),
            is_negated=as_column([one.relation == "<>" for one in every_premise], bool),
            is_a_moment=as_column(is_a_moment, bool),
            is_daily=as_column([one.reading == "clocktime" for one in every_premise], bool),
            condition=_owners([len(condition) for condition in conditions]),
        ),
        rule_of_condition=_owners(conditions_per_rule),
        actions=_action_arrays(actions),
        junctions=as_indices(junctions),
        outflows_at=_outflows_at(numbering, junctions, backend),
        step=step,
        start_clocktime=start_clocktime,
        count=len(network.rules),
        read_time_or_tanks=any(place.row >= rows.first.tank_head for place in places),
    )


def _owners(counts: list[int]) -> Any:
    """Return, for items that come in groups of these sizes, the number of each one's group."""
    return as_indices(np.repeat(np.arange(len(counts)), counts))


def _is_of_time(premise: Premise) -> bool:
    return premise.reading in ("time", "clocktime")


class _Place(NamedTuple):
    """Where a premise finds its reading."""

    row: int
    offset: float = 0.0  # the reading, less what the premise compares


class _ReadingRows:
    """Finds the rows in the table of readings. `first` has the first row of each block."""

    def __init__(self, numbering: Numbering, junctions: list[int]) -> None:
        network = numbering.network
        equipment = len(numbering.equipment)
        tanks = len(network.tanks)
        sizes = Readings(
            zero=1,
            junction_head=len(junctions),
            junction_demand=len(junctions),
            reservoir_head=len(network.reservoirs),
            source_inflow=len(network.reservoirs) + tanks,
            flow=equipment,
            setting=equipment,
            status=equipment,
            total_demand=1,
            tank_head=tanks,
            filltime=tanks,
            draintime=tanks,
            time=1,
            clocktime=1,
        )
        self.first = Readings(*(np.cumsum(sizes) - sizes).tolist())
        self._numbering = numbering
        self._junction_place = {node: place for place, node in enumerate(junctions)}

    def place_of(self, premise: Premise) -> _Place:
        if premise.subject == "node":
            return self._of_node(premise)
        if premise.subject == "system":
            block = "total_demand" if premise.reading == "demand" else premise.reading
            return _Place(getattr(self.first, block))
        place = self._numbering.equipment_place.get(premise.id)
        if place is None:
            return _Place(self.first.zero)
        return _Place(getattr(self.first, premise.reading) + place)

    def _of_node(self, premise: Premise) -> _Place:
        network = self._numbering.network
        index = network.node_index[premise.id]
        node = network.nodes[index]
        source = index - len(network.junctions)
        tank = source - len(network.reservoirs)
        if premise.reading in ("filltime", "draintime"):
            if isinstance(node, Reservoir):
                return _Place(self.first.zero, offset=np.nan)  # it is never in range
            return _Place(getattr(self.first, premise.reading) + tank)

        if isinstance(node, Junction):
            head_row = self.first.junction_head + self._junction_place[index]
            demand_row = self.first.junction_demand + self._junction_place[index]
        else:
            is_reservoir = isinstance(node, Reservoir)
            head_row = (
                self.first.reservoir_head + source if is_reservoir else self.first.tank_head + tank
            )
            demand_row = self.first.source_inflow + source
        if premise.reading == "demand":
            return _Place(demand_row)
        ground = node.head if isinstance(node, Reservoir) else node.elevation
        measured_from = 0.0 if premise.reading == "head" else ground
        return _Place(head_row, offset=measured_from - self._numbering.datum)


def _range(premise: Premise, offset: float) -> tuple[float, float]:
    """Return the lowest and the highest reading at which a premise holds, or for <> does not.

    EPANET gives the tolerance to the strict comparisons, and takes it from the others. Times have
    none, and are whole seconds.
    """
    if isinstance(premise.value, str):
        return STATUS_READINGS[premise.value], STATUS_READINGS[premise.value]
    value = premise.value + offset
    strict = -1 if _is_of_time(premise) else premise.tolerance
    loose = -premise.tolerance
    by_relation = {
        "<": (-np.inf, value + strict),
        "<=": (-np.inf, value + loose),
        ">": (value - strict, np.inf),
        ">=": (value - loose, np.inf),
    }
    return by_relation.get(premise.relation, (value - premise.tolerance, value + premise.tolerance))


def _ranked_actions(numbering: Numbering, modes: ModeTable) -> list[_Action]:
    """List the actions so that the last outranks the rest: by priority, and then first in file."""
    rules = numbering.network.rules
    actions = [
        _action(numbering, modes, step, rule=number, if_true=if_true)
        for number, rule in enumerate(rules)
        for if_true, steps in ((True, rule.if_true), (False, rule.if_false))
        for step in steps
        if step.link in numbering.equipment_place
    ]
    actions.reverse()  # the sort keeps the order of ties
    return sorted(actions, key=lambda action: rules[action.rule].priority)


def _action(
    numbering: Numbering, modes: ModeTable, step: RuleAction, *, rule: int, if_true: bool
) -> _Action:
    network = numbering.network
    link = network.links[network.link_index[step.link]]
    if step.action is None:
        verb = Verb.NOTHING
    elif isinstance(step.action, str) or isinstance(link, Pipe):
        verb = Verb.CLOSE if step.action in ("closed", 0) else Verb.OPEN
    else:
        verb = Verb.SET
    unit = setting_unit(link.kind, _EPANET_UNITS) if isinstance(link, Valve) else 1.0
    return _Action(
        rule=rule,
        if_true=if_true,
        link=numbering.equipment_place[step.link],
        verb=verb,
        mode=0 if step.action is None else modes.after(step.link, step.action),
        tolerance=_SETTING_TOLERANCE * unit,
    )


def _action_arrays(actions: list[_Action]) -> Actions:
    if_true: Any = np.array([action.if_true for action in actions], bool)
    tolerance: Any = np.array([action.tolerance for action in actions], float)
    return Actions(
        rule=as_indices([action.rule for action in actions]),
        if_true=if_true,
        link=as_indices([action.link for action in actions]),
        verb=as_indices([action.verb for action in actions]),
        mode=as_indices([action.mode for action in actions]),
        tolerance=tolerance,
    )


def _outflows_at(numbering: Numbering, junctions: list[int], backend: Backend) -> Table:
    """Make the table that sums the outflows at each of these junctions."""
    nodes = np.array([outflow.node for outflow in numbering.outflows], int)
    at_one = np.flatnonzero(np.isin(nodes, junctions))
    target = np.searchsorted(junctions, nodes[at_one])
    return pack(backend, target=target, reads=len(numbering.equipment) + at_one, weight=1.0)
