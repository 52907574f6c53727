"""What `design` makes of trees, branches, layouts and bounds, against EPANET and known optima."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest

import jaxpipe
from jaxpipe import Case, Decision, FireFlow, Limits
from jaxpipe.evaluation.confirm import exact_costs, verdict
from jaxpipe.evaluation.on_host.blends import balance
from jaxpipe.evaluation.on_host.equations import equations_of
from jaxpipe.problem.decisions.design_file import design_inp
from jaxpipe.runtime.session import Session
from jaxpipe.search.bounds.branching import BranchAndBound
from jaxpipe.search.bounds.pacing import PacedBound
from jaxpipe.search.design.exact import ExactMethods
from jaxpipe.search.design.memetic import Memetic
from jaxpipe.search.trees.forest import Forest
from jaxpipe.search.trees.head_prices import TreePricer
from jaxpipe.search.trees.layouts import Layouts
from jaxpipe.search.trees.sizing import TreeSizer
from jaxpipe.search.trees.swaps import Swaps
from tests.support import referee
from tests.support.cases import PROBLEMS, shared
from tests.support.pages import printed
from tests.support.schemes import MIN_PRESSURE, Scheme

VILLAGE_OPTIMUM = 459_842.60  # from a mixed-integer program, and another dynamic program


@pytest.fixture(scope="module")
def village():
    return jaxpipe.load_problem("village-200")


def in_epanet(result, write, **case):
    path = write("design.inp", design_inp(result.problem, result.best.options))
    return referee.answer(path, **case)


def test_the_village_is_proved_at_once_and_has_alternatives(village, write):
    result = jaxpipe.design(village)
    form = json.loads(jaxpipe.to_json(result))
    assert form["designs"][0]["cost"] == form["lower_bound"] == VILLAGE_OPTIMUM
    assert (result.proved, result.reason) == (True, "proved")
    assert result.evaluations < 100
    assert len(result.designs) > 3
    assert result.designs[1].cost < 1.01 * VILLAGE_OPTIMUM
    answer = in_epanet(result, write)
    assert min(answer.pressure.values()) >= 10
    assert max(answer.velocity.values()) <= 2


@pytest.mark.runs_briefly
def test_a_fire_at_each_junction_of_a_tree_is_proved_too(tmp_path, write):
    problem = jaxpipe.load_problem(Scheme(5, junctions=7).write(tmp_path))
    fires = Case(fire_flow=FireFlow("all", 0.002), limits=Limits(min_pressure=8))
    problem = replace(problem, cases=[Case(), fires])
    result = jaxpipe.design(problem, evaluations=60)
    every = np.array(list(itertools.product(range(3), repeat=7)))
    assert result.proved
    assert result.best.cost == exact_costs(problem, every)[verdict(problem, every).feasible].min()
    for junction in problem.network.junctions:
        answer = in_epanet(result, write, extra_demands={junction.id: 2})
        assert min(answer.pressure.values()) >= 8


def test_a_day_without_storage_is_its_peak_hour(write):
    text = (PROBLEMS / "village-200.inp").read_text()
    daily = text.replace("[OPTIONS]", "[PATTERNS]\n1 0.4 0.7 1 0.7\n[OPTIONS]")
    village = jaxpipe.load_problem("village-200")
    network = jaxpipe.read_network(write("day.inp", daily))
    problem = replace(village, network=network, cases=[Case(duration=86_400)])
    sizer = TreeSizer(problem, equations_of(problem), must_stop=lambda: False)
    sizing = next(sizer.whole_trees(np.random.default_rng(0), with_bound=True))
    assert len(equations_of(problem).moments) == 3
    assert sizing.lower_bound == pytest.approx(VILLAGE_OPTIMUM, abs=0.01)


@pytest.mark.runs_briefly
def test_the_branches_of_a_looped_design_get_their_cheapest_sizes(tmp_path):
    scheme = Scheme(11, junctions=8)
    scheme.pipes["ring"] = ("R0", "J1", 700, 0)
    problem = jaxpipe.load_problem(scheme.write(tmp_path))
    equations = equations_of(problem)
    branches = Forest.peeled(equations, is_laid=np.ones(equations.links, bool)).links
    widest = np.full(9, 2)
    every = np.tile(widest, (3 ** len(branches), 1))
    every[:, branches] = list(itertools.product(range(3), repeat=len(branches)))
    cheapest = exact_costs(problem, every)[verdict(problem, every).feasible].min()

    sizer = TreeSizer(problem, equations, must_stop=lambda: False)
    (found,) = sizer.with_best_branches(widest)
    assert 3 < len(branches) < 8
    assert exact_costs(problem, every).min() < cheapest < exact_costs(problem, widest[None])[0]
    assert exact_costs(problem, found[None])[0] == cheapest
    assert not len(sizer.with_best_branches(found))


def routes(folder, **settings):
    scheme = Scheme(features=frozenset({"omit", "max_velocity"}), **settings)
    return jaxpipe.load_problem(scheme.write(folder))


@pytest.mark.parametrize("law", ["H-W", "D-W"])
def test_the_prices_never_rule_out_a_swap_that_pays(law, tmp_path):
    equations = equations_of(routes(tmp_path, seed=3, law=law, junctions=14, loops=8, sources=2))
    (is_laid,) = Layouts.if_possible(equations).best_trees()
    pricer = TreePricer(equations)
    tree = pricer.price(Forest.peeled(equations, is_laid=is_laid))
    swaps = Swaps(pricer, tree, may_leave=np.ones(equations.links, bool))
    rises = []
    for entering in np.flatnonzero(~is_laid):
        for leaving, least_rise in zip(*swaps.loop_of(entering), strict=True):
            swapped = is_laid.copy()
            swapped[[entering, leaving]] = True, False
            forest = Forest.peeled(equations, is_laid=swapped)
            assert len(forest.links) == equations.junctions
            rises.append((least_rise, pricer.price(forest).cost - tree.cost))
    least, true = np.transpose(rises)
    assert (least <= true + 1e-4).all()
    assert (least > 0).sum() > 0.8 * (true > 0).sum()


def test_the_search_of_layouts_finds_the_cheapest_of_all_trees(tmp_path):
    problem = routes(tmp_path, seed=8, junctions=7, loops=4)
    equations = equations_of(problem)
    random = np.random.default_rng(0)

    def cost_of(is_laid):
        sizer = TreeSizer(problem, equations, must_stop=lambda: False, is_laid=is_laid)
        designs = (
            next(sizer.whole_trees(random, with_bound=False)).designs if sizer.covers_all else []
        )
        return exact_costs(problem, designs[:1])[0] if len(designs) else np.inf

    trees = (np.isin(range(11), links) for links in itertools.combinations(range(11), 7))
    cheapest = min(map(cost_of, trees))
    layouts = Layouts.if_possible(equations)
    assert cost_of(layouts.best_trees()[0]) > cheapest
    for heat in np.linspace(1, 0, 60):
        layouts.step(random, heat=heat)
    assert min(map(cost_of, layouts.best_trees())) == cheapest


def test_a_layout_is_a_tree_unless_a_closed_pipe_calls_for_a_loop(tmp_path, write):
    problem = routes(tmp_path, seed=8, junctions=12, loops=8)

    def laid(result):
        return [pipe for pipe, choice in result.best.choices.items() if choice.action == "size"]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Memetic, "compile", lambda search: False)  # the layouts alone
        tree = jaxpipe.design(problem, evaluations=400)
    assert len(laid(tree)) == 12
    assert min(in_epanet(tree, write).pressure.values()) >= MIN_PRESSURE

    bursts = replace(problem, cases=[Case(), Case(each_closed="all")])
    looped = jaxpipe.design(bursts, evaluations=20_000)
    assert len(laid(looped)) > 12
    for pipe in set(laid(looped)) - set(bursts.uncovered):
        answer = in_epanet(looped, write, closed=[pipe])
        assert not answer.cut_off
        assert min(answer.pressure.values()) >= MIN_PRESSURE


@pytest.mark.parametrize(("max_sizes", "takes_all"), [(None, True), (1, False)])
def test_layouts_take_all_the_time_only_if_a_tree_holds(
    max_sizes, takes_all, tmp_path, monkeypatch
):
    problem = routes(tmp_path, seed=8, junctions=12, loops=8)
    problem = replace(problem, limits=replace(problem.limits, max_sizes=max_sizes))
    search = Memetic(problem, Session(time_limit=3600, progress=None), seed=0, budget=np.inf)
    search.begin(None)
    monkeypatch.setattr(ExactMethods, "_anneal", lambda *_, seconds: True)  # the seconds ran out
    monkeypatch.setattr("jaxpipe.search.trees.sizing._ALTERNATIVES", 2)
    assert search.best_cost < np.inf
    assert ExactMethods(search, seed=0).search_layouts() == takes_all


def test_the_two_loop_network_is_proved_at_its_published_cost():
    result = jaxpipe.design(jaxpipe.load_problem(shared("benchmarks", "two-loop")))
    assert result.best.cost == result.lower_bound == 419_000
    assert result.proved


def test_a_gap_is_shown_only_if_it_is_narrow(village):
    unproved = replace(jaxpipe.design(village), proved=False, reason="time limit")
    near = replace(unproved, lower_bound=455_000.999)
    assert "at most 1.06% can be saved" in " ".join(printed(near).split())
    assert json.loads(jaxpipe.to_json(near))["lower_bound"] == 455_000.99
    assert "can be saved" not in printed(replace(unproved, lower_bound=300_000))


@pytest.mark.parametrize("feature", ["pump", "PRV", "well"])
def test_no_bound_is_claimed_where_a_law_or_a_head_is_beyond_it(feature, tmp_path):
    problem = jaxpipe.load_problem(Scheme(1, loops=1, features={feature}).write(tmp_path))
    assert PacedBound.if_possible(equations_of(problem), [0], seconds=np.inf) is None


def test_a_group_that_is_not_one_piece_is_left_to_the_search(village):
    first, *_, last = (pipe.id for pipe in village.network.pipes)
    problem = replace(
        village, decisions=[Decision([first, last], ["size"], village.sizes, group=True)]
    )
    assert not TreeSizer(problem, equations_of(problem), must_stop=lambda: False).covers_all


def with_more(folder, scheme, *, network, problem=""):
    """A scheme's problem, with more lines in its two files."""
    path = scheme.write(folder)
    for file, more in ((folder / "net.inp", network), (path, problem)):
        file.write_text(f"{file.read_text()}\n{more}\n")
    return jaxpipe.load_problem(path)


@pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning")
def test_a_detached_pipe_has_no_limit_and_changes_no_bound(tmp_path):
    scheme = Scheme(2, loops=1)
    problem = with_more(tmp_path, scheme, network="[JUNCTIONS]\nY 0\nZ 0\n[PIPES]\nYZ Y Z 9 50 130")
    problem = replace(problem, limits=Limits(min_pressure=MIN_PRESSURE, min_velocity_at={"YZ": 1}))
    margins = scheme.by_epanet(jaxpipe.load_problem(scheme.write(tmp_path)), tmp_path)
    optimum = min(exact_costs(problem, np.array([one for one in margins if margins[one] > 0])))
    equations = equations_of(problem)
    search = BranchAndBound(equations, [0])
    search.step(np.inf)
    assert search.lower_bound(np.inf) <= optimum
    assert balance(equations, equations.moments[0], np.eye(3)[[2] * 5 + [0]]) is not None


@pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning")
def test_a_well_that_a_design_may_leave_shut_off_is_left_to_the_search(tmp_path):
    problem = with_more(
        tmp_path,
        Scheme(2),
        network="[JUNCTIONS]\nW 0 -1\n[PIPES]\nshut W J1 500 50 130 0 Closed",
        problem='[[decisions]]\npipes = ["shut"]\nactions = ["leave", "duplicate"]',
    )
    assert not TreeSizer(problem, equations_of(problem), must_stop=lambda: False).covers_all


def test_a_bound_above_a_design_that_holds_proves_nothing(tmp_path):
    search = BranchAndBound(equations_of(routes(tmp_path, seed=1, loops=1)), [0])
    search.step(best_cost=1.0)  # no design is so cheap
    assert search.lower_bound(1.0) < 1.0
