"""The rows of an .inp file that define nodes and what is drawn from them.

Each reader's docstring gives the row's columns, with the optional ones in brackets.
"""

from dataclasses import replace

from jaxpipe.network.inp_draft import Draft
from jaxpipe.network.inp_sections import Row, keyword
from jaxpipe.network.model import Junction, Reservoir, Tank
from jaxpipe.reading.faults import InputError, unknown

_MOST_RESERVOIR_COLUMNS = 3


def read_junction(draft: Draft, row: Row) -> None:
    """Read a row of [JUNCTIONS]: ID [elevation] [demand] [pattern]."""
    elevation = draft.number(row, column=1, what="elevation", default=0)
    demand = draft.number(row, column=2, what="demand", default=0)
    junction = Junction(
        id=row.id,
        elevation=elevation * draft.units.length,
        demand=demand * draft.units.flow,
        pattern=_demand_pattern(draft, row, column=3),
        line=row.line,
    )
    draft.add_node(junction)


def read_source(draft: Draft, row: Row) -> None:
    """Read a row of [RESERVOIRS] or [TANKS]. Its length tells which it is, whatever the section."""
    if len(row.tokens) <= _MOST_RESERVOIR_COLUMNS:
        _read_reservoir(draft, row)
    else:
        _read_tank(draft, row)


def _read_reservoir(draft: Draft, row: Row) -> None:
    """Read a reservoir's row: ID head [pattern]."""
    head = draft.number(row, column=1, what="head or elevation") * draft.units.length
    pattern = row.token(2) if len(row.tokens) > 2 else None
    draft.add_node(Reservoir(id=row.id, head=head, pattern=pattern, line=row.line))


def _read_tank(draft: Draft, row: Row) -> None:
    """Read a tank's row: ID elevation level minimum maximum diameter [volume curve overflow]."""
    unit = draft.units.length
    elevation = draft.number(row, column=1, what="head or elevation") * unit
    level = draft.number(row, column=2, what="initial level") * unit
    min_level = draft.number(row, column=3, what="minimum level") * unit
    max_level = draft.number(row, column=4, what="maximum level") * unit
    diameter = draft.number(row, column=5, what="diameter") * unit

    if diameter == 0:  # EPANET takes a tank with no area for a reservoir
        draft.add_node(Reservoir(id=row.id, head=elevation + level, line=row.line))
        return
    tank = Tank(
        id=row.id,
        elevation=elevation,
        level=level,
        min_level=min_level,
        max_level=max_level,
        overflows=keyword(row.token(8), ["YES"]) is not None,
        diameter=diameter,
        line=row.line,
    )
    if row.token(7) not in ("", "*"):
        with draft.unread.at(row.line):
            points = draft.find_curve(row.token(7))
            curve = tuple((depth * unit, volume * unit**3) for depth, volume in points)
            tank = replace(tank, volume_curve=curve)
    draft.add_node(tank)


def read_demand(draft: Draft, row: Row) -> None:
    """Read a row of [DEMANDS]: junction demand [pattern].

    A junction's first such row replaces the demand in [JUNCTIONS], and later ones add to it.
    """
    node = draft.find_node(row.id)
    demand = draft.number(row, column=1, what="demand") * draft.units.flow
    pattern = _demand_pattern(draft, row, column=2)
    if pattern is not None and pattern not in draft.patterns:
        raise InputError(unknown("pattern", pattern, draft.patterns))
    if not isinstance(node, Junction):
        return

    if node.id in draft.junctions_with_demand_rows:
        more_demands = (*node.more_demands, (demand, pattern))
        draft.nodes[node.id] = replace(node, more_demands=more_demands)
    else:
        draft.nodes[node.id] = replace(node, demand=demand, pattern=pattern)
        draft.junctions_with_demand_rows.add(node.id)


def read_emitter(draft: Draft, row: Row) -> None:
    """Read a row of [EMITTERS]: junction coefficient."""
    node = draft.find_node(row.id)
    outflow = draft.number(row, column=1, what="emitter coefficient") * draft.units.flow
    if not isinstance(node, Junction):
        return
    # The coefficient is the outflow at 1 m or at 1 psi, whatever the file's unit of pressure.
    at_head = 1.0 if draft.units.metric else draft.units.psi
    emitter = outflow / at_head**draft.options.emitter_exponent
    draft.nodes[node.id] = replace(node, emitter=emitter)


def _demand_pattern(draft: Draft, row: Row, *, column: int) -> str | None:
    """The pattern that a column names, or else the file's default pattern if that is defined."""
    if named := row.token(column):
        return named
    default = draft.options.default_pattern
    return default if default in draft.patterns else None
