"""What each option does to the solver's pumps, tanks and valves, tabulated on the host.

`kernels/equipment_lookup.py` reads these. A table that no decision needs is None.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxpipe.evaluation.prepared.variants import Row, Variants
from jaxpipe.hydraulics.builders.arrays import as_column, as_indices
from jaxpipe.hydraulics.builders.equipment import build_laws, tank_ends
from jaxpipe.hydraulics.builders.loads import rise_per_source
from jaxpipe.hydraulics.builders.modes import ModeTable
from jaxpipe.hydraulics.builders.timeline import (
    build_efficiencies,
    build_tanks,
    level_and_time_controls,
    volume_at,
)
from jaxpipe.hydraulics.equipment import Kind, TankEnds, kind_of
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.period.modes import NO_MODE, Modes
from jaxpipe.network.instant import operate, operated_by_then
from jaxpipe.network.model import Control, Pipe, Pump, Tank, Valve
from jaxpipe.problem.decisions.equipment import (
    PumpVariable,
    ScheduleVariable,
    TankVariable,
    TriggerVariable,
    ValveVariable,
    as_model,
    as_set,
    as_size,
    column_by_id,
    of_kind,
    schedule_columns,
)
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.clock import DAY

_Link = Pipe | Pump | Valve


class TankState(NamedTuple):
    """The tanks at the start of any load case. Each array is (tanks, designs)."""

    raised: Any  # m above its place in the file
    is_full: Any
    is_empty: Any
    is_omitted: Any


class TankTables(NamedTuple):
    states: Variants  # of a TankState
    rise: Any  # (unknowns, tanks) what a metre more of head supplies to each loop and path
    ends: TankEnds
    shapes: Variants | None  # of the timeline's Tanks, for a run


class ScheduleTables(NamedTuple):
    modes: Variants  # with a row for each step of the day, and within it for each pump
    row: Any  # (equipment,) as in Schedules
    step: Any  # (steps,) each one's start, in s


class Absences(NamedTuple):
    """What a design does not build. Each cause is an omission, or a parallel pump not chosen."""

    causes: Variants  # whether each holds
    equipment: Any  # (equipment, causes) which each takes away
    pipes: Any  # (pipes, causes) likewise, of the pipes that a variable pays for
    pipe_costs: Variants  # of those pipes

    def absent(self, options: Any) -> Any:
        """Mark the equipment (equipment, designs) that these options (variables, designs) lack."""
        return (self.equipment[..., None] & self.causes.chosen(options)).any(axis=1)

    def saving(self, options: Any) -> Any:
        """What the options' costs include (designs,) for pipes that are taken away."""
        is_gone = (self.pipes[..., None] & self.causes.chosen(options)).any(axis=1)
        return (is_gone * self.pipe_costs.chosen(options)).sum(axis=0)


class EquipmentTables(NamedTuple):
    modes: Modes
    closed_mode: Any  # (equipment, 1)
    first_modes: Variants | None  # of the equipment; NO_MODE where the load case decides
    laws: Variants | None  # of the equipment's Laws
    efficiencies: Variants | None  # of the solver's pumps, for a run
    tanks: TankTables | None
    control_volumes: Variants | None  # of the timeline's controls
    schedules: ScheduleTables | None
    absences: Absences | None


class CaseEquipment(NamedTuple):
    """What the tables need of the load cases. Each array is (rows, cases)."""

    mode: Any  # (equipment,) before any decision
    is_settled: Any  # (equipment,) no decision changes that mode: it is out of service, or the like
    time: Any  # (1,) s; that of an instant, and 0 for a run


def links_needing_gates(problem: Problem) -> set[str]:
    """The IDs of the links that a decision on a pump or a tank may close."""
    tanks = column_by_id(problem.variables, TankVariable)
    links = problem.solved_network.links if tanks else ()
    at_tanks = {link.id for link in links if link.start in tanks or link.end in tanks}
    return at_tanks.union(*problem.removals.values())


