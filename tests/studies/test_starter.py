"""`init`: a first problem file for a network."""

import pytest

import jaxpipe
from jaxpipe import InputError
from tests.support import day_referee, networks
from tests.support.day_referee import DAY
from tests.support.days import TOWN

pytestmark = pytest.mark.runs_briefly

# Junction S feeds a pump from a low well, so it has under a metre of pressure.
PUMP_WITH_SUCTION = """[JUNCTIONS]
S 14 0
[RESERVOIRS]
W 15
[PIPES]
IN W S 10 200 120
[PUMPS]
U S J3 POWER 5
[END]"""


def test_init_writes_a_problem_that_the_network_can_meet(write, tmp_path):
    network_file = write("town.inp", networks.grid(3).replace("[END]", PUMP_WITH_SUCTION))
    folder = tmp_path / "new"
    problem = jaxpipe.load_problem(jaxpipe.init(network_file, folder))
    assert problem.limits.min_pressure == 20
    assert list(problem.limits.min_pressure_at) == ["S"]

    offered = [size.diameter for size in problem.decisions[0].catalog]
    as_built = [offered.index(pipe.diameter) for pipe in problem.network.pipes]
    assert jaxpipe.simulate(problem, as_built).feasible
    assert "example price" in (folder / "example_prices.csv").read_text()

    with pytest.raises(InputError, match="exists already"):
        jaxpipe.init(network_file, folder)


def test_a_network_that_changes_gets_a_day_and_limits_that_it_meets_as_built(write, tmp_path):
    # Even with a duration of 0. The pumps' outlet is high, and P1 is short and narrow.
    text = TOWN.read_text().replace("48:00", "0").replace("J1  5 ", "J1  45")
    text = text.replace("600  250", "20  100")
    network_file = write("town.inp", text)
    problem = jaxpipe.load_problem(jaxpipe.init(network_file, tmp_path))
    (case,) = problem.load_cases
    assert case.period.duration == DAY

    as_built = day_referee.run(network_file, DAY)
    limits = problem.limits
    assert (limits.min_pressure, limits.max_pressure, limits.max_velocity) == (20, 80, 2)
    too_low = [name for name, seen in as_built.pressure.items() if min(seen) < 20]
    assert list(limits.min_pressure_at) == too_low == ["J1"]
    too_fast = [name for name, seen in as_built.velocity.items() if max(seen) > 2]
    assert list(limits.max_velocity_at) == too_fast == ["P1"]
    assert bool(limits.refill) == (as_built.level["T1"][-1] >= 3)

    offered = [size.diameter for size in problem.decisions[0].catalog]
    design = [offered.index(pipe.diameter) for pipe in problem.network.pipes]
    assert jaxpipe.simulate(problem, design).feasible


def test_instant_asks_only_for_a_minimum_pressure_at_time_zero(tmp_path):
    problem = jaxpipe.load_problem(jaxpipe.init(TOWN, tmp_path, instant=True))
    assert problem.limits == jaxpipe.Limits(min_pressure=20)
    assert not problem.runs_over_time
