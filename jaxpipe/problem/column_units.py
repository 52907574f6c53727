"""Units that a table states, in a heading or in a cell, converted to the network file's.

A unit that is not known is refused: to pass it over would be a silent wrong answer.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxpipe.network.units import FOOT, INCH, MILLIMETRE, PRESSURES_PER_PSI, Quantity, Units
from jaxpipe.reading.cells import Heading, folded
from jaxpipe.reading.faults import Faults, InputError
from jaxpipe.reading.tables import Table, TableRow


def _spellings(sizes: Mapping[str, float]) -> dict[str, float]:
    return {name: size for names, size in sizes.items() for name in names.split()}


_LENGTHS = _spellings(  # in m
    {
        "um µm μm micron microns": 1e-6,
        "mm мм millimetre millimetres millimeter millimeters": MILLIMETRE,
        "cm centimetre centimetres centimeter centimeters": 0.01,
        "m м metre metres meter meters metro metros metri metr": 1.0,
        "km км kilometre kilometres kilometer kilometers": 1000.0,
        'in inch inches " zoll pouce pouces pulg pulgadas pollici': INCH,
        "ft feet foot": FOOT,
        "mft millifeet millifoot": FOOT / 1000,
        "yd yard yards": 3 * FOOT,
        "mi mile miles": 5280 * FOOT,
    }
)
# A running metre or foot, as bills of quantities have it.
_PRICED_LENGTHS = _LENGTHS | _spellings({"ml lm lfm lfdm mb mtr mt m1 rm": 1.0, "lf lft": FOOT})
_WATER_COLUMNS = _spellings(  # in m
    {
        "mh2o mwc mwg mws mca mce mwk masl mod maod mnn": 1.0,
        "fth2o ftwc ftwg": FOOT,
    }
)
_KILOPASCAL = 1 / PRESSURES_PER_PSI["kPa"]
_PRESSURES = _spellings(  # in psi
    {
        "psi psig lb/in2": 1.0,
        "pa": _KILOPASCAL / 1000,
        "hpa mbar": _KILOPASCAL / 10,
        "kpa kn/m2": _KILOPASCAL,
        "mpa n/mm2": _KILOPASCAL * 1000,
        "bar bars barg": 1 / PRESSURES_PER_PSI["bar"],
        "atm": _KILOPASCAL * 101.325,
        "kgf/cm2 kg/cm2": _KILOPASCAL * 98.0665,
    }
)
_VELOCITIES = _spellings(  # in m/s
    {"m/s m/sec mps": 1.0, "cm/s": 0.01, "ft/s ft/sec fps": FOOT, "km/h": 1 / 3.6}
)
_GRADIENTS = _spellings(  # per 1,000
    {
        "m/km mm/m m/1000m ft/1000ft ft/kft ‰ per1000": 1.0,
        "% m/100m ft/100ft": 10.0,
        "m/m ft/ft": 1000.0,
    }
)
_THOUSANDTHS_OF_A_FOOT = re.compile(r"(0\.001|10\^?-3|1e-3|1/1000) ?(ft|feet)")

# What brackets may hold beside a unit, or in its place.
_REMARKS = re.compile(
    r"-*|(19|20)\d\d|nom(inal[e]?)?|outside|outer|external|inside|inner|internal|[dio]{2}|dn|d[ea]"
    r"|min|max|minimum|maximum|required|optional|gauge|head|of|water|new|design|peak|fire|day"
    r"|nb|column|size|pipe|bore|service|normal|residual|at|by|for|the|code|demand|limit|value"
)
_PER = re.compile(
    r"(?:/|\b(?:per|pro|je|par|au|le|por|al|za|pr|за)\b)\s*(?P<count>\d[\d.,]*)?\s*"
    r"(?:(?:linear|lineal|lin|running|lfd)\b\.?\s*)?(?:unit length|(?P<length>[^\W\d]\w*))"
)
_CURRENCY_CODES = "eur|usd|gbp|chf|sek|nok|dkk|pln|czk|cad|aud|inr|brl"
_CURRENCY = rf"(?:[€$£¥]|{_CURRENCY_CODES}|euros?|kr)"
_CURRENCY_WORD = rf"({_CURRENCY}|zł|kc|lei)\.?"
_PRICE_SCALES = {
    rf"\b[kt] ?{_CURRENCY}(?![a-z])|\bk\b|(?<![\d.,])(1[., ]?)?000s?\b|thousand|\btsd\b|\bmiles\b"
    r"|\bmil\b|millier|migliaia|\btys\b|тыс": 1e3,
    rf"\bm{_CURRENCY}(?![a-z])|[€$£]m\b|million|\bmio\b|\bmln\b": 1e6,
    r"\blakhs?\b": 1e5,
    r"\bcents?\b|\bct\b|¢|\bpence\b": 0.01,
}


class Measure(NamedTuple):
    """A kind of quantity that a column may hold."""

    own: float  # the size of the network file's unit for it
    sizes: Mapping[str, float]  # of the units that it may be stated in, by their spellings
    example: str  # the name of the network file's unit

    def factor(self, unit: str) -> float | None:
        """What converts a value in this unit to the network file's; None if it states no unit."""
        text = _THOUSANDTHS_OF_A_FOOT.sub("mft", folded(unit))
        joined = re.sub(r"[\s.]", "", text)
        words = [joined] if joined in self.sizes else re.findall(r"[^\s,;.()\[\]]+", text)
        words = [word for word in words if not _REMARKS.fullmatch(word)]
        if len(words) > 1 and words[0] == "in":  # as in "in mm"
            del words[0]
        if not words:
            return None
        if len(words) > 1 or words[0] not in self.sizes:
            raise InputError(
                f"'{unit}' is not a unit that is known for this column."
                f" Give the values in {self.example}, and say so or state no unit."
            )
        return self.sizes[words[0]] / self.own

    def heading_factor(self, heading: Heading) -> float | None:
        """As `factor`, for a unit in a heading's brackets or its words, as in diameter_mm."""
        in_brackets = self.factor(heading.unit)
        words = re.split(r"[_,;:]+", folded(heading.name).replace(".", ""))
        words = [word for word in words[:-1] if word != "in"] + words[-1:]
        # What follows a stroke is a unit too, as in "Rating/bar".
        words = [word if word in self.sizes else word.partition("/")[2] for word in words]
        units = [word for word in words if word in self.sizes]
        return self.factor(units[-1]) if in_brackets is None and units else in_brackets


