import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jaxpipe.evaluation.margins import FLOAT32_BAND
from jaxpipe.evaluation.scoring import Margins, Scores
from jaxpipe.search.common.randomness import derive_key, uniform
from jaxpipe.search.ga import operators
from jaxpipe.search.ga.archive import DOUBTFUL, SURE, empty_archive, offer
from jaxpipe.search.ga.coding import decode, substring_widths

KEY = jax.random.key(0)


def test_a_string_decodes_as_in_the_papers_example():
    assert decode(jnp.array([0, 1, 0, 1, 1, 0], bool), (8, 8)).tolist() == [2, 6]


@settings(max_examples=12)
@given(st.lists(st.integers(1, 40), min_size=1, max_size=14))
def test_every_option_has_one_or_two_codes_in_order(counts):
    widths = substring_widths(counts)
    codes = np.minimum(np.arange(64)[:, None], 2 ** np.array(widths) - 1)
    strings = np.hstack(
        [codes[:, [at]] >> np.arange(width)[::-1] & 1 for at, width in enumerate(widths)]
    ).astype(bool)
    options = np.asarray(jax.jit(lambda strings: decode(strings, counts))(strings))
    for column, count, width in zip(options.T, counts, widths, strict=True):
        assert (np.diff(column) >= 0).all()
        assert set(np.bincount(column[: 2**width], minlength=count)) <= {1, 2}
        assert column.max() == count - 1


def test_draws_are_uniform_and_unrelated_across_steps_and_uses():
    data = jnp.array([1, 2], jnp.uint32)
    draws = np.array(
        [
            uniform(derive_key(data, jnp.int32(step), use), (50_000,))
            for step in range(3)
            for use in range(3)
        ]
    )
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 0.01
    correlations = np.corrcoef(np.vstack([draws[:, 1:], draws[:, :-1]]))
    assert abs(correlations - np.eye(18)).max() < 0.02


def test_the_roulette_follows_inverse_cost_and_never_picks_a_failed_design():
    costs = jnp.tile(jnp.array([1.0, 2.0, jnp.inf, 4.0]), 10_000)
    shares = np.bincount(
        np.asarray(operators.roulette(KEY, operators.inverse_cost(costs))) % 4
    ) / len(costs)
    assert shares == pytest.approx([4 / 7, 2 / 7, 0, 1 / 7], abs=0.01)
    assert shares[2] == 0


def test_crossover_swaps_the_tails_of_pairs_at_one_inner_point():
    parents = jnp.tile(jnp.array([[False], [True]]), (5000, 24))
    children = np.asarray(
        operators.one_point_crossover(KEY, jnp.vstack([parents, parents[:1]]), 0.7)
    )
    first, second = children[:-1:2], children[1::2]
    assert (first != second).all()
    assert (np.diff(first.astype(int)) >= 0).all()
    assert set(first.sum(1)) == set(range(24))
    assert first.any(1).mean() == pytest.approx(0.7, abs=0.02)
    assert not children[-1].any()


@pytest.mark.parametrize("rate", [0, 0.02, 1])
def test_mutation_flips_bits_at_its_rate(rate):
    assert operators.flip_bits(KEY, jnp.zeros((2000, 100), bool), rate).mean() == pytest.approx(
        rate, rel=0.05
    )


def test_the_penalty_is_k_times_the_deficit_of_each_case():
    totals = operators.penalised_cost(
        jnp.array([100.0, 100.0]), jnp.array([[1.0, 0.0, 2.5], [jnp.inf, 0, 0]]), 10
    )
    assert totals.tolist() == [135, np.inf]


_offer = jax.jit(offer)


@given(st.integers(0, 10**6))
def test_the_archive_keeps_the_cheapest_distinct_designs_with_their_first_step(seed):
    random = np.random.default_rng(seed)
    cost, slack = random.permutation(40).astype(float), random.choice([-1, FLOAT32_BAND / 2, 1], 40)
    met = random.integers(0, 40, (4, 20))
    archive = jax.tree.map(lambda array: array[0], empty_archive(1, 5, 2, np.int8))
    with jax.enable_x64(True):
        for step, batch in enumerate(met):
            margins = Margins(
                None, slack[batch, None], np.maximum(-slack[batch, None], 0), None, None
            )
            archive = _offer(
                archive,
                np.stack(np.divmod(batch, 7), 1).astype(np.int8),
                Scores(cost[batch], margins),
                np.int32(step),
            )
    archive = jax.tree.map(np.asarray, archive)
    for side, level in ((SURE, 1), (DOUBTFUL, FLOAT32_BAND / 2)):
        expected = sorted(
            (design for design in set(met.flat) if slack[design] == level), key=cost.__getitem__
        )[:5]
        order = np.argsort(archive.cost[side])[: len(expected)]
        assert (archive.designs[side][order] @ [7, 1]).tolist() == expected
        assert archive.step[side][order].tolist() == [
            (met == design).any(1).argmax() for design in expected
        ]
