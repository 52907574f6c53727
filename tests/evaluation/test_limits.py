"""Every kind of limit binds where EPANET says that it does. A new kind is covered by its row."""

from dataclasses import replace
from typing import NamedTuple

import pytest

import jaxpipe
from jaxpipe.problem.limits import LIMIT_KINDS
from tests.support import referee

# For the others, see test_days and test_faults.
KINDS = {name: kind for name, kind in LIMIT_KINDS.items() if not (kind.needs_time or kind.is_share)}

pytestmark = [
    pytest.mark.runs_briefly,
    pytest.mark.parametrize("kind", KINDS.values(), ids=list(KINDS)),
    pytest.mark.parametrize("is_safe", [True, False], ids=["safe", "beyond"]),
]

# In feet, inches, gallons a minute and psi. The lowest head and the lowest pressure are at
# different junctions, and the highest velocity and the steepest gradient in different pipes.
NETWORK = """\
[JUNCTIONS]
 J1 30 400
 J2 70 130
 J3 35 95
[RESERVOIRS]
 R1 200
[PIPES]
 P1 R1 J1 2600 10 120
 P2 J1 J2 1300 12 120
 P3 J2 J3 1600 4 120
 P4 J1 J3 2300 3 120
[OPTIONS]
 Units GPM
[END]
"""

PROBLEM = """\
format = 1
network = "net.inp"

[catalogs.main]
sizes = [{ diameter = 6, cost = 10 }, { diameter = 8, cost = 15 }]

[[decisions]]
pipes = ["P2"]
actions = ["size"]

[limits]
"""

FOOT = 0.3048  # m
INCH = 0.0254  # m
PSI = FOOT / 0.4333  # m of head, as EPANET has it
SI_PER_US_UNIT = {"pressure": PSI, "head": FOOT, "velocity": FOOT, "headloss_gradient": 1.0}

DESIGN = [0]
CHOICES = {"P2": ("size", 6 * INCH)}
A_LITTLE = 1e-3  # of the extreme value


class Extreme(NamedTuple):
    """Where a limit would bind first, and the value there in US units."""

    place: str
    value: float


@pytest.fixture
def extreme(write, kind):
    path = write("net.inp", NETWORK)
    answer = referee.answer(path, CHOICES, diameter_unit=INCH)
    head = answer.head | {"R1": 200}
    gradient = {
        pipe.id: 1000 * abs(head[pipe.start] - head[pipe.end]) / (pipe.length / FOOT)
        for pipe in jaxpipe.read_network(path).pipes
    }
    readings = {
        "pressure": answer.pressure,
        "head": answer.head,
        "velocity": answer.velocity,
        "headloss_gradient": gradient,
    }
    values = readings[kind.quantity]
    most_extreme = min if kind.side == "min" else max
    place = most_extreme(values, key=values.get)
    return Extreme(place, values[place])


@pytest.fixture
def bound(kind, extreme, is_safe):
    """A bound in US units, a little to one side of the extreme value."""
    lies_below = is_safe if kind.side == "min" else not is_safe
    return extreme.value * (1 - A_LITTLE if lies_below else 1 + A_LITTLE)


def check_verdicts(problem, kind, extreme, is_safe):
    assert jaxpipe.evaluate(problem, [DESIGN]).feasible.tolist() == [is_safe]

    result = jaxpipe.simulate(problem, DESIGN)
    assert result.feasible == is_safe
    (check,) = result.limits
    assert check.limit == kind.name
    assert check.where == extreme.place
    assert check.holds == is_safe
    in_si = extreme.value * SI_PER_US_UNIT[kind.quantity]
    assert check.value == pytest.approx(in_si, rel=A_LITTLE / 10)


def test_a_limit_given_in_python_is_in_si_units(write, kind, extreme, bound, is_safe):
    unlimited = jaxpipe.load_problem(write("problem.toml", PROBLEM))
    limits = jaxpipe.Limits(**{kind.name: bound * SI_PER_US_UNIT[kind.quantity]})
    check_verdicts(replace(unlimited, limits=limits), kind, extreme, is_safe)


def test_a_limit_in_a_file_is_in_the_networks_units(write, kind, extreme, bound, is_safe):
    path = write("problem.toml", f"{PROBLEM}{kind.name} = {bound}")
    check_verdicts(jaxpipe.load_problem(path), kind, extreme, is_safe)


def test_a_limit_in_a_file_can_be_set_at_one_place(write, kind, extreme, bound, is_safe):
    path = write("problem.toml", f"{PROBLEM}{kind.name_at}.{extreme.place} = {bound}")
    check_verdicts(jaxpipe.load_problem(path), kind, extreme, is_safe)