class Price(NamedTuple):
    """A price for a length, such as kEUR/100 m. It is converted to one for a metre or a foot."""

    units: Units

    def factor(self, unit: str) -> float | None:
        """As `Measure.factor`. Currencies and remarks count for nothing."""
        text = folded(unit).replace("_", " ")
        per = _PER.search(text)
        rest = _PER.sub(" ", text)
        scales = [scale for words, scale in _PRICE_SCALES.items() if re.search(words, rest)]
        if per:
            length = self._length(per["count"], per["length"], unit)
        else:  # as in "Price (100 m)" or "cost_ft"
            bare = re.findall(r"(?<![\w.,])(\d[\d.,]*)?\s*([a-z]+)\b", rest)
            lengths = [pair for pair in bare if pair[1] in _PRICED_LENGTHS and pair[1] != "in"]
            if not (lengths or scales):
                return None
            count, name = lengths[0] if lengths else (None, None)
            length = self._length(count, name, unit)
            scales = [] if count else scales  # the 1000 of "1000 m" is not thousands
        return (scales[0] if scales else 1.0) * (self.units.length / length)

    def heading_factor(self, heading: Heading) -> float | None:
        """As `factor`, for all that a heading says."""
        return self.factor(f"{heading.name} {heading.unit}".strip().replace("_", " "))

    def _length(self, count: str | None, name: str | None, unit: str) -> float:
        """The length in m that a price is for."""
        digits = re.sub(r"[.,](?=\d{3}$)", "", count or "1").replace(",", ".")
        if name is None and not count:  # as in "per unit length"
            return self.units.length
        if name not in _PRICED_LENGTHS or not re.fullmatch(r"[1-9]\d*(\.\d+)?", digits):
            raise InputError(
                f"'{unit}' does not say for what length the price is."
                f" Give it per {self.units.length_name}, or as in 'cost (per 6 m)'."
            )
        return float(digits) * _PRICED_LENGTHS[name]


