"""A fault in what only a run needs refuses a run, with its line, and is a warning at an instant."""

import pytest

from jaxpipe import Case, InputError, InputWarning, Problem, read_network
from tests.support.cases import TIME
from tests.support.day_referee import DAY

SOUND = (TIME / "rules-with-priority-else-and-or.inp").read_text()

# Some text of the sound file, what takes its place, and the cause that the message must give.
FAULTS = [
    ("TANK T1 LEVEL BELOW 2.2", "TANK T9 LEVEL BELOW 2.2", "rule low: .*T9"),
    ("TANK T1 LEVEL BELOW 2.2", "TANK T1 DEPTH BELOW 2.2", "rule low: .*DEPTH"),
    ("TANK T1 LEVEL BELOW 2.2", "TANK T1 LEVEL UNDER 2.2", "'UNDER' is not a comparison"),
    ("TANK T1 LEVEL BELOW 2.2", "TANK T1 LEVEL BELOW low", "rule low: the level"),
    ("TANK T1 LEVEL BELOW 2.2", "TANK T1 LEVEL BELOW", "not a condition"),
    ("TANK T1 LEVEL BELOW 2.2", "JUNCTION J1 FILLTIME < 2", "has no FILLTIME"),
    ("TANK T1 LEVEL BELOW 2.2", "PIPE P1 SETTING > 1", "has no setting"),
    ("TANK T1 LEVEL BELOW 2.2", "PUMP U1 STATUS > OPEN", "compare a status with IS or NOT"),
    ("CLOCKTIME < 6 AM", "CLOCKTIME < dawn", "rule night: .*dawn"),
    ("THEN PUMP U1 STATUS IS CLOSED", "THEN PUMP U1 CLOSED", "rule high: this is not an action"),
    ("THEN PUMP U1 STATUS IS CLOSED", "THEN PUMP U7 STATUS IS CLOSED", "rule high: .*U7"),
    ("THEN PUMP U1 STATUS IS CLOSED", "ELSE PUMP U1 STATUS IS CLOSED", "ELSE cannot follow IF"),
    ("PRIORITY 1", "PRIORITY first", "rule night: the priority"),
    ("Global Price 0.15", "Global Price dear", "dear"),
    ("Global Price 0.15", "Pump U9 Price 0.15", "U9"),
    ("Rule Timestep 0:15", "Rule Timestep often", "often"),
]


@pytest.mark.parametrize(("sound", "faulty", "cause"), FAULTS)
def test_a_fault_has_its_file_line_and_cause(write, sound, faulty, cause):
    line = SOUND[: SOUND.index(sound)].count("\n") + 1
    network = read_network(write("n.inp", SOUND.replace(sound, faulty)))

    with pytest.raises(InputError, match=cause) as raised:
        Problem(network, cases=[Case(duration=DAY)])
    (fault,) = raised.value.faults
    assert (fault.path.name, fault.line) == ("n.inp", line)

    with pytest.warns(InputWarning) as warned:
        Problem(network)
    assert fault.message in str(warned[0].message)


def test_an_instant_says_that_it_applies_no_rule(write):
    network = read_network(write("n.inp", SOUND))
    with pytest.warns(InputWarning, match=r"\[RULES\] are not applied at an instant"):
        Problem(network)


def test_a_disabled_rule_is_left_out(write):
    network = read_network(write("n.inp", SOUND.replace("PRIORITY 1", "PRIORITY 1\n DISABLED")))
    assert [rule.id for rule in network.rules] == ["low", "high", "restart"]
