"""Times and durations in EPANET's forms."""

import math
import re

from jaxpipe.reading.faults import InputError

HOUR = 3600
DAY = 24 * HOUR

_TIME = re.compile(r"([\d.,:]+)\s*([a-z]*)", re.ASCII)
_UNITS = {
    "sec": 1,
    "min": 60,
    "hou": HOUR,
    "hr": HOUR,
    "hrs": HOUR,
    "h": HOUR,
    "day": DAY,
    "": HOUR,
}


def parse_seconds(text: str) -> float:
    """Seconds in decimal hours, h:m, h:m:s, a number with a unit, or a time with AM or PM."""
    if match := _TIME.fullmatch(text.strip().lower()):
        unit = match[2][:3]
        try:
            parts = [float(part) for part in match[1].replace(",", ".").split(":")]
        except ValueError:
            parts = []
        amount = sum(part / 60**place for place, part in enumerate(parts))
        if 1 <= len(parts) <= 3 and math.isfinite(amount * DAY):
            if unit in ("am", "pm") and amount < 13:
                return (amount % 12 + 12 * (unit == "pm")) * HOUR
            if unit in _UNITS and (len(parts) == 1 or _UNITS[unit] == HOUR):
                return amount * _UNITS[unit]
    raise InputError(f"'{text}' is not a time. Write it as 6.5, 6:30, 30 MIN or 6:30 PM.")
