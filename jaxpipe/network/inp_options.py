"""The [OPTIONS] and [TIMES] sections of an .inp file."""

from dataclasses import dataclass, field
from typing import Any

from jaxpipe.network.inp_sections import Row, keyword
from jaxpipe.network.model import WATER_VISCOSITY, PressureDemand
from jaxpipe.network.units import CFS, FLOWS_PER_CFS, FOOT, SI_FLOWS_PER_CFS, Units
from jaxpipe.reading.clock import DAY, HOUR, parse_seconds
from jaxpipe.reading.faults import Faults, InputError, unknown
from jaxpipe.reading.numbers import NumberReader

_OPTION_NAMES = (
    *(
        "UNITS",
        "PRESSURE",
        "HEADLOSS",
        "SPECIFIC",
        "VISCOSITY",
        "PATTERN",
        "DEMAND",
        "EMITTER",
        "BACKFLOW",
    ),
    *(
        "MINIMUM",
        "REQUIRED",
        "TRIALS",
        "ACCURACY",
        "UNBALANCED",
        "QUALITY",
        "DIFFUSIVITY",
        "TOLERANCE",
    ),
)
# These steer EPANET's own iterations or its water quality; a converged head does not depend on them.
_IGNORED = (
    *(
        "TRIAL",
        "ACCU",
        "UNBA",
        "HEADERROR",
        "FLOWCHANGE",
        "CHECKFREQ",
        "MAXCHECK",
        "DAMPLIMIT",
        "RQTOL",
    ),
    *("QUAL", "DIFF", "TOLER", "HYDR", "MAP", "SEGM", "VERI"),
)
_CHOICES: dict[str, dict[str, Any]] = {
    "flow unit": {name: name for name in FLOWS_PER_CFS} | {"SI": "LPS"},
    "pressure unit": {
        "PSI": "psi",
        "KPA": "kPa",
        "BAR": "bar",
        "METER": "m",
        "METRE": "m",
        "FEET": "ft",
    },
    "head-loss formula": {name: name for name in ("H-W", "D-W", "C-M")},
    "demand model": {"DDA": False, "PDA": True},
    "backflow choice": {"YES": True, "NO": False},
}
# Stems of the first word and, where it matters, the second; the value's column; the option.
_OPTIONS = (
    ("UNIT", "", 1, "flow unit"),
    ("PRESSURE", "EXP", 2, "pressure exponent"),
    ("PRESSURE", "", 1, "pressure unit"),
    ("HEADL", "", 1, "head-loss formula"),
    ("SPEC", "", 2, "specific gravity"),
    ("VISC", "", 1, "viscosity"),
    ("PATT", "", 1, "pattern"),
    ("DEMAND", "MODEL", 2, "demand model"),
    ("DEMAND", "", 2, "demand multiplier"),
    ("EMIT", "", 2, "emitter exponent"),
    ("BACK", "", 2, "backflow choice"),
    ("MINI", "", 2, "minimum pressure"),
    ("REQ", "", 2, "required pressure"),
    ("HTOL", "", 1, "HTOL"),
    ("QTOL", "", 1, "QTOL"),
)
_MAY_BE_ZERO = ("minimum pressure", "required pressure")
_SMALLEST_PRESSURE_RANGE = 0.1


@dataclass
class Options:
    values: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)

    @property
    def units(self) -> Units:
        flow = self.values.get("flow unit", "GPM")
        pressure = self.values.get("pressure unit", "m" if flow in SI_FLOWS_PER_CFS else "psi")
        return Units(flow, pressure, self.values.get("specific gravity", 1.0))

    def above(self, line: int, name: str) -> Any:
        """The option if it stands above this line. EPANET's default pipe depends on only those."""
        return self.values[name] if self.lines.get(name, line) < line else None


