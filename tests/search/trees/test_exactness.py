"""The dynamic program and the branch and bound, against trying every design."""

import math
import os

import numpy as np
import pytest
from hypothesis import Phase, assume, example, given, settings
from hypothesis import strategies as st

import jaxpipe
from jaxpipe.evaluation.confirm import exact_costs, verdict
from jaxpipe.evaluation.on_host.equations import equations_of
from jaxpipe.search.bounds.arcs import can_be_bounded
from jaxpipe.search.bounds.branching import BranchAndBound
from jaxpipe.search.trees import program
from jaxpipe.search.trees.sizing import TreeSizer
from tests.support.schemes import FEATURES, PLAIN_FEATURES, ROUGHNESS, Scheme

pytestmark = [pytest.mark.runs_briefly, pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning")]

# `enumerate` compiles for each problem, so the suite draws only a few for it.
EXAMPLES = int(os.environ.get("JAXPIPE_TEST_EXAMPLES", "3"))
TOO_NEAR = 1e-3  # m; EPANET's own tolerance may decide such a design
SAME = 1e-6  # between costs
# With these, a tree's one loading leaves something out, and may give only a bound.
BEYOND_ONE_LOADING = {"fire", "max_sizes"}
AT_THE_LOWEST_FLOW = {"max_pressure", "ratings"}


def schemes(features, most_loops):
    return st.builds(
        Scheme,
        seed=st.integers(0, 10**6),
        law=st.sampled_from(list(ROUGHNESS)),
        junctions=st.integers(3, 4),
        loops=st.integers(0, most_loops),
        sources=st.integers(1, 2),
        apart=st.booleans(),
        features=st.frozensets(st.sampled_from(features), max_size=4),
    )


def sizings_of(problem):
    """What the dynamic program gives for each loading; nothing unless the network is all trees."""
    sizer = TreeSizer(problem, equations_of(problem), must_stop=lambda: False)
    random = np.random.default_rng(0)
    return list(sizer.whole_trees(random, with_bound=True)) if sizer.covers_all else []


def check_trees(scheme, problem, optimum, holds):
    sizings = sizings_of(problem)
    assert all(sizing.lower_bound <= optimum + SAME for sizing in sizings)
    features = scheme.features
    has_one_loading = not (features & BEYOND_ONE_LOADING)
    has_one_loading &= not ("peak" in features and features & {"well", *AT_THE_LOWEST_FLOW})
    has_one_loading &= not {"telescoping", "duplicate"} <= features
    has_one_loading &= not {"telescoping", "well"} <= features
    if sizings and has_one_loading:
        held = [one.designs[0] for one in sizings if len(one.designs) and holds(one.designs[0])]
        found = min((exact_costs(problem, design[None])[0] for design in held), default=math.inf)
        assert found == pytest.approx(optimum, abs=SAME)


def check_branch_and_bound(problem, optimum, holds):
    """From no design at all, it must find the optimum and close, and never pass it on the way."""
    equations = equations_of(problem)
    search = BranchAndBound(equations, range(len(equations.moments)))
    best = math.inf
    while not search.is_closed(best):
        design = search.step(best)
        if design is not None and holds(design):
            best = min(best, exact_costs(problem, design[None])[0])
        assert search.lower_bound(best) <= optimum + SAME
    assert best == pytest.approx(optimum, abs=SAME)
    assert search.lower_bound(best) == best


@settings(max_examples=12 * EXAMPLES)
@given(scheme=schemes(PLAIN_FEATURES, most_loops=1))
def test_both_methods_find_the_cheapest_design_that_epanet_accepts(scheme, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scheme")
    problem = jaxpipe.load_problem(scheme.write(folder))
    assume(problem.space <= 1100)
    margins = scheme.by_epanet(problem, folder)
    assume(all(abs(margin) > TOO_NEAR for margin in margins.values()))
    feasible = [design for design, margin in margins.items() if margin > 0]
    optimum = min(exact_costs(problem, np.array(feasible))) if feasible else math.inf

    def holds(design):
        return margins[tuple(design)] > 0

    check_trees(scheme, problem, optimum, holds)
    check_branch_and_bound(problem, optimum, holds)


@settings(max_examples=EXAMPLES, phases=[Phase.explicit, Phase.generate])
@given(scheme=schemes(FEATURES, most_loops=2))
@example(scheme=Scheme(1, "H-W", 6, features=frozenset({"ratings", "telescoping", "PRV"})))
@example(
    scheme=Scheme(2, "D-W", 6, sources=2, apart=True, features=frozenset({"runs", "pump", "peak"}))
)
@example(
    scheme=Scheme(3, "C-M", loops=1, sources=2, features=frozenset({"burst", "omit", "full tank"}))
)
@example(
    scheme=Scheme(4, "D-W", loops=2, sources=2, features=frozenset({"trickle", "runs", "TCV"}))
)
def test_both_methods_equal_enumerate(scheme, tmp_path_factory):
    problem = jaxpipe.load_problem(scheme.write(tmp_path_factory.mktemp("scheme")))
    enumerated = jaxpipe.enumerate(problem, top=1)
    optimum = enumerated.best.cost if enumerated.feasible else math.inf
    assert enumerated.lower_bound == (optimum if enumerated.feasible else None)

    def holds(design):
        return verdict(problem, design[None]).feasible[0]

    check_trees(scheme, problem, optimum, holds)
    if can_be_bounded(equations_of(problem)):
        check_branch_and_bound(problem, optimum, holds)
    else:
        assert scheme.features & {"well", "pump", "PRV"}


@settings(max_examples=4 * EXAMPLES)
@given(
    seed=st.integers(0, 10**6),
    features=st.frozensets(
        st.sampled_from(["omit", "dry end", "ratings", "telescoping", "runs", "PRV", "pump"])
    ),
)
def test_pruning_changes_no_optimum(seed, features, tmp_path_factory):
    scheme = Scheme(seed, junctions=40, sources=2, apart=True, features=features)
    problem = jaxpipe.load_problem(scheme.write(tmp_path_factory.mktemp("scheme")))
    (whole,) = sizings_of(problem)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(program, "_STEPS_WITHOUT_PRUNING", 0)
        (pruned,) = sizings_of(problem)
    assert pruned.lower_bound == pytest.approx(whole.lower_bound, abs=SAME)
    if len(whole.designs):
        assert exact_costs(problem, pruned.designs)[0] == pytest.approx(whole.lower_bound, abs=1e-4)
