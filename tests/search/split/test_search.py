"""The search for split pipes, against closed forms, known optima and EPANET."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxpipe
from jaxpipe.evaluation.confirm import exact_costs
from jaxpipe.evaluation.on_host.blends import balance
from jaxpipe.evaluation.on_host.equations import equations_of
from jaxpipe.problem.decisions.design_file import design_inp
from jaxpipe.problem.decisions.segments import jointed, separated
from jaxpipe.runtime.session import Session
from jaxpipe.search.bounds import pacing
from jaxpipe.search.split import starts
from jaxpipe.search.split.segments import in_segments
from jaxpipe.search.split.starts import SplitSearch
from tests.support import referee
from tests.support.cases import ROOT, shared
from tests.support.schemes import FIRE, PEAK, PRICES, ROUGHNESS, Scheme

pytestmark = pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning")

FEATURES = (
    *("minor loss", "check valve", "duplicate", "trickle", "peak", "fire"),
    *("max_pressure", "max_velocity", "pump", "TCV", "full tank", "well"),
)
SCHEMES = st.builds(
    Scheme,
    seed=st.integers(0, 10**6),
    law=st.sampled_from(list(ROUGHNESS)),
    junctions=st.integers(3, 6),
    loops=st.integers(0, 2),
    sources=st.integers(1, 2),
    features=st.frozensets(st.sampled_from(FEATURES), max_size=4),
)


def searched(problem, start, *, min_length=1.0, idle_starts=2, with_bound=False):
    cost = exact_costs(problem, np.array([start]))[0]
    search = SplitSearch(
        problem,
        equations_of(problem),
        Session(time_limit=None, progress=None),
        starts=[SimpleNamespace(options=tuple(start), cost=cost, feasible=True)],
        min_length=min_length,
        seed=0,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(starts, "_IDLE_STARTS", idle_starts)
        patch.setattr(starts, "_FEWEST_IDLE_STARTS", idle_starts)
        patch.setattr(pacing, "_TRIAL", 20_000 if idle_starts < 10 else pacing._TRIAL)
        patch.setattr(pacing, "_MOST_IN_A_TURN", 100_000)
        search.run(with_bound=with_bound)
    return search


def written(problem, search, folder, *, min_length=1.0):
    design = in_segments(problem, equations_of(problem), search.best, min_length=min_length)
    (folder / "design.inp").write_bytes(design_inp(*jointed(problem, design)))
    return design, folder / "design.inp"


def margin_in_epanet(scheme, path):
    cases = [{}]
    cases += [{"multiplier": PEAK}] * ("peak" in scheme.features)
    cases += [{"extra_demands": {"J1": FIRE}}] * ("fire" in scheme.features)
    return min(scheme.margin_in(referee.answer(path, **case)) for case in cases)


@settings(max_examples=40)
@given(scheme=SCHEMES)
def test_the_heads_on_the_host_are_epanets(scheme, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scheme")
    problem = jaxpipe.load_problem(scheme.write(folder))
    design = np.random.default_rng(scheme.seed).integers(1, problem.option_counts)
    (folder / "design.inp").write_bytes(design_inp(problem, design))
    answer = referee.answer(folder / "design.inp")
    assume(not answer.cut_off and min(answer.pressure.values()) > -100)

    equations = equations_of(problem)
    shares = np.eye(equations.cost.shape[1])[equations.options_of(design)]
    heads = balance(equations, equations.moments[0], shares).head
    for name, head in answer.head.items():
        assert heads[problem.network.node_index[name]] == pytest.approx(head, abs=5e-5)


@settings(max_examples=20)
@given(scheme=SCHEMES, min_length=st.sampled_from([0.0, 1.0, 80.0]))
def test_epanet_accepts_the_design_and_no_bound_is_above_it(scheme, min_length, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scheme")
    problem = jaxpipe.load_problem(scheme.write(folder))
    widest = np.array(problem.option_counts) - 1
    (folder / "widest.inp").write_bytes(design_inp(problem, widest))
    assume(margin_in_epanet(scheme, folder / "widest.inp") > 0.5)

    search = searched(problem, widest, min_length=min_length, with_bound=True)
    design, path = written(problem, search, folder, min_length=min_length)
    assert margin_in_epanet(scheme, path) >= 0
    for pipe, segments in design.segments.items():
        assert len(segments) == 2
        assert min(segment.length for segment in segments) >= min_length - 1e-9
        assert sum(segment.length for segment in segments) == pytest.approx(scheme.pipes[pipe][2])

    laid = jaxpipe.read_network(path).pipes
    kept = ("intake", scheme.existing)
    cost = sum(p.length * PRICES[round(p.diameter * 1000)] for p in laid if p.id not in kept)
    assert cost == pytest.approx(search.best.cost, rel=1e-4)
    assert search.lower_bound <= cost + 0.2
    assert cost < exact_costs(problem, widest[None])[0]


def test_one_pipe_is_split_where_hazen_and_williams_say(tmp_path):
    scheme = Scheme(0, junctions=1)
    scheme.nodes["J0"] = [20, 3]
    scheme.heads = [55]
    scheme.pipes["P0"] = ("J0", "R0", 1000, 0)  # the flow runs from its end to its start
    problem = jaxpipe.load_problem(scheme.write(tmp_path))
    design, _ = written(problem, searched(problem, [2]), tmp_path)

    def gradient(diameter):
        return 10.6668 * 0.003**1.852 / (130**1.852 * diameter**4.871)

    narrow = (20 - 1000 * gradient(0.075)) / (gradient(0.05) - gradient(0.075))
    first, second = design.segments["P0"]
    assert (first.diameter, second.diameter) == (0.05, 0.075)
    assert first.length == pytest.approx(narrow, abs=0.05)


def test_random_flows_find_the_two_loop_optimum_that_its_start_misses():
    folder = shared("benchmarks", "two-loop")
    problem = jaxpipe.load_problem(folder)
    start = jaxpipe.read_design(problem, folder / "reference_design.csv")
    search = searched(problem, start, idle_starts=60, with_bound=True)
    assert search.best.cost <= 403_600
    assert search.best.cost * (1 - 1e-4) <= search.lower_bound <= 403_552


def test_new_yorks_duplicates_gain_from_a_change_of_the_flows(tmp_path):
    problem = jaxpipe.load_problem("new-york")
    start = jaxpipe.read_design(problem, ROOT / "docs" / "designs" / "new-york.csv")
    problem, start, names = separated(problem, start, pipes=problem.network.link_index)
    search = searched(problem, start, idle_starts=1)
    _, path = written(problem, search, tmp_path)
    assert search.best.cost <= 38_200_000
    assert len(names) == 6
    heads = referee.answer(path).head
    required = {"16": 260, "17": 272.8}
    assert all(heads[name] >= required.get(name, 255) for name in heads if "joint" not in name)


@pytest.mark.parametrize("feature", ["ratings", "max_sizes", "min_velocity", "gradient"])
def test_each_segment_keeps_the_limits_that_depend_on_its_size(feature, tmp_path):
    scheme = Scheme(15, junctions=5, features={feature})
    scheme.rating = 42
    scheme.heads = [58]
    ends = ["R0 J0", "J0 J1", "J1 J2", "J2 J3", "J0 J4"]
    scheme.pipes = {f"P{n}": (*pair.split(), 500, 0) for n, pair in enumerate(ends)}
    scheme.nodes = {"J0": [17, 3], "J1": [20, 2], "J2": [20, 2], "J3": [8, 1], "J4": [34, 2]}
    problem = jaxpipe.load_problem(scheme.write(tmp_path))
    start = {"ratings": [3, 3, 3, 2, 3], "min_velocity": [2, 1, 2, 2, 2]}.get(
        feature, [2, 2, 2, 1, 2]
    )
    design, path = written(problem, searched(problem, start), tmp_path)
    answer = referee.answer(path)
    laid = jaxpipe.read_network(path).pipes
    heads = answer.head | {"R0": scheme.heads[0]}
    at_junctions = {name: value for name, value in answer.pressure.items() if "joint" not in name}
    assert design.segments or feature == "gradient"  # which bars every size that would be split
    assert scheme.margin_in(answer) >= 0
    for pipe in laid:
        if feature == "ratings" and round(pipe.diameter * 1000) != 76:
            assert max(at_junctions.get(end, -math.inf) for end in (pipe.start, pipe.end)) <= 42
        if feature == "max_sizes":
            assert pipe.diameter > 0.05
        if feature == "min_velocity" and pipe.id.startswith("P1"):
            assert answer.velocity[pipe.id] >= 0.35
        if feature == "gradient":
            assert abs(heads[pipe.start] - heads[pipe.end]) <= 0.025 * pipe.length
