"""Runs over time, against EPANET."""

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from jaxpipe import read_network, simulate
from tests.support import day_referee
from tests.support.cases import TIME, shared
from tests.support.day_referee import DAY
from tests.support.days import assert_same_run

pytestmark = [
    pytest.mark.runs_briefly,
    pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning"),
]


def assert_as_in_epanet(path, expected, *, metres=0.002, share=1e-4):
    network = read_network(path)
    (case,) = simulate(network, duration=expected.times[-1]).cases
    assert_same_run(case.period, expected, network.units, metres=metres, share=share)


@pytest.mark.parametrize("path", sorted(TIME.glob("*.inp")), ids=lambda path: path.stem)
def test_each_of_epanets_rules_over_time_is_followed(path):
    assert_as_in_epanet(path, day_referee.run(path))


@pytest.mark.parametrize("name", ["es_dtown_iglesias", "us_ky3"])
def test_a_real_file_has_epanets_day(name):
    path = shared("networks", f"{name}.inp")
    assert_as_in_epanet(path, day_referee.run(path, DAY), metres=0.02, share=5e-4)


RULES = TIME / "rules-with-priority-else-and-or.inp"
LEVELS = st.integers(100, 560).map(lambda centimetres: centimetres / 100)
MINUTES = st.integers(1, 1439).map(lambda minutes: f"{minutes // 60}:{minutes % 60:02}")


@settings(max_examples=25)
@given(
    levels=st.lists(LEVELS, min_size=4, max_size=4, unique=True),
    times=st.lists(MINUTES, min_size=3, max_size=3),
    rule_minutes=st.integers(1, 59),
    diameter=st.integers(7, 14),
)
def test_rules_act_as_in_epanet_whatever_their_numbers(
    tmp_path_factory, levels, times, rule_minutes, diameter
):
    changes = {
        "BELOW 3.9": f"BELOW {levels[0]}",
        "BELOW 2.2": f"BELOW {levels[1]}",
        "ABOVE 4.7": f"ABOVE {levels[2]}",
        "<= 3.6": f"<= {levels[3]}",
        ">= 10 PM": f">= {times[0]}",
        "< 6 AM": f"< {times[1]}",
        "= 30:20": f"= {times[2]}",
        "Timestep 0:15": f"Timestep 0:{rule_minutes:02}",
        "0.5  6  10": f"0.5  6  {diameter}",
    }
    text = RULES.read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    path = tmp_path_factory.mktemp("rules") / "n.inp"
    path.write_text(text)

    expected = day_referee.run(path, DAY)
    assume(min(expected.level["T1"]) > 0.51)  # once a tank empties, round-off decides EPANET's run
    assert_as_in_epanet(path, expected)
