"""`ga` and `sweep` on the paper's problem, against the paper's figures."""

import signal
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpipe
from jaxpipe import InputError, Operators, ga
from jaxpipe.evaluation.reliability import wilson_interval
from jaxpipe.search.ga import kernel
from tests.support.cases import OPTIMUM, OPTIMUM_COST, PAPER, in_words

PRINTED_OPTIMUM = min(PAPER["table_11"]["costs"])
PRINTED_ROUNDING = 50  # the paper gives costs to the nearest 100


def count_at_optimum(runs):
    return sum(run.cost == pytest.approx(OPTIMUM_COST, abs=0.01) for run in runs)


def test_the_defaults_are_the_papers_and_most_but_not_all_runs_meet_an_optimum(gessler):
    result = ga(gessler, runs=200)
    papers = {"population": 100, "crossover": 0.7, "mutation": 0.02, "penalty": 70_000}
    assert {name: result.settings[name] for name in papers} == papers
    assert 0.78 <= count_at_optimum(result.runs) / 200 <= 0.95
    assert result.evaluations == 200 * 100 * 715

    printed = [words for _cost, *words in PAPER["table_4"][:20]]
    assert sorted(map(in_words, result.designs)) == sorted(printed)
    costs = [design.cost for design in result.designs]
    assert costs == sorted(costs)


def test_the_history_is_that_of_figure_2(gessler):
    for run in ga(gessler).runs:
        assert len(run.best_costs) == len(run.mean_costs) == 715
        assert (run.best_costs < run.mean_costs).all()
        assert run.best_costs[run.generation] <= run.cost + 0.01
        assert run.mean_costs[0] > 4e6
        assert run.mean_costs[200:].mean() < 3e6


def test_a_seed_fixes_each_run_however_the_work_is_cut(gessler, monkeypatch):
    first = ga(gessler, generations=60, seed=5)
    monkeypatch.setattr("jaxpipe.runtime.session._CHUNK_SECONDS", 0)
    again = ga(gessler, generations=60, seed=5)
    other = ga(gessler, generations=60, seed=6)
    assert again.runs == first.runs
    assert again.designs == first.designs
    np.testing.assert_array_equal(again.runs[3].mean_costs, first.runs[3].mean_costs)
    assert other.runs != first.runs


def test_an_operator_can_be_swapped(gessler):
    def tournament(key, fitness):
        first, second = jax.random.randint(key, (2, len(fitness)), 0, len(fitness))
        return jnp.where(fitness[first] > fitness[second], first, second)

    def last_mean_costs(operators):
        runs = ga(gessler, generations=15, operators=operators).runs
        return [run.mean_costs[-1] for run in runs]

    with_tournaments = last_mean_costs(Operators(select=tournament))
    with_roulette = last_mean_costs(operators=None)
    assert max(with_tournaments) < np.mean(with_roulette)


def test_float64_decides_a_design_that_float32_cannot(gessler):
    peak_day, fire_at_7, fire_at_12 = gessler.cases
    pressure = jaxpipe.simulate(gessler, OPTIMUM).cases[1].nodes["4"].pressure

    def keeps_the_optimum(least_pressure):
        limits = jaxpipe.Limits(min_pressure_at={"7": 10.57, "4": least_pressure})
        cases = [peak_day, replace(fire_at_7, limits=limits), fire_at_12]
        result = ga(replace(gessler, cases=cases))
        return OPTIMUM in [design.options for design in result.designs]

    assert keeps_the_optimum(pressure - 1e-7)
    assert not keeps_the_optimum(pressure + 1e-7)


def test_with_nothing_feasible_the_nearest_design_and_its_broken_limits_are_given(gessler):
    result = ga(replace(gessler, limits=jaxpipe.Limits(min_pressure=45)), generations=100)
    assert [design.feasible for design in result.designs] == [False]
    assert all(run.cost is None and run.generation is None for run in result.runs)
    worst = result.limits[0]
    assert worst.where == "4"
    assert not worst.holds
    assert result.best.margin == pytest.approx(worst.margin)


def test_a_time_limit_and_ctrl_c_keep_the_best_so_far(gessler):
    timed = ga(gessler, generations=10**8, time_limit=0)
    assert timed.stopped == "time limit"
    assert timed.evaluations == 1000
    assert timed.feasible

    with pytest.raises(jaxpipe.Interrupted) as stop:
        ga(gessler, generations=10**8, progress=lambda _: signal.raise_signal(signal.SIGINT))
    assert stop.value.result.stopped == "interrupted"
    assert stop.value.result.designs == timed.designs
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    ("name", "value"),
    [("population", 1), ("mutation", float("nan")), ("runs", 2.5), ("seed", -1), ("crossover", 2)],
)
def test_a_bad_setting_is_named(gessler, name, value):
    with pytest.raises(InputError, match=f"{name} must be"):
        ga(gessler, **{name: value})


