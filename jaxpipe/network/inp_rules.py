"""The [RULES] section of an .inp file. A rule is these rows, in this order:

RULE id
IF premise, and then any AND or OR premises
THEN action, and then any AND actions
[ELSE action, and then any AND actions]
[PRIORITY number]
[DISABLED]
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, cast, get_args

from jaxpipe.network.inp_controls import read_action
from jaxpipe.network.inp_draft import Draft
from jaxpipe.network.inp_links import setting_unit
from jaxpipe.network.inp_sections import Row, keyword
from jaxpipe.network.model import (
    Junction,
    LinkReading,
    NodeReading,
    Pipe,
    Premise,
    Relation,
    Rule,
    RuleAction,
    SystemReading,
    Valve,
)
from jaxpipe.reading.clock import HOUR, truncated_seconds
from jaxpipe.reading.faults import InputError, unknown

_TOLERANCE = 0.001  # of a comparison, in the file's unit; for a fill or drain time, in seconds

# For each part of a rule, the words with which the next row may begin.
_MAY_FOLLOW = {
    "RULE": ("IF",),
    "IF": ("AND", "OR", "THEN"),
    "THEN": ("AND", "ELSE", "PRIORITY", "DISABLED"),
    "ELSE": ("AND", "PRIORITY", "DISABLED"),
    "PRIORITY": ("DISABLED",),
    "DISABLED": (),
}
_CLAUSES = ("AND", "OR", *_MAY_FOLLOW)
_NODE_WORDS = ("NODE", "JUNC", "RESER", "TANK")
_LINK_WORDS = ("LINK", "PIPE", "PUMP", "VALVE")
_SUBJECTS = ("NODE", "JUNCTION", "RESERVOIR", "TANK", *_LINK_WORDS, "SYSTEM")
_STATUSES = ("OPEN", "CLOSED", "ACTIVE")
_RELATIONS: dict[str, Relation] = {
    **{relation: relation for relation in get_args(Relation)},
    "IS": "=",
    "NOT": "<>",
    "BELOW": "<",
    "ABOVE": ">",
}
_LETTERS_OF_A_READING = 4  # that must be written


@dataclass
class _RuleDraft:
    """A rule while its rows are being read."""

    id: str
    part: str = "RULE"  # the last of `_MAY_FOLLOW` that a row began with
    conditions: list[list[Premise]] = field(default_factory=list)
    if_true: list[RuleAction] = field(default_factory=list)
    if_false: list[RuleAction] = field(default_factory=list)
    priority: float = 0.0


def read_rules(draft: Draft, rows: list[Row]) -> tuple[Rule, ...]:
    """Read the rules that are not disabled. Each one's first fault goes to `draft.unread`."""
    rules = [_read_rule(draft, own) for own in rows_by_rule(rows)]
    return tuple(rule for rule in rules if rule)


def rows_by_rule(rows: Sequence[Row]) -> list[list[Row]]:
    """The rows of [RULES], split at each heading. Any before the first stay together."""
    rules: list[list[Row]] = []
    for row in rows:
        if keyword(row.id, ["RULE"]) or not rules:
            rules.append([])
        rules[-1].append(row)
    return rules


def _read_rule(draft: Draft, rows: list[Row]) -> Rule | None:
    """Read one rule's rows. Gives None if it is disabled or has a fault."""
    heading, *clauses = rows
    if not keyword(heading.id, ["RULE"]):
        message = "this row belongs to no rule. Begin each rule with a row 'RULE id'."
        draft.unread.add(message, heading.line)
        return None

    rule = _RuleDraft(id=heading.token(1))
    for row in clauses:
        try:
            _read_clause(draft, rule, row)
        except InputError as error:
            draft.unread.add(f"rule {rule.id}: {error}", row.line)
            return None
    if not rule.if_true:
        message = f"rule {rule.id}: it has no action. Add a row that begins with THEN."
        draft.unread.add(message, heading.line)
        return None
    if rule.part == "DISABLED":
        return None
    return Rule(
        id=rule.id,
        conditions=tuple(map(tuple, rule.conditions)),
        if_true=tuple(rule.if_true),
        if_false=tuple(rule.if_false),
        priority=rule.priority,
    )


def _read_clause(draft: Draft, rule: _RuleDraft, row: Row) -> None:
    """Add one row to a rule."""
    word = keyword(row.id, _CLAUSES)
    if word is None:
        raise InputError(unknown("keyword", row.id, _CLAUSES))
    if word not in _MAY_FOLLOW[rule.part]:
        expected = " or ".join(_MAY_FOLLOW[rule.part]) or "RULE"
        raise InputError(f"{word} cannot follow {rule.part}. This row must begin with {expected}.")
    if word in _MAY_FOLLOW:
        rule.part = word

    if word == "OR":  # it binds tighter than AND
        rule.conditions[-1].append(_read_premise(draft, row))
    elif rule.part == "IF":
        rule.conditions.append([_read_premise(draft, row)])
    elif rule.part == "THEN":
        rule.if_true.append(_read_rule_action(draft, row))
    elif rule.part == "ELSE":
        rule.if_false.append(_read_rule_action(draft, row))
    elif rule.part == "PRIORITY":
        rule.priority = draft.read_number(row.token(1), "the priority")


