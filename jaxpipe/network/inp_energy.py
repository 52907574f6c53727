"""The [ENERGY] section of an .inp file."""

from dataclasses import replace

from jaxpipe.network.inp_draft import Draft
from jaxpipe.network.inp_sections import Row, keyword
from jaxpipe.network.model import Pump
from jaxpipe.reading.faults import InputError, unknown

_SUBJECTS = ("GLOBAL", "PUMP", "DEMAND")
_PROPERTIES = ("PRICE", "PATTERN", "EFFICIENCY")


def read_energy(draft: Draft, row: Row) -> None:
    """Read a row of [ENERGY], which has one of three forms. One with no value changes nothing.

    GLOBAL   PRICE|PATTERN|EFFICIENCY  value
    PUMP id  PRICE|PATTERN|EFFICIENCY  value
    DEMAND   CHARGE                    value
    """
    subject = keyword(row.id, ("GLOB", "PUMP", "DEMAN"))
    if subject is None:
        raise InputError(unknown("energy keyword", row.id, _SUBJECTS))
    if len(row.tokens) < (4 if subject == "PUMP" else 3):
        return
    *_, word, value = row.tokens
    if subject == "DEMAN":
        charge = _not_negative(draft, value, "the demand charge")
        draft.energy = replace(draft.energy, demand_charge=charge)
        return

    stem = keyword(word, ("PRICE", "PATT", "EFFI"))
    if stem is None:
        raise InputError(unknown("energy keyword", word, _PROPERTIES))
    if subject == "GLOB":
        _read_global(draft, stem, value)
    else:
        _read_for_pump(draft, row.token(1), stem, value)


def _read_global(draft: Draft, stem: str, value: str) -> None:
    if stem == "PRICE":
        draft.energy = replace(draft.energy, price=_not_negative(draft, value, "the price"))
    elif stem == "PATT":
        draft.energy = replace(draft.energy, price_pattern=draft.find_pattern(value))
    else:
        efficiency = draft.read_number(value, "the efficiency")
        if efficiency <= 0:
            raise InputError("the efficiency must be greater than zero. It is in percent.")
        draft.energy = replace(draft.energy, efficiency=efficiency)


def _read_for_pump(draft: Draft, name: str, stem: str, value: str) -> None:
    pump = draft.find_link(name)
    if not isinstance(pump, Pump):
        raise InputError(f"'{name}' is not a pump. Name one, or remove this row.")
    if stem == "PRICE":
        pump = replace(pump, price=_not_negative(draft, value, "the price"))
    elif stem == "PATT":
        pump = replace(pump, price_pattern=draft.find_pattern(value))
    else:
        points = draft.find_curve(value)
        curve = tuple((flow * draft.units.flow, percent) for flow, percent in points)
        pump = replace(pump, efficiency_curve=curve)
    draft.links[name] = pump


def _not_negative(draft: Draft, token: str, what: str) -> float:
    number = draft.read_number(token, what)
    if number < 0:
        raise InputError(f"{what} must not be negative.")
    return number
