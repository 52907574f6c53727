"""The [OPTIONS] section of an .inp file."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jaxpipe.network.inp_sections import Row, keyword
from jaxpipe.network.model import WATER_VISCOSITY, HeadLoss, PressureDemand
from jaxpipe.network.units import FLOWS_PER_CFS, SI_FLOWS_PER_CFS, Units
from jaxpipe.reading.faults import Faults, InputError, unknown
from jaxpipe.reading.numbers import NumberReader

_LOWEST_EXPONENT = 0.05
_HIGHEST_EXPONENT = 20
# Beyond these, a pressure in psi raised to an emitter's exponent could leave the range of a float.
_LOWEST_GRAVITY = 1e-6
_HIGHEST_GRAVITY = 1e6
_SMALLEST_PRESSURE_RANGE = 0.1  # from the minimum to the required pressure, in the file's unit
_ROUNDING_ALLOWANCE = 1e-9  # 20.2 - 20.1 falls just short of 0.1
_LARGEST_ABSOLUTE_VISCOSITY = 0.001  # a greater value is a multiple of water's viscosity


@dataclass
class Options:
    """The options as the file states them, in its own units. The defaults are EPANET's."""

    flow_unit: str = "GPM"
    pressure_unit: str | None = None  # by default, it follows from the flow unit
    specific_gravity: float = 1.0
    headloss: HeadLoss = "H-W"
    viscosity: float = 1.0
    default_pattern: str = "1"  # of the demands that name none
    demand_multiplier: float = 1.0
    pressure_driven: bool = False
    minimum_pressure: float = 0.0
    required_pressure: float | None = None  # by default, just above the minimum
    pressure_exponent: float = 0.5
    emitter_exponent: float = 0.5
    emitter_backflow: bool = True
    head_tolerance: float = 0.0005  # ft, whatever the file's units
    flow_tolerance: float = 0.0001  # cfs, whatever the file's units

    lines: dict[str, int] = field(default_factory=dict)  # where each of these was last stated

    def is_stated_above(self, attribute: str, line: int) -> bool:
        """Whether the file last states an option, such as "flow_unit", above this line."""
        return attribute in self.lines and self.lines[attribute] < line

    def units(self) -> Units:
        """The units of all the file's values."""
        usual_pressure_unit = "m" if self.flow_unit in SI_FLOWS_PER_CFS else "psi"
        return Units(
            flow_name=self.flow_unit,
            pressure_name=self.pressure_unit or usual_pressure_unit,
            specific_gravity=self.specific_gravity,
        )

    def kinematic_viscosity(self) -> float:
        """The viscosity in m2/s. A file may state it as itself, or as a multiple of water's."""
        if self.viscosity > _LARGEST_ABSOLUTE_VISCOSITY:
            return self.viscosity * WATER_VISCOSITY
        return self.viscosity * self.units().length ** 2

    def full_demand_pressure(self) -> float:
        """The required pressure or its default, in the file's unit."""
        if self.required_pressure is None:
            return self.minimum_pressure + _SMALLEST_PRESSURE_RANGE
        return self.required_pressure

    def pressure_demand(self) -> PressureDemand | None:
        """The law of pressure-driven demand in SI units, or None if the file does not use it."""
        if not self.pressure_driven:
            return None
        unit = self.units().pressure
        return PressureDemand(
            minimum=self.minimum_pressure * unit,
            required=self.full_demand_pressure() * unit,
            exponent=self.pressure_exponent,
        )


class _Syntax(NamedTuple):
    """How a file states one option."""

    # The start of each word before the value. An empty one matches any word.
    stems: tuple[str, ...]
    attribute: str  # of `Options`
    title: str  # in a fault


# A row is the first of these that it matches.
_SYNTAXES = (
    _Syntax(("UNIT",), "flow_unit", "flow unit"),
    _Syntax(("PRESSURE", "EXP"), "pressure_exponent", "pressure exponent"),
    _Syntax(("PRESSURE",), "pressure_unit", "pressure unit"),
    _Syntax(("HEADL",), "headloss", "head-loss formula"),
    _Syntax(("SPEC", ""), "specific_gravity", "specific gravity"),
    _Syntax(("VISC",), "viscosity", "viscosity"),
    _Syntax(("PATT",), "default_pattern", "pattern"),
    _Syntax(("DEMAND", "MODEL"), "pressure_driven", "demand model"),
    _Syntax(("DEMAND", ""), "demand_multiplier", "demand multiplier"),
    _Syntax(("EMIT", ""), "emitter_exponent", "emitter exponent"),
    _Syntax(("BACK", ""), "emitter_backflow", "backflow choice"),
    _Syntax(("MINI", ""), "minimum_pressure", "minimum pressure"),
    _Syntax(("REQ", ""), "required_pressure", "required pressure"),
    _Syntax(("HTOL",), "head_tolerance", "HTOL"),
    _Syntax(("QTOL",), "flow_tolerance", "QTOL"),
)
# For each option whose value is a keyword: what each keyword means.
_CHOICES: dict[str, dict[str, Any]] = {
    "flow_unit": {name: name for name in FLOWS_PER_CFS} | {"SI": "LPS"},
    "pressure_unit": {
        "PSI": "psi",
        "KPA": "kPa",
        "BAR": "bar",
        "METER": "m",
        "METRE": "m",
        "FEET": "ft",
    },
    "headloss": {"H-W": "H-W", "D-W": "D-W", "C-M": "C-M"},
    "pressure_driven": {"DDA": False, "PDA": True},
    "emitter_backflow": {"YES": True, "NO": False},
}
_MAY_BE_ZERO = ("minimum_pressure", "required_pressure")
_EXPONENTS = ("pressure_exponent", "emitter_exponent")