def _read_rule_action(draft: Draft, row: Row) -> RuleAction:
    """Read `THEN PUMP id STATUS IS value`, of which only the ID and the value count."""
    if len(row.tokens) != 6:
        raise InputError(f"this is not an action. Write it as '{row.id} PUMP P1 STATUS IS OPEN'.")
    link = draft.find_link(row.token(2))
    value = row.token(5)
    if keyword(value, ["ACTIVE"]):
        message = "as in EPANET, ACTIVE does nothing. To make a valve regulate, give its setting."
        draft.faults.warn(message, row.line)
        return RuleAction(link.id, action=None)
    return RuleAction(link.id, read_action(draft, link, word=value))


def _read_premise(draft: Draft, row: Row) -> Premise:
    """Read `IF TANK id LEVEL ABOVE value`, or `IF SYSTEM TIME > value [unit]`."""
    subject = row.token(1)
    is_of_system = keyword(subject, ["SYST"]) is not None
    if len(row.tokens) not in ((5, 6) if is_of_system else (6,)):
        examples = f"'{row.id} TANK T1 LEVEL ABOVE 4' or '{row.id} SYSTEM TIME >= 6:00'"
        raise InputError(f"this is not a condition. Write it as {examples}.")
    if is_of_system:
        return _system_premise(draft, row)
    if keyword(subject, _NODE_WORDS):
        return _node_premise(draft, row)
    if keyword(subject, _LINK_WORDS):
        return _link_premise(draft, row)
    raise InputError(unknown("kind of object", subject, _SUBJECTS))


def _system_premise(draft: Draft, row: Row) -> Premise:
    reading = _reading(row.token(2), get_args(SystemReading), of="the system")
    relation = _relation(row.token(3))
    if reading == "demand":
        unit = draft.units.flow
        value = draft.read_number(row.tokens[-1], "the demand") * unit
        tolerance = _TOLERANCE * unit
    else:
        value = truncated_seconds(" ".join(row.tokens[4:]))
        tolerance = 0
    return Premise(
        subject="system",
        id="",
        reading=reading,
        relation=relation,
        value=value,
        tolerance=tolerance,
    )


def _node_premise(draft: Draft, row: Row) -> Premise:
    node = draft.find_node(row.token(2))
    word = "HEAD" if keyword(row.token(3), ["GRADE"]) else row.token(3)
    reading = _reading(word, get_args(NodeReading), of="a node")
    is_a_time = reading in ("filltime", "draintime")
    if is_a_time and isinstance(node, Junction):
        raise InputError(f"the junction {node.id} has no {reading.upper()}. Name a tank.")

    units = draft.units
    unit = {"demand": units.flow, "pressure": units.pressure}.get(reading, units.length)
    number = draft.read_number(row.token(5), f"the {reading}")
    return Premise(
        subject="node",
        id=node.id,
        reading=reading,
        relation=_relation(row.token(4)),
        value=number * (HOUR if is_a_time else unit),
        tolerance=_TOLERANCE * (1 if is_a_time else unit),
    )


def _link_premise(draft: Draft, row: Row) -> Premise:
    link = draft.find_link(row.token(2))
    reading = _reading(row.token(3), get_args(LinkReading), of="a link")
    relation = _relation(row.token(4))

    status = keyword(row.token(5), _STATUSES)
    if status or reading == "status":
        if status is None or relation not in ("=", "<>"):
            raise InputError("compare a status with IS or NOT, to OPEN, CLOSED or ACTIVE.")
        word = cast(Literal["open", "closed", "active"], status.lower())
        return Premise(subject="link", id=link.id, reading="status", relation=relation, value=word)

    if reading == "flow":
        unit = draft.units.flow
    elif isinstance(link, Pipe) or (isinstance(link, Valve) and link.kind == "GPV"):
        raise InputError(f"the link {link.id} has no setting. Ask for its STATUS or its FLOW.")
    else:
        unit = setting_unit(link.kind, draft.units) if isinstance(link, Valve) else 1.0
    return Premise(
        subject="link",
        id=link.id,
        reading=reading,
        relation=relation,
        value=draft.read_number(row.token(5), f"the {reading}") * unit,
        tolerance=_TOLERANCE * unit,
    )


def _reading(word: str, known: tuple[str, ...], *, of: str) -> Any:
    """Which of the known readings a word names."""
    for reading in known:
        if keyword(word, [reading[:_LETTERS_OF_A_READING].upper()]):
            return reading
    raise InputError(unknown(f"property of {of}", word, [reading.upper() for reading in known]))


def _relation(word: str) -> Relation:
    if word.upper() not in _RELATIONS:
        raise InputError(f"'{word}' is not a comparison. Use one of {', '.join(_RELATIONS)}.")
    return _RELATIONS[word.upper()]