class Tally(NamedTuple):
    """Of so many runs, how many met an optimum."""

    successes: int
    runs: int


class Known(NamedTuple):
    """What is known of a setting with a population of 100 and the paper's 50,000 evaluations."""

    crossover: float
    mutation: float
    independent: Tally  # from the mean share of two other implementations, with 300 seeds each
    documented: Tally  # in docs/paper.md, which uses the seed 0
    median_cost: int  # in docs/paper.md


WITH_MUTATION = [
    Known(0.9, 0.02, Tally(453, 600), documented=Tally(146, 200), median_cost=1_750_306),
    Known(0.7, 0.005, Tally(354, 600), documented=Tally(62, 100), median_cost=1_750_306),
    Known(0.7, 0.03, Tally(288, 600), documented=Tally(50, 100), median_cost=1_750_306),
]
WITHOUT_MUTATION = Known(0.7, 0.0, Tally(33, 600), documented=Tally(8, 100), median_cost=1_862_236)
OTHER_SEED = 1  # so that the runs here are not the documented ones


def may_have_one_chance(first, second):
    """Whether Fisher's exact test, at 1%, lets two tallies have the same chance of success."""
    table = [[tally.successes, tally.runs - tally.successes] for tally in (first, second)]
    return stats.fisher_exact(table).pvalue > 0.01


def wilson_by_scipy(tally):
    return stats.binomtest(tally.successes, tally.runs).proportion_ci(method="wilson")


def check_row(row, known, runs):
    """Compare a sweep's row with what is known of its setting. `runs` is a multiple of 4."""
    ours = Tally(count_at_optimum(row.runs), runs)
    assert row.success == ours.successes / runs
    assert row.interval == pytest.approx(wilson_by_scipy(ours), abs=1e-6)
    assert may_have_one_chance(ours, known.independent)
    assert may_have_one_chance(ours, known.documented)
    # The runs are so many that a GA which never met an optimum would fail.
    assert not may_have_one_chance(Tally(0, runs), known.independent)

    # The paper met its optimum under each of these settings, in Table 9 or Table 11.
    assert row.costs["min"] == pytest.approx(PRINTED_OPTIMUM, abs=PRINTED_ROUNDING)
    # Among 80 or more runs, the median of 100 others ranks at 50%, with a standard error of at most
    # 7.5%. The quartiles are more than three of those away.
    assert round(row.costs["q25"]) <= known.median_cost <= round(row.costs["q75"])
    ranked = sorted(run.cost for run in row.runs)
    quarter = runs // 4
    ranks = {"min": 1, "q25": quarter, "median": 2 * quarter, "q75": 3 * quarter, "max": runs}
    assert row.costs == {name: ranked[rank - 1] for name, rank in ranks.items()}


def test_a_sweep_reproduces_the_success_shares_and_compiles_once(gessler):
    runs = 80
    settings = [
        {"crossover": known.crossover, "mutation": known.mutation, "paper_evaluations": 50_000}
        for known in WITH_MUTATION
    ]
    programs_before = len(kernel.advance_batches._compiled)
    result = jaxpipe.sweep(gessler, settings, runs, seed=OTHER_SEED)
    assert len(kernel.advance_batches._compiled) <= programs_before + 1
    assert [row.setting.generations for row in result.table] == [555, 714, 714]
    assert result.evaluations == runs * 100 * (556 + 2 * 715)
    for row, known in zip(result.table, WITH_MUTATION, strict=True):
        check_row(row, known, runs)


def test_without_mutation_few_runs_meet_an_optimum_but_some_do(gessler):
    # It takes many runs to tell 5.5% from none, but they can be short, since such a population soon
    # loses its variety. In docs/paper.md, the median to an optimum is 46 generations.
    runs = 160
    known = WITHOUT_MUTATION
    setting = {"crossover": known.crossover, "mutation": known.mutation, "generations": 150}
    (row,) = jaxpipe.sweep(gessler, [setting], runs, seed=OTHER_SEED).table
    check_row(row, known, runs)


@pytest.mark.parametrize("tally", [Tally(8, 10), Tally(0, 50), Tally(200, 200)])
def test_the_interval_is_wilsons(tally):
    interval = wilson_interval(tally.successes, tally.runs)
    assert interval == pytest.approx(wilson_by_scipy(tally), abs=1e-6)
