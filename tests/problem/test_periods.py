"""A case with a duration, and the limits that only such a case has, in a problem file."""

import pytest

import jaxpipe
from jaxpipe import InputError, InputWarning
from tests.support.cases import SMALL_PROBLEM, TIME
from tests.support.day_referee import DAY, HOUR
from tests.support.days import TOWN

A_DAY = '[[cases]]\nduration = "24:00"\n'
FOOT = 0.3048  # m


@pytest.fixture
def load(write):
    """Loads a problem of a network with tanks, with more text after its minimum pressure."""

    def load(more, network=TOWN):
        write("net.inp", network.read_bytes())
        return jaxpipe.load_problem(write("p.toml", SMALL_PROBLEM + more))

    return load


@pytest.mark.parametrize(
    ("written", "seconds"), [('"24:00"', DAY), ('"2:30"', 2.5 * HOUR), ('"file"', 2 * DAY)]
)
def test_a_run_is_one_load_case_of_its_duration(load, written, seconds):
    (case,) = load(f"[[cases]]\nduration = {written}").load_cases
    assert case.period.duration == seconds


def test_a_tank_must_stay_a_centimetre_above_its_minimum_but_only_in_a_run(load):
    run, instant = load(f"{A_DAY}[[cases]]").load_cases
    assert run.limits["min_level"].tolist() == pytest.approx([0.51])
    assert instant.limits["min_level"].tolist() == [-float("inf")]


@pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning")  # the sizes are not in inches
def test_levels_are_in_the_networks_units(load):
    problem = load(f"min_level = 3\n{A_DAY}", network=TIME / "volume-curve-in-us-units.inp")
    assert problem.limits.min_level == pytest.approx(3 * FOOT)


@pytest.mark.parametrize(
    ("more", "faulty_row", "cause"),
    [
        ("refill = true", "refill", "applies only in a run over time"),
        ("max_starts = 2", "max_starts", "applies only in a run over time"),
        (f"max_starts = 2.5\n{A_DAY}", "max_starts", "whole number"),
        (f'refill = ["T2"]\n{A_DAY}', "refill", "T2"),
        (f'refill = ["R1"]\n{A_DAY}', "refill", "R1"),
        (f"min_level_at.J1 = 1\n{A_DAY}", "min_level_at", "J1"),
        (f"max_starts_at.P1 = 1\n{A_DAY}", "max_starts_at", "P1"),
        (f'{A_DAY}time = "6:00"', "time", "runs from time 0"),
        ('[[cases]]\nduration = "all day"', "duration", "all day"),
        ('[[cases]]\nduration = "90000:00"', "duration", "at most 3,650 days"),
        (
            f'{A_DAY}fire_flow = {{ nodes = "all", flow = 5, start = "25:00" }}',
            "fire_flow",
            "must start within the run",
        ),
        (
            '[[cases]]\nfire_flow = { nodes = "all", flow = 5, start = "2:00" }',
            "fire_flow",
            "only in a run",
        ),
    ],
)
def test_a_fault_has_its_line_and_cause(load, more, faulty_row, cause):
    with pytest.raises(InputError, match=cause) as raised:
        load(more)
    (fault,) = raised.value.faults
    assert (SMALL_PROBLEM + more).splitlines()[fault.line - 1].startswith(faulty_row)


def test_a_run_of_too_many_steps_is_refused_before_anything_is_solved(load, write):
    text = TOWN.read_text().replace("Duration 48:00", "Duration 72:00\n Hydraulic Timestep 1 sec")
    with pytest.raises(InputError, match="259,200 steps, and the limit is 200,000"):
        load('[[cases]]\nduration = "file"', network=write("fine.inp", text))


def test_an_instant_at_a_later_time_does_not_pass_for_epanets(load):
    with pytest.warns(InputWarning, match="still at their initial level.*unlike in EPANET"):
        load('[[cases]]\ntime = "18:00"')
