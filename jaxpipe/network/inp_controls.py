"""The rows of an .inp file that operate links: [STATUS] at the start, and [CONTROLS] later."""

import re
from typing import Literal

from jaxpipe.network.inp_draft import Draft
from jaxpipe.network.inp_links import setting_unit
from jaxpipe.network.inp_sections import Row, keyword
from jaxpipe.network.instant import operate
from jaxpipe.network.model import Control, Junction, LinkAction, Pipe, Pump, Valve
from jaxpipe.reading.clock import DAY, parse_seconds, truncated_seconds
from jaxpipe.reading.faults import InputError

_LEADING_INTEGER = re.compile(r"\d{1,18}", re.ASCII)
_ROUNDING_ALLOWANCE = 1e-6  # s; a time in decimal hours may fall just short of a whole second


def read_status(draft: Draft, row: Row) -> None:
    """Read a row of [STATUS]: a link, or the first and last of a range, and then an action."""
    if len(row.tokens) < 2:
        raise InputError(f"the row for '{row.id}' has no status. Add OPEN, CLOSED or a setting.")
    if len(row.tokens) == 2:
        links = [draft.find_link(row.id)]
    else:
        first, last = row.tokens[:2]
        in_range = [link for link in draft.links.values() if _is_between(link.id, first, last)]
        links = [link for link in in_range if not _has_check_valve(link)]

    for link in links:
        action = read_action(draft, link, word=row.tokens[-1])
        if isinstance(link, Pipe) and not isinstance(action, str):
            continue  # a pipe has no setting
        draft.links[link.id] = operate(link, action)


def read_control(draft: Draft, row: Row) -> None:
    """Read a row of [CONTROLS], which has one of two forms and may end with DISABLED.

    column  0     1   2       3   4               5     6            7
            LINK  id  action  AT  TIME|CLOCKTIME  time  [unit]
            LINK  id  action  IF  NODE            id    ABOVE|BELOW  level
    """
    if keyword(row.tokens[-1], ["DISABLED"]):
        return
    when = _kind_of_condition(row)
    link = draft.find_link(row.token(1))
    action = read_action(draft, link, word=row.token(2))

    if when in ("time", "clocktime"):
        time_and_unit = " ".join(row.tokens[5:7])
        seconds = int(parse_seconds(time_and_unit) + _ROUNDING_ALLOWANCE)
        early = seconds - truncated_seconds(time_and_unit)
        if when == "clocktime":
            seconds %= DAY
        control = Control(
            link=link.id, action=action, when=when, threshold=seconds, seconds_early=early
        )
    else:
        node = draft.find_node(row.token(5))
        unit = draft.units.pressure if isinstance(node, Junction) else draft.units.length
        level = draft.number(row, column=7, what="level") * unit
        control = Control(link=link.id, action=action, when=when, threshold=level, node=node.id)
    draft.controls.append(control)


def _kind_of_condition(row: Row) -> Literal["time", "clocktime", "above", "below"]:
    """Tell what a control waits for, by its keyword and the columns that must follow that."""
    if len(row.tokens) >= 6:
        if keyword(row.token(4), ["TIME"]):
            return "time"
        if keyword(row.token(4), ["CLOCKTIME"]):
            return "clocktime"
    if len(row.tokens) >= 8:
        if keyword(row.token(6), ["ABOVE"]):
            return "above"
        if keyword(row.token(6), ["BELOW"]):
            return "below"
    raise InputError(
        "this is not a control. Write 'LINK id action IF NODE id ABOVE|BELOW value'"
        " or 'LINK id action AT TIME|CLOCKTIME time'."
    )


def read_action(draft: Draft, link: Pipe | Pump | Valve, word: str) -> LinkAction:
    """Read what is done to a link: OPEN, CLOSED, or a speed or setting, which is given in SI."""
    if _has_check_valve(link):
        raise InputError(
            f"pipe {link.id} has a check valve, so its status cannot be set. Remove this row."
        )
    if keyword(word, ["OPEN"]):
        return "open"
    if keyword(word, ["CLOSED"]):
        return "closed"
    if word[:1].isalpha():
        raise InputError(f"'{word}' is not a status. Write OPEN, CLOSED or a setting.")

    value = draft.read_number(word, "the setting")
    if value < 0:
        raise InputError("the setting must not be negative.")
    if not isinstance(link, Valve):
        return value
    if link.kind == "GPV":
        raise InputError(f"the GPV {link.id} takes no number. Write OPEN or CLOSED.")
    return value * setting_unit(link.kind, draft.units)


def _has_check_valve(link: Pipe | Pump | Valve) -> bool:
    return isinstance(link, Pipe) and link.check_valve


def _is_between(name: str, first: str, last: str) -> bool:
    """Whether an ID is in a range: by number if both ends start with one, and else as text."""
    lowest = _leading_integer(first)
    highest = _leading_integer(last)
    if lowest > 0 and highest > 0:
        return lowest <= _leading_integer(name) <= highest
    return first <= name <= last


def _leading_integer(text: str) -> int:
    """The whole number that a text starts with, or 0 if it starts with none."""
    match = _LEADING_INTEGER.match(text)
    return int(match.group()) if match else 0