def read_options(rows: list[Row], number: NumberReader, faults: Faults) -> Options:
    options = Options()
    for line, tokens in rows:
        with faults.at(line):
            if len(tokens) < 2 or keyword(tokens[0], _IGNORED):
                continue
            for first, second, column, name in _OPTIONS:
                if keyword(tokens[0], [first]) and tokens[1].upper().startswith(second):
                    if column < len(tokens):
                        options.values[name] = _option_value(name, tokens[column], number)
                        options.lines[name] = line
                    break
            else:
                raise InputError(unknown("option", tokens[0], _OPTION_NAMES))
            if name == "specific gravity" and keyword(tokens[1], ["VISC"]):
                faults.warn(
                    "as in EPANET, this sets the specific gravity. For viscosity, drop SPECIFIC.",
                    line,
                )
    return options


def _option_value(name: str, token: str, number: NumberReader) -> Any:
    if name == "pattern":
        return token
    if name in _CHOICES:
        if stem := keyword(token, _CHOICES[name]):
            return _CHOICES[name][stem]
        raise InputError(unknown(name, token, _CHOICES[name]))
    value = number(token, f"the {name}")
    if value < 0 or (value == 0 and name not in _MAY_BE_ZERO):
        raise InputError(f"the {name} must be greater than zero.")
    if "exponent" in name and not 0.05 <= value <= 20:
        raise InputError(f"the {name} must lie between 0.05 and 20.")
    return value


def network_options(options: Options, faults: Faults) -> dict[str, Any]:
    """The options as keyword arguments of a Network."""
    values, units = options.values, options.units
    viscosity = values.get("viscosity", 1.0)
    pressure_demand = None
    if values.get("demand model"):
        minimum = values.get("minimum pressure", 0.0)
        required = values.get("required pressure", minimum + _SMALLEST_PRESSURE_RANGE)
        if required - minimum < _SMALLEST_PRESSURE_RANGE - 1e-9:
            message = "the required pressure must exceed the minimum pressure by 0.1 or more."
            faults.add(message, options.lines.get("required pressure"))
        exponent = values.get("pressure exponent", 0.5)
        pressure_demand = PressureDemand(
            minimum * units.pressure, required * units.pressure, exponent
        )
    return {
        "units": units,
        "headloss": values.get("head-loss formula", "H-W"),
        # A value this small is the viscosity itself, and not a multiple of water's.
        "viscosity": viscosity * (WATER_VISCOSITY if viscosity > 0.001 else units.length**2),
        "demand_multiplier": values.get("demand multiplier", 1.0),
        "pressure_demand": pressure_demand,
        "emitter_exponent": values.get("emitter exponent", 0.5),
        "emitter_backflow": values.get("backflow choice", True),
        "head_tolerance": values.get("HTOL", 0.0005) * FOOT,
        "flow_tolerance": values.get("QTOL", 0.0001) * CFS,
    }


def read_times(rows: list[Row], faults: Faults) -> dict[str, Any]:
    """The three times that the state at an instant depends on, as keyword arguments of a Network."""
    times = {}
    for line, tokens in rows:
        with faults.at(line):
            first = keyword(
                tokens[0], ("PATT", "STAR", "DURA", "HYDR", "QUAL", "RULE", "REPO", "STAT", "MINI")
            )
            if first is None:
                raise InputError(
                    unknown("time option", tokens[0], ("DURATION", "PATTERN", "START", "REPORT"))
                )
            words = tokens[1:] if len(tokens) > 1 and tokens[1][:1].isdigit() else tokens[2:]
            if first not in ("PATT", "STAR") or not words:
                continue
            seconds = int(parse_seconds(" ".join(words)) + 0.5)
            if first == "STAR":
                times["start_clocktime"] = seconds % DAY
            elif keyword(tokens[1], ["TIME"]):
                times["pattern_step"] = seconds or HOUR
            elif keyword(tokens[1], ["STAR"]):
                times["pattern_start"] = seconds
            else:
                raise InputError("write PATTERN TIMESTEP or PATTERN START before the time.")
    return times
