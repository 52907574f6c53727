"""Times and durations in EPANET's forms."""

import math
import re
from typing import Literal

from jaxpipe.reading.faults import InputError

MINUTE = 60  # s
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_TIME = re.compile(r"(?P<digits>[\d.,:]+)\s*(?P<unit>[a-z]*)", re.ASCII)
_MOST_PARTS = 3  # hours, minutes and seconds
_UNIT_LETTERS = 3  # a unit is known by its start, so that MIN and MINUTES are the same
_SECONDS_PER_UNIT = {
    "sec": 1,
    "min": MINUTE,
    "hou": HOUR,
    "hr": HOUR,
    "hrs": HOUR,
    "h": HOUR,
    "day": DAY,
    "": HOUR,
}


def parse_seconds(text: str) -> float:
    """Convert a time to seconds.

    It may be decimal hours, h:m, h:m:s, a number with a unit, or a time of day with AM or PM.
    """
    match = _TIME.fullmatch(text.strip().lower())
    seconds = _seconds(match["digits"], match["unit"][:_UNIT_LETTERS]) if match else None
    if seconds is None:
        raise InputError(f"'{text}' is not a time. Write it as 6.5, 6:30, 30 MIN or 6:30 PM.")
    return seconds


def parse_duration(text: str) -> int | Literal["file"]:
    """Convert the length of a run to whole seconds, unless it is the word "file"."""
    if text.strip().lower() == "file":
        return "file"
    try:
        return round(parse_seconds(text))
    except InputError:
        raise InputError(
            f"'{text}' is not a duration. Write it as 24:00 or 7 DAYS, or write file for the"
            " network's own."
        ) from None


def _seconds(digits: str, unit: str) -> float | None:
    """The seconds that these digits mean in this unit, or None if they are not a time."""
    amount = _decimal_amount(digits)
    if amount is None:
        return None

    if unit in ("am", "pm"):
        if amount >= 13:
            return None
        hours_since_midnight = amount % 12  # 12:30 AM is half past midnight
        if unit == "pm":
            hours_since_midnight += 12
        return hours_since_midnight * HOUR

    if unit not in _SECONDS_PER_UNIT:
        return None
    if ":" in digits and _SECONDS_PER_UNIT[unit] != HOUR:
        return None  # only hours are written with a colon
    return amount * _SECONDS_PER_UNIT[unit]


def _decimal_amount(digits: str) -> float | None:
    """Read 6:30, 6.5 or 6,5 as 6.5. Gives None for what is malformed or too large for any unit."""
    parts = digits.replace(",", ".").split(":")
    if len(parts) > _MOST_PARTS:
        return None
    try:
        amount = sum(float(part) / 60**place for place, part in enumerate(parts))
    except ValueError:
        return None
    return amount if math.isfinite(amount * DAY) else None


def truncated_seconds(text: str) -> int:
    """A time as EPANET takes it in a control or a rule: as hours in a float, rounded down.

    So 1:40 is 5,999 seconds.
    """
    seconds = parse_seconds(text)
    return int(min(seconds, seconds / HOUR * HOUR))


def in_hours(seconds: int) -> str:
    """Write a length of time, such as 24 h or 2:30 h."""
    return f"{seconds // HOUR if seconds % HOUR == 0 else hours_and_minutes(seconds)} h"


def hours_and_minutes(seconds: int) -> str:
    """Write a time as h:mm, or as h:mm:ss if it is not a whole minute."""
    whole_minutes, odd_seconds = divmod(int(seconds), MINUTE)
    hours, minutes = divmod(whole_minutes, HOUR // MINUTE)
    text = f"{hours}:{minutes:02}"
    return f"{text}:{odd_seconds:02}" if odd_seconds else text
