"""The rows of an .inp file that define pipes, pumps, valves and leaks.

Each reader's docstring gives the row's columns, with the optional ones in brackets.
"""

import re
from dataclasses import replace
from typing import NamedTuple, cast, get_args

from jaxpipe.network.inp_draft import Draft
from jaxpipe.network.inp_options import Options
from jaxpipe.network.inp_sections import Row, keyword
from jaxpipe.network.model import Curve, Pipe, Pump, Valve, ValveKind
from jaxpipe.network.units import SI_FLOWS_PER_CFS, Units
from jaxpipe.reading.faults import InputError, unknown

_PIPE_STATUSES = ("OPEN", "CLOSED", "CV")
_PUMP_KEYWORDS = ("HEAD", "POWER", "SPEED", "PATTERN")
_PUMP_STEMS = ("HEAD", "POWER", "SPEE", "PATT")

# An int, since a problem's digest hashes this as "0", and would change with "0.0".
_NO_MINOR_LOSS = 0
_DEFAULT_ROUGHNESS = {"H-W": 130, "D-W": 0.0005, "C-M": 0.01}  # in the file's units

_STARTS_AS_NUMBER = re.compile(r"[-+.]?\d")
_SQUARE_MILLIMETRE = 1e-6  # m2
_LEAK_LENGTH = 100  # a leak is stated for this many of the file's units of pipe length


class _PipeSizes(NamedTuple):
    """A pipe's numbers in the file's units."""

    length: float
    diameter: float
    roughness: float


def read_pipe(draft: Draft, row: Row) -> None:
    """Read a row of [PIPES]: ID start end [length diameter roughness] [minor-loss] [status]."""
    if _skip_if_short(draft, row, columns=3):
        return
    sizes = _read_pipe_sizes(draft, row)

    # The status may stand in the place of the minor loss.
    if len(row.tokens) == 7 and keyword(row.token(6), _PIPE_STATUSES):
        status = _read_pipe_status(draft, row, column=6)
        minor_loss = 0.0
    else:
        status = _read_pipe_status(draft, row, column=7)
        minor_loss = draft.number(row, column=6, what="minor loss", default=_NO_MINOR_LOSS)

    units = draft.units
    name, start, end = row.tokens[:3]
    pipe = Pipe(
        id=name,
        start=start,
        end=end,
        length=sizes.length * units.length,
        diameter=sizes.diameter * units.diameter,
        roughness=sizes.roughness * units.roughness(draft.options.headloss),
        minor_loss=minor_loss,
        closed=status == "CLOSED",
        check_valve=status == "CV",
        line=row.line,
    )
    draft.add_link(pipe)


def _read_pipe_sizes(draft: Draft, row: Row) -> _PipeSizes:
    """Read a pipe's length, diameter and roughness, and warn if defaults stand in for any."""
    default = _default_pipe_sizes(draft.options, row.line)
    length = draft.number(row, column=3, what="length", default=default.length)
    diameter = draft.number(row, column=4, what="diameter", default=default.diameter)
    roughness = draft.number(row, column=5, what="roughness", default=default.roughness)
    if len(row.tokens) < 6:
        used = f"length {length:g}, diameter {diameter:g} and roughness {roughness:g}"
        message = f"pipe {row.id} lacks columns. With EPANET's defaults it has {used}."
        draft.faults.warn(message, row.line)
    return _PipeSizes(length, diameter, roughness)


def _default_pipe_sizes(options: Options, line: int) -> _PipeSizes:
    """EPANET's defaults for a pipe on this line. They follow only the options above that line."""
    headloss = options.headloss if options.is_stated_above("headloss", line) else "H-W"
    roughness = _DEFAULT_ROUGHNESS[headloss]
    if options.is_stated_above("flow_unit", line) and options.flow_unit in SI_FLOWS_PER_CFS:
        return _PipeSizes(length=100, diameter=254, roughness=roughness)
    return _PipeSizes(length=330, diameter=10, roughness=roughness)


def _read_pipe_status(draft: Draft, row: Row, *, column: int) -> str:
    """Read OPEN, CLOSED or CV. Any other word is recorded as a fault, and leaves the pipe open."""
    word = row.token(column) or "OPEN"
    status = keyword(word, _PIPE_STATUSES)
    if status is None:
        draft.faults.add(unknown("pipe status", word, _PIPE_STATUSES), row.line)
    return status or "OPEN"


