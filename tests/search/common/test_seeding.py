"""From gradient descents to the designs at which a local search begins."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxpipe.evaluation.relaxed.relaxation import relax
from jaxpipe.search.common.descent import LeastCost, random_starts
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.rounds import RoundSize
from jaxpipe.search.common.seeding import Seeder


@given(seed=st.integers(0, 1000), share=st.floats(0, 1))
def test_the_cost_between_two_rungs_lies_on_the_line_between_theirs(gessler, seed, share):
    ladders = Ladders(gessler)
    low = np.random.default_rng(seed).integers(0, ladders.top, (5, ladders.variables))
    expected = (1 - share) * ladders.cost(low) + share * ladders.cost(low + 1)
    np.testing.assert_allclose(ladders.cost_between(low + share), expected, atol=1e-3)


def test_favouritism_gives_the_cheapest_quarter_of_the_seeds_half_of_the_runs(gessler):
    ladders = Ladders(gessler)
    random = np.random.default_rng(0)
    rungs = ladders.random_designs(16, random)
    seeder = Seeder(LeastCost(), relax(gessler), ladders, RoundSize(designs=16, capacity=32))
    starts, _ = random_starts(ladders, 16, random)
    seeds = seeder.begin(starts, ladders.log_diameters(rungs))

    evenly = seeder.rounded(seeds, 16, random, lift=(0.5, 0.5))
    np.testing.assert_array_equal(evenly, rungs)
    favoured = seeder.rounded(seeds, 100, random, lift=(0.5, 0.5), favouritism=2)
    cheapest_quarter = np.sort(ladders.cost(rungs))[:4]
    assert np.isin(ladders.cost(favoured), cheapest_quarter).sum() == 50