class EquipmentOptions:
    """A problem's pumps, tanks and valves under each of their options.

    Making it adds to `modes` all that a design may set. `kinds` are all that the equipment may be.
    """

    def __init__(self, problem: Problem, numbering: Numbering, modes: ModeTable) -> None:
        self._problem = problem
        self._variables = problem.variables
        self._numbering = numbering
        self._modes = modes
        self._links = [numbering.network.links[slot.link] for slot in numbering.equipment]
        self._tanks = {tank.id: tank for tank in numbering.network.tanks}
        self._originals = {copy: name for name, copy in problem.parallel_pumps.items()}
        self._pump_column = column_by_id(problem.variables, PumpVariable)
        self._tank_column = column_by_id(problem.variables, TankVariable)
        self._trigger_column = column_by_id(problem.variables, TriggerVariable)
        self._valve_column = column_by_id(problem.variables, ValveVariable)

        rows = [self._link_row(link) for link in self._links]
        self.kinds: tuple[Kind, ...] = tuple(
            sorted({kind_of(link) for row in rows for link in row.variants})
        )
        has_models = any(
            len(row.variants) > 1 or row.variants[0] != link
            for row, link in zip(rows, self._links, strict=True)
        )
        closed_mode = modes.closed()
        first_modes = self._first_modes()
        schedules = self._schedules()
        self.tables = EquipmentTables(
            modes=modes.arrays(),
            closed_mode=closed_mode,
            first_modes=first_modes,
            laws=Variants.of(rows, partial(build_laws, numbering)) if has_models else None,
            efficiencies=self._efficiencies() if has_models else None,
            tanks=self._tank_tables(),
            control_volumes=self._control_volumes(),
            schedules=schedules,
            absences=self._absences(),
        )

    def by_case(self) -> CaseEquipment:
        """The arrays of the problem's load cases."""
        states = self._numbering.states
        network = self._numbering.network
        controlled = {
            time: operated_by_then(network, time) & set(self._valve_column)
            for time in {state.time for state in states}
        }
        settled = [state.out_of_service | controlled[state.time] for state in states]
        return CaseEquipment(
            mode=np.array([self._modes.of_state(state) for state in states], np.int32).T,
            is_settled=np.array([[link.id in ids for ids in settled] for link in self._links]),
            time=np.array([[state.time % DAY for state in states]], np.int32),
        )

    def _decided_as(self, name: str) -> str:
        """The ID that decisions know a link by: for a parallel pump, that of the one beside it."""
        return self._originals.get(name, name)

    def _link_row(self, link: _Link) -> Row:
        """A piece of equipment with the curve that each option gives it."""
        column = self._pump_column.get(self._decided_as(link.id))
        if column is None or not isinstance(link, Pump):
            return Row.fixed(link)
        variable = of_kind(self._variables, PumpVariable)[column]
        action = "duplicate" if link.id in self._originals else "size"
        pumps = [
            as_model(link, model) if model and option.action == action else link
            for option, model in zip(variable.options, variable.models, strict=True)
        ]
        return Row.by_option(pumps, column)

    def _tank_row(self, tank: Tank) -> Row:
        column = self._tank_column.get(tank.id)
        if column is None:
            return Row.fixed(tank)
        sizes = of_kind(self._variables, TankVariable)[column].sizes
        return Row.by_option([as_size(tank, size) for size in sizes], column)

    def _efficiencies(self) -> Variants | None:
        if not self._problem.runs_over_time:
            return None
        rows = [self._link_row(pump) for pump in self._numbering.pumps]
        return Variants.of(rows, partial(build_efficiencies, self._numbering.network))

    def _first_modes(self) -> Variants | None:
        """The modes in which set valves and triggered pumps begin."""
        if not (self._valve_column or self._trigger_column):
            return None
        rows = []
        for place, link in enumerate(self._links):
            links, column = self._as_it_begins(link)
            modes = [self._modes.of_link(place, one) for one in links]
            rows.append(Row.by_option(modes or [NO_MODE], column))
        return Variants.of(rows, partial(as_column, dtype=np.int32))

    def _as_it_begins(self, link: _Link) -> tuple[list[_Link], int]:
        """A link at the start, under each option of the variable in a column; or else nothing."""
        if (column := self._valve_column.get(link.id)) is not None:
            variable = of_kind(self._variables, ValveVariable)[column]
            (valve,) = (one for one in self._problem.network.valves if one.id == link.id)
            return [as_set(valve, setting) for setting in variable.settings], column
        if (column := self._trigger_column.get(self._decided_as(link.id))) is not None:
            triggered = of_kind(self._variables, TriggerVariable)[column]
            level = self._tanks[triggered.tank].level
            stops = [level >= trigger.off for trigger in triggered.triggers]
            return [operate(link, "closed" if is_off else "open") for is_off in stops], column
        return [], 0

    def _tank_tables(self) -> TankTables | None:
        if not self._tank_column:
            return None
        numbering = self._numbering
        rows = [self._tank_row(tank) for tank in self._tanks.values()]
        with_actions = []
        for name, row in zip(self._tanks, rows, strict=True):
            column = self._tank_column.get(name)
            options = () if column is None else self._variables[column].options
            omits = [option.action == "omit" for option in options] or [False]
            with_actions.append(row._replace(variants=list(zip(row.variants, omits, strict=True))))

        def shapes(tanks: list[Tank]) -> Any:
            no_ends: Any = None  # they have a row for each piece of equipment
            return replace(build_tanks(numbering, tanks), ends=no_ends)

        return TankTables(
            states=Variants.of(with_actions, self._tank_states),
            rise=rise_per_source(numbering)[:, len(numbering.network.reservoirs) :],
            ends=tank_ends(numbering),
            shapes=Variants.of(rows, shapes) if self._problem.runs_over_time else None,
        )

    def _tank_states(self, variants: list[tuple[Tank, bool]]) -> TankState:
        tanks = [tank for tank, _ in variants]
        return TankState(
            raised=as_column([tank.elevation - self._tanks[tank.id].elevation for tank in tanks]),
            is_full=as_column([t.level >= t.max_level and not t.overflows for t in tanks], bool),
            is_empty=as_column([tank.level <= tank.min_level for tank in tanks], bool),
            is_omitted=as_column([is_omitted for _, is_omitted in variants], bool),
        )

    def _control_volumes(self) -> Variants | None:
        controls = level_and_time_controls(self._numbering)
        is_decided = self._tank_column or self._trigger_column
        if not (controls and is_decided and self._problem.runs_over_time):
            return None

        def volumes(pairs: list[tuple[Tank | None, float]]) -> Any:
            return as_column([volume_at(tank, level) if tank else 0.0 for tank, level in pairs])

        rows = []
        for control in controls:
            tank = self._tanks.get(str(control.node))
            tanks = self._tank_row(tank) if tank else Row.fixed(None)
            rows.append(tanks.with_each(self._level_row(control)))
        return Variants.of(rows, volumes)

    def _level_row(self, control: Control) -> Row:
        column = self._trigger_column.get(self._decided_as(control.link))
        if column is None:
            return Row.fixed(control.threshold)
        triggers = of_kind(self._variables, TriggerVariable)[column].triggers
        levels = [one.on if control.when == "below" else one.off for one in triggers]
        return Row.by_option(levels, column)

    def _schedules(self) -> ScheduleTables | None:
        columns = schedule_columns(self._variables)
        variables = of_kind(self._variables, ScheduleVariable)
        pumps = [pump for pump in self._numbering.pumps if self._decided_as(pump.id) in columns]
        if not pumps:
            return None
        starts = range(0, DAY, math.gcd(*(variable.step for variable in variables.values())))
        rows = []
        for start in starts:
            for pump in pumps:
                own = columns[self._decided_as(pump.id)]
                column = own[start // variables[own[0]].step % len(own)]
                modes = [self._modes.after(pump.id, speed) for speed in variables[column].speeds]
                rows.append(Row.by_option(modes, column))
        row_of = {pump.id: row for row, pump in enumerate(pumps)}
        return ScheduleTables(
            modes=Variants.of(rows, partial(as_column, dtype=np.int32)),
            row=as_indices([row_of.get(link.id, len(pumps)) for link in self._links]),
            step=as_indices(starts),
        )

    def _absences(self) -> Absences | None:
        problem = self._problem
        causes: list[tuple[Row, frozenset[str]]] = []
        for column, links in problem.removals.items():
            omits = [option.action == "omit" for option in self._variables[column].options]
            causes.append((Row.by_option(omits, column), links))
        for name, copy in problem.parallel_pumps.items():
            column = self._pump_column[name]
            lacks = [option.action != "duplicate" for option in self._variables[column].options]
            causes.append((Row.by_option(lacks, column), frozenset([copy])))
        if not causes:
            return None

        def incidence(names: list[str]) -> np.ndarray:
            marks = [[name in links for _, links in causes] for name in names]
            return np.array(marks, bool).reshape(len(names), len(causes))

        costs = problem.costs_of_removable_pipes
        return Absences(
            causes=Variants.of([row for row, _ in causes], partial(as_column, dtype=bool)),
            equipment=incidence([link.id for link in self._links]),
            pipes=incidence(list(costs)),
            pipe_costs=Variants.of([Row.by_option(own, n) for n, own in costs.values()], as_column),
        )