def read_pump(draft: Draft, row: Row) -> None:
    """Read a row of [PUMPS]: ID start end [HEAD curve] [POWER p] [SPEED s] [PATTERN name]."""
    if _skip_if_short(draft, row, columns=3):
        return
    name, start, end = row.tokens[:3]
    pump = Pump(id=name, start=start, end=end, line=row.line)
    if _STARTS_AS_NUMBER.match(row.token(3)):
        draft.add_link(_with_bare_numbers(draft, row, pump))
        return

    # Each value follows its keyword, and the pairs may come in any order.
    for column in range(4, len(row.tokens), 2):
        word = row.token(column - 1)
        match keyword(word, _PUMP_STEMS):
            case "HEAD":
                pump = replace(pump, curve=_head_curve(draft, row.token(column)))
            case "POWER":
                power = draft.number(row, column=column, what="power")
                pump = replace(pump, power=power * draft.units.power)
            case "SPEE":
                pump = replace(pump, speed=draft.number(row, column=column, what="speed"))
            case "PATT":
                pump = replace(pump, pattern=row.token(column))
            case _:
                raise InputError(unknown("pump keyword", word, _PUMP_KEYWORDS))
    draft.add_link(pump)


def _with_bare_numbers(draft: Draft, row: Row, pump: Pump) -> Pump:
    """Read EPANET 1's forms: power; head flow; or shutoff head1 flow1 head2 flow2."""
    units = draft.units
    columns = range(3, len(row.tokens))
    numbers = [draft.number(row, column=column, what="pump's value") for column in columns]
    match numbers:
        case [power]:
            pump = replace(pump, power=power * units.power)
            points = []
        case [head, flow]:
            points = [(flow, head)]
        case [shutoff, head, flow, last_head, last_flow, *unused] if len(unused) <= 1:
            points = [(0.0, shutoff), (flow, head), (last_flow, last_head)]
        case _:
            raise InputError(
                f"pump {pump.id} has {len(numbers)} bare numbers, as no form of EPANET 1 has."
                " Write HEAD and the name of a curve, or POWER and a value."
            )
    draft.faults.warn(
        f"pump {pump.id} is in EPANET 1's form, which EPANET 2.2 reads and 2.3 refuses."
        + (" Its sixth number is not used." if len(numbers) > 5 else ""),
        row.line,
    )
    return replace(pump, curve=tuple((q * units.flow, h * units.length) for q, h in points))


def read_valve(draft: Draft, row: Row) -> None:
    """Read a row of [VALVES]: ID start end diameter type [setting] [minor-loss] [curve].

    A GPV names its curve in the place of the setting. Only a PCV has the last column.
    """
    if _skip_if_short(draft, row, columns=5):
        return
    # An unknown type is kept as it is written, for `check_network` to report.
    word = row.token(4)
    kind = cast(ValveKind, keyword(word, get_args(ValveKind)) or word)

    setting = 0.0
    if kind != "GPV":
        stated = draft.number(row, column=5, what="setting", default=0)
        setting = stated * setting_unit(kind, draft.units)

    curve: Curve = ()
    if kind == "GPV" and len(row.tokens) > 5:
        curve = _head_curve(draft, row.token(5))
    elif kind == "PCV" and len(row.tokens) > 7:
        curve = draft.find_curve(row.token(7))  # of percentages, which need no conversion

    name, start, end = row.tokens[:3]
    valve = Valve(
        id=name,
        start=start,
        end=end,
        diameter=draft.number(row, column=3, what="diameter") * draft.units.diameter,
        kind=kind,
        setting=setting,
        minor_loss=draft.number(row, column=6, what="minor loss", default=_NO_MINOR_LOSS),
        curve=curve,
        line=row.line,
    )
    draft.add_link(valve)


def setting_unit(kind: ValveKind, units: Units) -> float:
    """The SI value of one unit of the setting of this kind of valve."""
    if kind in ("PRV", "PSV", "PBV"):
        return units.pressure
    if kind == "FCV":
        return units.flow
    return 1.0


def read_leak(draft: Draft, row: Row) -> None:
    """Read a row of [LEAKAGE]: pipe area expansion. Both are in mm2 for 100 units of length."""
    link = draft.find_link(row.id)
    if not isinstance(link, Pipe):
        return
    area = draft.number(row, column=1, what="leak area")
    growth = draft.number(row, column=2, what="leak expansion")
    unit = _SQUARE_MILLIMETRE * link.length / draft.units.length / _LEAK_LENGTH
    draft.links[link.id] = replace(link, leak_area=area * unit, leak_growth=growth * unit)


def _head_curve(draft: Draft, name: str) -> Curve:
    """The named curve as points (flow, head) in SI units."""
    units = draft.units
    return tuple((flow * units.flow, head * units.length) for flow, head in draft.find_curve(name))


def _skip_if_short(draft: Draft, row: Row, *, columns: int) -> bool:
    """Whether a row has too few columns to be read. If so, warn that it is skipped."""
    if len(row.tokens) >= columns:
        return False
    message = f"as in EPANET, this row of fewer than {columns} columns is skipped."
    draft.faults.warn(message, row.line)
    return True
