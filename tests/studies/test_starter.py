"""`init`: a first problem file for a network."""

import pytest

import jaxpipe
from jaxpipe import InputError
from tests.support import networks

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