# These steer EPANET's own iterations or its water quality. No converged head depends on them.
_IGNORED_STEMS = (
    "TRIAL",
    "ACCU",
    "UNBA",
    "HEADERROR",
    "FLOWCHANGE",
    "CHECKFREQ",
    "MAXCHECK",
    "DAMPLIMIT",
    "RQTOL",
    "QUAL",
    "DIFF",
    "TOLER",
    "HYDR",
    "MAP",
    "SEGM",
    "VERI",
)
# The words to suggest in place of an unknown option.
_SUGGESTIONS = (
    "UNITS",
    "PRESSURE",
    "HEADLOSS",
    "SPECIFIC",
    "VISCOSITY",
    "PATTERN",
    "DEMAND",
    "EMITTER",
    "BACKFLOW",
    "MINIMUM",
    "REQUIRED",
    "TRIALS",
    "ACCURACY",
    "UNBALANCED",
    "QUALITY",
    "DIFFUSIVITY",
    "TOLERANCE",
)


def read_options(rows: list[Row], read_number: NumberReader, faults: Faults) -> Options:
    """Read the rows of [OPTIONS]. An option that has a fault, or no value, is left as it was."""
    options = Options()
    for row in rows:
        if len(row.tokens) < 2 or keyword(row.token(0), _IGNORED_STEMS):
            continue
        with faults.at(row.line):
            syntax = _find_syntax(row)
            value_column = len(syntax.stems)
            if value_column < len(row.tokens):
                value = _option_value(syntax, row.token(value_column), read_number)
                setattr(options, syntax.attribute, value)
                options.lines[syntax.attribute] = row.line
            if syntax.attribute == "specific_gravity" and keyword(row.token(1), ["VISC"]):
                faults.warn(
                    "as in EPANET, this sets the specific gravity. For viscosity, drop SPECIFIC.",
                    row.line,
                )
    if options.pressure_driven:
        _check_pressure_range(options, faults)
    return options


def _find_syntax(row: Row) -> _Syntax:
    """Find the option that a row states."""
    words = [token.upper() for token in row.tokens]
    for syntax in _SYNTAXES:
        if all(word.startswith(stem) for word, stem in zip(words, syntax.stems, strict=False)):
            return syntax
    raise InputError(unknown("option", row.token(0), _SUGGESTIONS))


def _option_value(syntax: _Syntax, token: str, read_number: NumberReader) -> Any:
    """Read an option's value, which is a pattern's name, a keyword or a number."""
    if syntax.attribute == "default_pattern":
        return token

    if syntax.attribute in _CHOICES:
        choices = _CHOICES[syntax.attribute]
        choice = keyword(token, choices)
        if choice is None:
            raise InputError(unknown(syntax.title, token, choices))
        return choices[choice]

    what = f"the {syntax.title}"
    value = read_number(token, what)
    if value < 0 or (value == 0 and syntax.attribute not in _MAY_BE_ZERO):
        raise InputError(f"{what} must be greater than zero.")
    if syntax.attribute in _EXPONENTS and not _LOWEST_EXPONENT <= value <= _HIGHEST_EXPONENT:
        raise InputError(f"{what} must lie between {_LOWEST_EXPONENT} and {_HIGHEST_EXPONENT}.")
    if syntax.attribute == "specific_gravity" and not _LOWEST_GRAVITY <= value <= _HIGHEST_GRAVITY:
        raise InputError(f"{what} must be a number of ordinary size. For water it is 1.")
    return value


def _check_pressure_range(options: Options, faults: Faults) -> None:
    """Check that a pressure-driven demand has a range of pressure over which to rise."""
    pressure_range = options.full_demand_pressure() - options.minimum_pressure
    if pressure_range < _SMALLEST_PRESSURE_RANGE - _ROUNDING_ALLOWANCE:
        message = (
            "the required pressure must exceed the minimum pressure"
            f" by {_SMALLEST_PRESSURE_RANGE} or more."
        )
        faults.add(message, options.lines.get("required_pressure"))
