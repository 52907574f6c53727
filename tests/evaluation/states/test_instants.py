"""`solve` at an instant: against EPANET, on any batch, and with bad input."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import jaxpipe
from jaxpipe import InputError, Junction, Network, Pipe, Reservoir, Status, read_network, solve
from jaxpipe.evaluation.confirm import confirm
from jaxpipe.evaluation.states import direct
from jaxpipe.network.model import PressureDemand
from tests.support import networks, referee
from tests.support.cases import OPTIMUM, PROBLEMS, SMALL, shared
from tests.support.samples import assert_as_expected, in_epanet, own_values, row, varied

pytestmark = [
    pytest.mark.runs_briefly,
    pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning"),
]

EVERY_REAL = ("diameter", "roughness", "demand", "source_head")
GRIDS = {
    "gravity": {"formula": "D-W", "minor_losses": True},
    "equipment": {"features": ("PRV", "CV", "LAW", "FCV", "EMITTER", "PDA"), "minor_losses": True},
}


@pytest.fixture(scope="module", params=list(GRIDS))
def grid(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("grid") / "n.inp"
    path.write_text(networks.grid(8, **GRIDS[request.param]))
    return read_network(path)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "n.inp"
    path.write_text(SMALL)
    return read_network(path)


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6))
@example(seed=3000)  # a junction without demand, between a closed pipe and a closed valve
def test_any_inputs_give_epanets_heads_demands_and_flows(grid, seed):
    keywords = varied(grid, EVERY_REAL, count=3, seed=seed)
    keywords["closed"] = np.random.default_rng(seed).random((3, len(grid.pipes))) < 0.06
    expected = in_epanet(grid, **row(keywords, 1))
    assume(expected and not expected.is_cut_off)
    state = solve(grid, **keywords)
    assert_as_expected(state, 1, expected)
    elevation = [junction.elevation for junction in grid.junctions]
    np.testing.assert_allclose(state.pressure[1], expected.head - elevation, atol=1e-3)
    assert not state.flow[1, : len(grid.pipes)][keywords["closed"][1]].any()


@pytest.mark.parametrize(
    "path",
    [
        "benchmarks/modena/network.inp",
        "networks/br_malhateste.inp",
        "networks/cy_ltown.inp",
        "networks/pl_base.inp",  # with junctions behind closed pipes
        "networks/us_ky3.inp",
    ],
)
def test_real_networks_under_random_roughness_and_demand(path):
    network = read_network(shared(*path.split("/")))
    keywords = varied(network, ["roughness", "demand"], count=2)
    state = solve(network, **keywords)
    for number in range(2):
        assert_as_expected(state, number, in_epanet(network, **row(keywords, number)))


def test_a_junction_behind_a_closed_pipe_has_epanets_head(write):
    text = SMALL.replace("[RESERVOIRS]", " J4 9 0\n[RESERVOIRS]")
    text = text.replace("[OPTIONS]", " P5 J3 J4 50 100 120 0 Closed\n[OPTIONS]")
    network = read_network(write("n.inp", text))
    assert_as_expected(solve(network), (), in_epanet(network))


def test_a_later_instant_has_its_own_demands(write):
    text = SMALL.replace("[OPTIONS]", "[PATTERNS]\n 1 1 0.5 2\n[OPTIONS]")
    state = solve(read_network(write("n.inp", text)), time=7200)
    np.testing.assert_allclose(state.demand, [0.010, 0.017, 0.012], rtol=1e-6)
    expected = referee.answer(write("n.inp", text), time=7200).head
    np.testing.assert_allclose(state.head, list(expected.values()), atol=1e-3)


def test_a_design_gives_every_load_case_with_each_duplicate_beside_its_pipe(gessler):
    designs = np.vstack([OPTIMUM, np.random.default_rng(0).integers(0, 8, (3, 8))])
    state = solve(gessler, designs, precision="float64")
    assert state.head.shape == (4, 3, 10)
    assert state.flow.shape == (4, 3, 14)

    ids = [junction.id for junction in gessler.network.junctions]
    for number, design in enumerate(designs):
        choices = jaxpipe.simulate(gessler, design).best.choices
        for case, load_case in enumerate(gessler.load_cases):
            demands = dict(zip(ids, load_case.state.demands * 1000, strict=True))
            answer = referee.answer(PROBLEMS / "gessler.inp", choices, 120, demands=demands)
            links = gessler.network.links
            flows = [answer.flow[one.id] + answer.flow.get(f"{one.id}_dup", 0) for one in links]
            heads = [answer.head[name] for name in ids]
            np.testing.assert_allclose(state.head[number, case], heads, atol=1e-3)
            np.testing.assert_allclose(state.flow[number, case] * 1000, flows, atol=1e-2)
            np.testing.assert_allclose(state.demand[number, case], load_case.state.demands)


def test_keywords_change_a_designs_own_pipes_and_not_their_duplicates(small):
    catalog = [jaxpipe.Size(0.15, 40, roughness=140)]
    decisions = [jaxpipe.Decision(["P2", "P4"], ["leave", "duplicate"], catalog)]
    cases = [jaxpipe.Case(demand_multiplier=factor) for factor in np.linspace(1, 2, 17)]
    problem = jaxpipe.Problem(small, decisions, cases=cases)
    closed = np.array([[False] * 4, [False, True, False, False]])
    state = solve(problem, [1, 1], roughness=[90, 80, 70, 60], closed=closed)

    with referee.opened(small.file.path) as epanet:
        epanet.apply(dict.fromkeys(["P2", "P4"], ("duplicate", 0.15)), roughness=140)
        for pipe, roughness in zip(small.pipes, [90, 80, 70, 60], strict=True):
            epanet.set_pipe(pipe.id, roughness=roughness)
        epanet.load(multiplier=2, closed=["P2"])
        answer = epanet.solve()
    assert state.head.shape == (2, 17, 3)
    np.testing.assert_allclose(state.head[1, -1], list(answer.head.values()), atol=1e-3)
    assert state.flow[1, -1, 1] * 1000 == pytest.approx(answer.flow["P2_dup"], abs=1e-2)


def test_any_batch_runs_on_one_program_and_no_row_depends_on_another(small, on_devices):
    keywords = varied(small, ["roughness", "demand"], count=30_000)
    whole = solve(small, **keywords)
    programs = len(direct._solve_block._compiled)
    for rows in (slice(0), 7, slice(7, 8), slice(100, 613)):
        np.testing.assert_array_equal(solve(small, **row(keywords, rows)).flow, whole.flow[rows])

    table = solve(small, roughness=keywords["roughness"][:5, None], demand=keywords["demand"][:3])
    assert table.converged.shape == (5, 3)
    np.testing.assert_array_equal(table.head[2, 2], whole.head[2])
    assert len(direct._solve_block._compiled) == programs
    with on_devices(3):
        for count in (1, 30_000):
            shared_out = solve(small, **row(keywords, slice(count)))
            np.testing.assert_array_equal(shared_out.head, whole.head[:count])


def test_a_row_that_float32_would_get_wrong_is_solved_again():
    # The spanning tree sends the town's water through the two thin pipes of a farm.
    ends = [("R", "farm"), ("farm", "town"), ("R", "a"), ("a", "b"), ("b", "town")]
    network = Network(
        [Junction("farm", 0, 1e-5), Junction("a", 0), Junction("b", 0), Junction("town", 0, 3.3)],
        [Reservoir("R", 100)],
        [Pipe(f"P{number}", *pair, 1000, 1.5, 120) for number, pair in enumerate(ends)],
    )
    diameter = [[0.004, 0.004, 1.5, 1.5, 1.5], [1e-7, 0.1, 1.5, 1.5, 1.5], [1.5] * 5]
    exact = solve(network, diameter=diameter, precision="float64")
    assert exact.converged.all()
    np.testing.assert_allclose(solve(network, diameter=diameter).head, exact.head, atol=1e-3)


def test_a_demand_that_is_cut_off_fails_its_row_unless_it_is_pressure_driven(small):
    closed = np.array([[False, False, True, False], [False, False, True, True]])
    state = solve(small, closed=closed)
    assert state.status.tolist() == [Status.CONVERGED, Status.CUT_OFF]
    assert np.isnan([state.head[1], state.pressure[1], state.demand[1]]).all()
    assert np.isnan(state.flow[1]).all()

    driven = solve(replace(small, pressure_demand=PressureDemand(0, 10)), closed=closed)
    assert driven.converged.all()
    np.testing.assert_allclose(driven.demand[1], [0.005, 0.0085, 0], atol=1e-6)


def test_it_works_inside_jit_vmap_and_scan_where_a_wrong_value_spoils_one_row(small):
    keywords = varied(small, EVERY_REAL, count=12)
    expected = solve(small, **keywords)
    wrong = [("diameter", -0.1), ("roughness", 0), ("demand", np.nan), ("source_head", np.inf)]
    for number, (name, value) in enumerate(wrong):
        keywords[name][number, -1] = value

    @jax.jit
    def scan(batches):
        each = jax.vmap(lambda one: solve(small, **one))
        return jax.lax.scan(lambda carry, rows: (carry, each(rows)), None, batches)[1]

    found = scan({name: values.reshape(3, 4, -1) for name, values in keywords.items()})
    assert found.converged.tolist() == [[False] * 4, [True] * 4, [True] * 4]
    assert (found.status[0] == Status.INVALID_DESIGN).all()
    assert np.isnan(found.head[0]).all()
    np.testing.assert_allclose(found.head[1:].reshape(8, 3), expected.head[4:], atol=1e-3)


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("diameter", -0.1, r"diameter\[1, 2\], of pipe P3, must be a positive number, not -0.1"),
        ("diameter", 1e-60, "diameter.*that float32 can hold"),
        ("roughness", np.nan, "roughness.*pipe P3.*not nan"),
        ("demand", np.nan, "demand.*junction J3, must be a finite number"),
    ],
)
def test_a_wrong_value_names_its_argument_and_its_place(small, name, value, complaint):
    keywords = varied(small, EVERY_REAL, count=2)
    keywords[name][1, 2] = value
    with pytest.raises(InputError, match=complaint):
        solve(small, **keywords)


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"diameter": np.ones((5, 3))}, r"diameter must have the shape \(\.\.\., 4\).*\(5, 3\)"),
        ({"source_head": 60}, r"source_head must have the shape \(\.\.\., 1\)"),
        ({"demand": [[1, 2, 3], [1]]}, "demand must be an array"),
        ({"roughness": ["a"] * 4}, "roughness must be an array of real numbers"),
        ({"closed": [0, 1, 2, 3]}, "closed must be true or false"),
        ({"roughness": np.ones((2, 4)), "demand": np.ones((5, 3))}, r"roughness has \(2,\).*\(5,"),
        ({"demand": np.ones((5, 3)), "duration": 7200}, r"in a run, demand must.*\.\.\., 3, 3"),
        ({"designs": [0, 0]}, "a network has no decisions"),
        ({"time": [0, 3600]}, "time must be one number"),
        ({"time": "6:00"}, "time must be zero or more seconds"),
        ({"time": 0, "duration": 60}, "Give a time or a duration"),
        ({"precision": "double"}, "precision must be"),
    ],
)
def test_a_wrong_shape_or_type_names_its_argument(small, keywords, complaint):
    with pytest.raises(InputError, match=complaint):
        solve(small, **keywords)


def test_a_results_designs_are_a_batch(gessler):
    designs = confirm(gessler, [OPTIMUM, [1] * 8])
    by_numbers = solve(gessler, [design.options for design in designs])
    np.testing.assert_array_equal(solve(gessler, designs).head, by_numbers.head)


def test_what_a_problem_decides_for_itself_is_refused(gessler):
    with pytest.raises(InputError, match="either designs or diameter"):
        solve(gessler, OPTIMUM, diameter=own_values(gessler.network)["diameter"])
    with pytest.raises(InputError, match="load cases have their own time"):
        solve(gessler, OPTIMUM, duration=3600)
    with pytest.raises(InputError, match="option number 8 is out of range"):
        solve(gessler, [8] * 8)
    with pytest.raises(TypeError, match="a Network or a Problem, not str"):
        solve("town.inp")
