"""The descent on the host, judged by a made-up rule in place of a solve."""

from functools import partial

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.polish import one_rung_lower, polish
from jaxpipe.search.common.pool import Pool


def random_rule(ladders, seed):
    """Designs hold if each of three weighted sums of their rungs is high enough."""
    random = np.random.default_rng(seed)
    weights = random.random((ladders.variables, 3))
    needed = random.random(3) * (ladders.top @ weights)

    def judge(rungs):
        assert ((rungs >= 0) & (rungs <= ladders.top)).all()
        violation = np.maximum(needed - rungs @ weights, 0).sum(axis=1)
        return Pool(rungs, ladders.cost(rungs), violation).ranked()

    return judge


@given(seed=st.integers(0, 10_000), batch_size=st.integers(1, 10))
def test_it_ends_at_a_feasible_design_in_which_no_decision_can_go_down(gessler, seed, batch_size):
    ladders = Ladders(gessler)
    judge = random_rule(ladders, seed)
    candidates = partial(one_rung_lower, ladders=ladders, batch_size=batch_size)
    design = ladders.clip(ladders.top)
    for found in polish(design, ladders, candidates=candidates, judge=judge):
        if found.size:
            assert found.cost[0] < ladders.cost(design)
            design = found.rungs[0]

    assert judge(design[None]).score.feasible
    lowered = design - np.eye(ladders.variables, dtype=int)[design > 0]
    assert not judge(lowered).feasible_only().size


def test_candidates_that_overlap_or_save_nothing_do_no_harm(gessler):
    ladders = Ladders(gessler)

    def all_hold(rungs):
        assert (rungs >= 0).all()
        return Pool(rungs, ladders.cost(rungs), np.zeros(len(rungs))).ranked()

    def candidates(rungs):
        lower = np.maximum(rungs - 1, 0)
        return [np.array([rungs, lower, lower])]

    start = np.ones(ladders.variables, np.int16)
    found = list(polish(start, ladders, candidates=candidates, judge=all_hold))
    assert [pool.rungs[:1].tolist() for pool in found] == [[[0] * ladders.variables], []]