def currency_in(text: str) -> str | None:
    """The code of the currency that a heading or a label names, if that is plain."""
    signs = {"€": "eur", "£": "gbp"}
    found = re.search(rf"[€£]|(?<![a-z])k?({_CURRENCY_CODES})(?![a-z])", text.lower())
    return (found[1] or signs[found[0]]).upper() if found else None


SHARES = Measure(own=1.0, sizes={"%": 0.01, "share": 1.0}, example="shares from 0 to 1")


def diameters(units: Units) -> Measure:
    """The measure of a pipe's diameter or wall."""
    return Measure(own=units.diameter, sizes=_LENGTHS, example=units.diameter_name)


def roughnesses(units: Units, headloss: str) -> Measure:
    """The measure of roughness, which has a unit only under Darcy-Weisbach."""
    if headloss == "D-W":
        own = units.roughness(headloss)
        sizes = _LENGTHS | _spellings({"k ks e d-w dw darcy-weisbach": own})
        return Measure(own=own, sizes=sizes, example="mm" if units.metric else "0.001 ft")
    names = "c h-w hw hazen-williams hazen-williamsc h-wc hwc c-factor cfactor"
    sizes = _spellings({names if headloss == "H-W" else "n c-m manning manningn": 1.0})
    return Measure(own=1.0, sizes=sizes, example=f"the terms of the network's formula, {headloss}")


def measure_of(quantity: Quantity, units: Units) -> Measure:
    """The measure of what a limit bounds."""
    heads = _LENGTHS | _WATER_COLUMNS
    by_quantity: dict[Quantity, Mapping[str, float]] = {
        "pressure": heads | {name: psi * units.psi for name, psi in _PRESSURES.items()},
        "head": heads,
        "level": heads,
        "velocity": _VELOCITIES,
        "headloss_gradient": _GRADIENTS,
        "starts": {"starts": 1.0, "count": 1.0},
    }
    own, name = units.of_quantity(quantity)
    return Measure(own=own, sizes=by_quantity[quantity], example=name)


class UnitReader:
    """Reads a table's numbers in the network file's units."""

    def __init__(
        self, table: Table, measures: Mapping[str, Measure | Price], faults: Faults
    ) -> None:
        """Read the units in the headings of the columns that `measures` names, or raise."""
        self._table = table
        self._measures = measures
        self._factors: dict[str, float | None] = {}
        for column, heading in table.headings.items():
            if column in measures:
                try:
                    self._factors[column] = measures[column].heading_factor(heading)
                except InputError as error:
                    faults.add(f"in the heading '{heading.text}', {error}", table.header_line)
        faults.raise_any()

    def number(self, row: TableRow, column: str, *, default_unit: str = "") -> float:
        """A cell's number. Its own unit beats the heading's, which beats `default_unit`."""
        value, unit = self._table.measure(row, column)
        measure = self._measures[column]
        in_cell = measure.factor(unit)
        if unit and in_cell is None and not re.fullmatch(_CURRENCY_WORD, folded(unit)):
            raise InputError(f"the {column} '{row.cells[column]}' is not a number. Write only one.")
        factor = in_cell or self._factors[column] or measure.factor(default_unit)
        if factor is None or abs(factor - 1) < 1e-12:
            return value
        return float(f"{value * factor:.14g}")  # so that 4 in is 101.6 mm, to the last digit
