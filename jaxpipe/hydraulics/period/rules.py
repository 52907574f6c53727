"""Rules, which are checked several times within a step and end it as soon as one acts.

Every premise compares one row of a table of readings with a range. Between two solves only the
tanks and the clock move, and all the other readings are those of the last solve.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.hydraulics.period.modes import NO_SETTING, Modes, Operation, operate, pick
from jaxpipe.hydraulics.period.tanks import LEAST_INFLOW, TRUE_FLOW, Tanks, fill, level_of
from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.sparse.tables import Table, multiply, take
from jaxpipe.hydraulics.status import ACTIVE, NO_CONTROL, SHUT, last_to_fire
from jaxpipe.hydraulics.system import Loads, Solution
from jaxpipe.reading.clock import DAY

STATUS_READINGS = {"closed": 0, "open": 1, "active": 2}


class Verb(IntEnum):
    """What an action does, which decides when it counts as taken."""

    NOTHING = 0
    OPEN = 1
    CLOSE = 2
    SET = 3


class Readings(NamedTuple):
    """The blocks of the table of readings, in their order. NaN makes any premise false."""

    zero: Any  # one row, for a link that the solver has left out
    junction_head: Any  # of the junctions that premises name; m above the datum
    junction_demand: Any  # of the same
    reservoir_head: Any
    source_inflow: Any  # of the reservoirs, and then the tanks
    flow: Any  # of the equipment, whichever way it runs
    setting: Any  # of the equipment
    status: Any  # of the equipment, by STATUS_READINGS
    total_demand: Any  # one row
    tank_head: Any
    filltime: Any  # s
    draintime: Any  # s
    time: Any  # one row
    clocktime: Any  # one row


@pytree
class Premises:
    """Each array is (premises, 1) unless it says otherwise."""

    row: Array  # (premises,) of its reading
    low: Array
    high: Array
    is_negated: Array  # it holds outside the range
    is_a_moment: Array  # it holds if the time `low` has come since the last check
    is_daily: Array
    condition: Array  # (premises,) the one that it belongs to


@pytree
class Actions:
    """The actions of all the rules, with those that outrank others last. Each is (actions,)."""

    rule: Array
    if_true: Array  # if not, it is one of its rule's ELSE actions
    link: Array  # its place among the equipment
    verb: Array
    mode: Array
    tolerance: Array  # a setting that is this near to the mode's is left as it is


@pytree
class Rules:
    """All the rules of a network."""

    premises: Premises
    rule_of_condition: Array  # (conditions,)
    actions: Actions
    junctions: Array  # (junctions named,)
    outflows_at: Table  # the outflows among the non-pipes -> the junctions named
    step: Array  # () s between checks
    start_clocktime: Array  # () s
    count: int = static()
    read_time_or_tanks: bool = static()  # if not, every check within a step finds the same


class LastSolve(NamedTuple):
    """What the rules read that stays the same through a step."""

    solution: Solution
    loads: Loads
    fixed_demands: Array  # (junctions, lanes) those that are not outflows
    total_demand: Array  # (lanes,) of the junctions that draw water, before any pressure effect
    source_inflow: Array  # (sources, lanes) m3/s
    operation: Operation


class Checked(NamedTuple):
    """Where the checks of one step have come to."""

    time: Array  # (lanes,) s
    volume: Array  # (tanks, lanes)
    operation: Operation
    is_checking: Array  # (lanes,)


def follow_rules(
    rules: Rules,
    modes: Modes,
    tanks: Tanks,
    last: LastSolve,
    *,
    time: Array,
    volume: Array,
    until: Array,
) -> Checked:
    """Move the tanks from check to check, until an action is taken or the time is `until`."""
    unmoving = _unmoving_readings(rules, modes, last, tank_count=len(volume))
    inflow = TRUE_FLOW * last.source_inflow[len(last.source_inflow) - len(volume) :]

    def check(before: Checked) -> Checked:
        next_multiple = (before.time // rules.step + 1) * rules.step
        if not rules.read_time_or_tanks:
            next_multiple = jnp.where(before.time == time, next_multiple, until)
        now = jnp.where(before.is_checking, jnp.minimum(next_multiple, until), before.time)
        moved = fill(tanks, before.volume, inflow, now - before.time)

        readings = _with_moving_readings(rules, tanks, unmoving, now, moved, inflow)
        holds = _rules_that_hold(rules, readings, seconds_since_check=now - before.time)
        mode, is_taken = _actions_taken(rules.actions, modes, last, holds)
        is_taken &= before.is_checking
        return Checked(
            time=now,
            volume=moved,
            operation=operate(modes, before.operation, mode, acts=is_taken),
            is_checking=before.is_checking & ~is_taken.any(axis=0) & (now < until),
        )

    start = Checked(time, volume, last.operation, is_checking=time < until)
    return lax.while_loop(lambda checked: checked.is_checking.any(), check, start)


def _unmoving_readings(rules: Rules, modes: Modes, last: LastSolve, tank_count: int) -> Readings:
    """Return the readings of the last solve. The blocks that move with time are None."""
    non_pipes = last.solution.non_pipes
    assert non_pipes
    status = last.operation.status
    is_open = status > SHUT
    setting = pick(modes.setting, last.operation.mode)
    outflows = multiply(rules.outflows_at, non_pipes.flow, len(rules.junctions))
    source_head = last.loads.source_head
    return Readings(
        zero=jnp.zeros_like(non_pipes.flow[:1]),
        junction_head=take(last.solution.head, rules.junctions),
        junction_demand=take(last.fixed_demands, rules.junctions) + outflows,
        reservoir_head=source_head[: len(source_head) - tank_count],
        source_inflow=last.source_inflow,
        flow=jnp.where(is_open, abs(non_pipes.flow[: len(status)]), 0),
        setting=jnp.where(setting == NO_SETTING, jnp.nan, setting),
        status=jnp.where(status == ACTIVE, STATUS_READINGS["active"], is_open),
        total_demand=last.total_demand[None],
        tank_head=None,
        filltime=None,
        draintime=None,
        time=None,
        clocktime=None,
    )


def _with_moving_readings(
    rules: Rules, tanks: Tanks, unmoving: Readings, time: Array, volume: Array, inflow: Array
) -> Array:
    """Return the whole table of readings (rows, lanes) at a check."""
    readings = unmoving._replace(
        tank_head=tanks.floor + level_of(tanks, volume),
        filltime=jnp.where(inflow > LEAST_INFLOW, (tanks.capacity - volume) / inflow, jnp.nan),
        draintime=jnp.where(inflow < -LEAST_INFLOW, -volume / inflow, jnp.nan),
        time=time[None],
        clocktime=(time[None] + rules.start_clocktime) % DAY,
    )
    return jnp.concatenate([block.astype(volume.dtype) for block in readings])


def _rules_that_hold(rules: Rules, readings: Array, *, seconds_since_check: Array) -> Array:
    """Mark the rules (rules, lanes) in which every condition has a true premise."""
    premises = rules.premises
    reading = take(readings, premises.row)
    is_in_range = (reading >= premises.low) & (reading <= premises.high)
    ago = reading - premises.low
    ago = jnp.where(premises.is_daily & (ago < 0), ago + DAY, ago)
    has_come = (ago >= 0) & (ago < seconds_since_check)
    is_met = jnp.where(premises.is_a_moment, has_come, is_in_range)
    is_true = (is_met != premises.is_negated) & ~jnp.isnan(reading)

    def any_in(groups: int, group: Array, marks: Array) -> Array:
        none = jnp.zeros((groups, marks.shape[1]), bool)
        return none.at[group].max(marks, indices_are_sorted=True)

    condition_holds = any_in(len(rules.rule_of_condition), premises.condition, is_true)
    return ~any_in(rules.count, rules.rule_of_condition, ~condition_holds)


def _actions_taken(
    actions: Actions, modes: Modes, last: LastSolve, holds: Array
) -> tuple[Array, Array]:
    """Return the mode of each link's winning action, and whether that counts as taken.

    Both are (equipment, lanes). A winner that is not taken still blocks the other actions.
    """
    assert last.loads.locked is not None
    before = last.operation
    is_called_for = take(holds, actions.rule) == actions.if_true[:, None]
    winner = last_to_fire(is_called_for, actions.link, links=len(before.mode))
    verb = pick(actions.verb, winner)
    mode = pick(actions.mode, winner)

    is_open = before.status > SHUT
    setting_change = abs(pick(modes.setting, mode) - pick(modes.setting, before.mode))
    opens = (verb == int(Verb.OPEN)) & ~is_open
    closes = (verb == int(Verb.CLOSE)) & is_open
    sets = (verb == int(Verb.SET)) & (setting_change > pick(actions.tolerance, winner))
    return mode, (opens | closes | sets) & (winner != NO_CONTROL) & ~last.loads.locked
