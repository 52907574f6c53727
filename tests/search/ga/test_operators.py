"""The genetic algorithm's parts, one at a time: coding, random draws, operators and archive."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jaxpipe.evaluation.kernels.margins import FLOAT32_BAND
from jaxpipe.evaluation.kernels.scoring import Margins, Scores
from jaxpipe.search.common.randomness import derive_key, uniform
from jaxpipe.search.ga import operators
from jaxpipe.search.ga.archive import DOUBTFUL, SURE, empty_archive, offer
from jaxpipe.search.ga.coding import decode, substring_widths

KEY = jax.random.key(0)


def test_a_string_decodes_as_in_the_papers_example():
    string = jnp.array([0, 1, 0, 1, 1, 0], bool)
    assert decode(string, option_counts=(8, 8)).tolist() == [2, 6]


def rising_substrings(width):
    """64 substrings (64, width) that spell 0, 1, 2 and so on, and then repeat their last code."""
    codes = np.minimum(np.arange(64), 2**width - 1)
    shifts = np.arange(width)[::-1]
    return ((codes[:, None] >> shifts) & 1).astype(bool)


@settings(max_examples=12)
@given(st.lists(st.integers(1, 40), min_size=1, max_size=14))
def test_every_option_has_one_or_two_codes_in_order(counts):
    widths = substring_widths(counts)
    strings = np.hstack([rising_substrings(width) for width in widths])
    options = np.asarray(jax.jit(lambda strings: decode(strings, counts))(strings))
    for column, count, width in zip(options.T, counts, widths, strict=True):
        assert (np.diff(column) >= 0).all()
        codes_per_option = np.bincount(column[: 2**width], minlength=count)
        assert set(codes_per_option) <= {1, 2}
        assert column.max() == count - 1


def test_draws_are_uniform_and_unrelated_across_steps_and_uses():
    key_data = jnp.array([1, 2], jnp.uint32)
    keys = [derive_key(key_data, jnp.int32(step), use) for step in range(3) for use in range(3)]
    draws = np.array([uniform(key, (50_000,)) for key in keys])
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 0.01

    # Each series is compared with the others, and with all of them moved on by one draw.
    series = np.vstack([draws[:, 1:], draws[:, :-1]])
    assert abs(np.corrcoef(series) - np.eye(len(series))).max() < 0.02


def test_the_roulette_follows_inverse_cost_and_never_picks_a_failed_design():
    costs = jnp.tile(jnp.array([1.0, 2.0, jnp.inf, 4.0]), 10_000)
    parents = np.asarray(operators.roulette(KEY, operators.inverse_cost(costs)))
    shares = np.bincount(parents % 4) / len(costs)
    assert shares == pytest.approx([4 / 7, 2 / 7, 0, 1 / 7], abs=0.01)
    assert shares[2] == 0


def test_crossover_swaps_the_tails_of_pairs_at_one_inner_point():
    # Each pair is a string of zeros and a string of ones. A last string of zeros has no mate.
    pairs = jnp.tile(jnp.array([[False], [True]]), (5000, 24))
    parents = jnp.vstack([pairs, pairs[:1]])
    children = np.asarray(operators.one_point_crossover(KEY, parents, rate=0.7))
    from_zeros = children[:-1:2]
    from_ones = children[1::2]
    assert (from_zeros != from_ones).all()
    assert (np.diff(from_zeros.astype(int)) >= 0).all()
    tail_lengths = from_zeros.sum(axis=1)
    assert set(tail_lengths) == set(range(24))
    assert (tail_lengths > 0).mean() == pytest.approx(0.7, abs=0.02)
    assert not children[-1].any()


@pytest.mark.parametrize("rate", [0, 0.02, 1])
def test_mutation_flips_bits_at_its_rate(rate):
    mutated = operators.flip_bits(KEY, jnp.zeros((2000, 100), bool), rate)
    assert mutated.mean() == pytest.approx(rate, rel=0.05)


def test_the_penalty_is_k_times_the_deficit_of_each_case():
    cost = jnp.array([100.0, 100.0])
    deficit = jnp.array([[1.0, 0.0, 2.5], [jnp.inf, 0, 0]])
    assert operators.penalised_cost(cost, deficit, penalty=10).tolist() == [135, np.inf]


_offer = jax.jit(offer)


def numbered_designs(numbers):
    """A distinct design (..., 2) for each number."""
    return np.stack(np.divmod(numbers, 7), axis=-1).astype(np.int8)


def scores_in_one_case(cost, slack):
    """Scores with only what an archive reads."""
    margins = Margins(
        pressure=None,
        slack=slack[:, None],
        deficit=np.maximum(-slack[:, None], 0),
        status=None,
        iterations=None,
    )
    return Scores(cost, margins)


@given(st.integers(0, 10**6))
def test_the_archive_keeps_the_cheapest_distinct_designs_with_their_first_generation(seed):
    size = 5
    slack_of_list = {SURE: 1, DOUBTFUL: FLOAT32_BAND / 2}
    random = np.random.default_rng(seed)
    cost = random.permutation(40).astype(float)
    slack = random.choice([-1, slack_of_list[DOUBTFUL], slack_of_list[SURE]], 40)
    met = random.integers(0, 40, (4, 20))  # the numbers of the designs in four generations

    archives = empty_archive(runs=1, size=size, variables=2, dtype=np.int8)
    archive = jax.tree.map(lambda array: array[0], archives)
    with jax.enable_x64(True):
        for generation, numbers in enumerate(met):
            scores = scores_in_one_case(cost[numbers], slack[numbers])
            archive = _offer(archive, numbered_designs(numbers), scores, np.int32(generation))
    archive = jax.tree.map(np.asarray, archive)

    for which, its_slack in slack_of_list.items():
        belonging = [number for number in set(met.flat) if slack[number] == its_slack]
        expected = sorted(belonging, key=lambda number: cost[number])[:size]
        first_met = [(met == number).any(axis=1).argmax() for number in expected]
        places = np.argsort(archive.cost[which])[: len(expected)]
        assert archive.designs[which, places].tolist() == numbered_designs(expected).tolist()
        assert archive.generation[which, places].tolist() == first_met
