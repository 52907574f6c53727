"""The [TIMES] section of an .inp file."""

from dataclasses import dataclass

from jaxpipe.network.inp_sections import Row, keyword
from jaxpipe.reading.clock import DAY, HOUR, parse_seconds
from jaxpipe.reading.faults import Faults, InputError, unknown

# The state at one instant does not depend on these.
_IGNORED_STEMS = ("DURA", "HYDR", "QUAL", "RULE", "REPO", "STAT", "MINI")
# The words to suggest in place of an unknown option.
_SUGGESTIONS = ("DURATION", "PATTERN", "START", "REPORT")


@dataclass
class Times:
    """The times that the state at an instant depends on, in seconds, as `Network` defines them."""

    pattern_step: int = HOUR
    pattern_start: int = 0
    start_clocktime: int = 0


def read_times(rows: list[Row], faults: Faults) -> Times:
    """Read the rows of [TIMES]. A time that has a fault, or no value, is left as it was."""
    times = Times()
    for row in rows:
        with faults.at(row.line):
            _read_time(times, row)
    return times


def _read_time(times: Times, row: Row) -> None:
    """Read a row of PATTERN TIMESTEP, PATTERN START or START CLOCKTIME, and pass others over."""
    first_word = row.token(0)
    second_word = row.token(1)
    if keyword(first_word, _IGNORED_STEMS):
        return
    if not keyword(first_word, ("PATT", "STAR")):
        raise InputError(unknown("time option", first_word, _SUGGESTIONS))

    lacks_second_word = second_word[:1].isdigit()  # as in START 6 AM
    value = row.tokens[1:] if lacks_second_word else row.tokens[2:]
    if not value:
        return
    seconds = int(parse_seconds(" ".join(value)) + 0.5)  # to the nearest, with halves up

    if keyword(first_word, ["STAR"]):
        times.start_clocktime = seconds % DAY
    elif keyword(second_word, ["TIME"]):
        times.pattern_step = seconds or HOUR
    elif keyword(second_word, ["STAR"]):
        times.pattern_start = seconds
    else:
        raise InputError("write PATTERN TIMESTEP or PATTERN START before the time.")
