"""The [TIMES] section of an .inp file."""

from dataclasses import dataclass

from jaxpipe.network.inp_sections import Row, keyword
from jaxpipe.reading.clock import DAY, HOUR, parse_seconds
from jaxpipe.reading.faults import Faults, InputError, unknown

_OVER_TIME_STEMS = ("DURA", "HYDR", "RULE", "REPO")  # no instant depends on these
_IGNORED_STEMS = ("QUAL", "STAT", "MINI")  # of water quality, and of EPANET's own report
# The words to suggest in place of an unknown option.
_SUGGESTIONS = ("DURATION", "PATTERN", "START", "REPORT")


@dataclass
class Times:
    """The file's times in seconds, as `Network` defines them."""

    pattern_step: int = HOUR
    pattern_start: int = 0
    start_clocktime: int = 0
    duration: int = 0
    hydraulic_step: int = HOUR
    report_step: int = HOUR  # 0 stands for the pattern step
    rule_step: int | None = None


def read_times(rows: list[Row], faults: Faults, *, unread: Faults) -> Times:
    """Read the rows of [TIMES]. A time that has a fault, or no value, is left as it was.

    Faults in the times that only a run over time needs go to `unread`.
    """
    times = Times()
    for row in rows:
        if keyword(row.token(0), _OVER_TIME_STEMS):
            with unread.at(row.line):
                _read_time_of_run(times, row)
        elif not keyword(row.token(0), _IGNORED_STEMS):
            with faults.at(row.line):
                _read_time_of_instant(times, row)
    times.report_step = times.report_step or times.pattern_step
    return times


def _read_time_of_instant(times: Times, row: Row) -> None:
    """Read a row of PATTERN TIMESTEP, PATTERN START or START CLOCKTIME."""
    first_word = row.token(0)
    second_word = row.token(1)
    if not keyword(first_word, ("PATT", "STAR")):
        raise InputError(unknown("time option", first_word, _SUGGESTIONS))

    seconds = _seconds(row)
    if seconds is None:
        return
    if keyword(first_word, ["STAR"]):
        times.start_clocktime = seconds % DAY
    elif keyword(second_word, ["TIME"]):
        times.pattern_step = seconds or HOUR
    elif keyword(second_word, ["STAR"]):
        times.pattern_start = seconds
    else:
        raise InputError("write PATTERN TIMESTEP or PATTERN START before the time.")


def _read_time_of_run(times: Times, row: Row) -> None:
    """Read a row of DURATION, or of the HYDRAULIC, RULE or REPORT TIMESTEP."""
    option = keyword(row.token(0), _OVER_TIME_STEMS)
    if option == "DURA":
        times.duration = _nearest_second(row.tokens[1:] or ["0"])
        return
    if keyword(row.token(1), ["STAR"]):
        return  # REPORT START moves no solve, and results are given from time 0
    seconds = _seconds(row)
    if seconds is None:
        return
    if option == "HYDR":
        times.hydraulic_step = seconds or HOUR
    elif option == "RULE":
        times.rule_step = seconds or None
    else:
        times.report_step = seconds


def _seconds(row: Row) -> int | None:
    """The time that follows an option's two words, or None if the row has none."""
    lacks_second_word = row.token(1)[:1].isdigit()  # as in START 6 AM
    value = row.tokens[1:] if lacks_second_word else row.tokens[2:]
    return _nearest_second(value) if value else None


def _nearest_second(tokens: list[str]) -> int:
    return int(parse_seconds(" ".join(tokens)) + 0.5)  # with halves up
