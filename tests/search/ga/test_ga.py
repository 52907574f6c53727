import signal
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxpipe
from jaxpipe import InputError, Operators, ga
from jaxpipe.evaluation.reliability import wilson_interval
from jaxpipe.search.ga import driver
from tests.support.cases import OPTIMUM, OPTIMUM_COST, PAPER, in_words


def share_at_optimum(runs):
    return np.mean([run.cost == pytest.approx(OPTIMUM_COST, abs=0.01) for run in runs])


def test_the_defaults_are_the_papers_and_most_but_not_all_runs_meet_an_optimum(gessler):
    result = ga(gessler, runs=200)
    assert [
        result.settings[name] for name in ("population", "crossover", "mutation", "penalty")
    ] == [
        100,
        0.7,
        0.02,
        70_000,
    ]
    assert 0.78 <= share_at_optimum(result.runs) <= 0.95
    assert result.evaluations == 200 * 100 * 715
    assert sorted(map(in_words, result.designs)) == sorted(row[1:] for row in PAPER["table_4"][:20])
    assert [design.cost for design in result.designs] == sorted(
        design.cost for design in result.designs
    )


def test_the_history_is_that_of_figure_2(gessler):
    for run in ga(gessler).runs:
        assert len(run.best_costs) == len(run.mean_costs) == 715
        assert (run.best_costs < run.mean_costs).all()
        assert run.best_costs[run.generation] <= run.cost + 0.01
        assert run.mean_costs[0] > 4e6 > 3e6 > run.mean_costs[200:].mean()


def test_a_seed_fixes_each_run_however_the_work_is_cut(gessler, monkeypatch):
    first = ga(gessler, generations=60, seed=5)
    monkeypatch.setattr("jaxpipe.runtime.session._CHUNK_SECONDS", 0)
    again, other = ga(gessler, generations=60, seed=5), ga(gessler, generations=60, seed=6)
    assert (again.runs, again.designs) == (first.runs, first.designs)
    np.testing.assert_array_equal(again.runs[3].mean_costs, first.runs[3].mean_costs)
    assert other.runs != first.runs


def test_an_operator_can_be_swapped(gessler):
    def tournament(key, fitness):
        a, b = jax.random.randint(key, (2, len(fitness)), 0, len(fitness))
        return jax.numpy.where(fitness[a] > fitness[b], a, b)

    swapped, paper = (
        ga(gessler, generations=15, operators=choice)
        for choice in (Operators(select=tournament), None)
    )
    assert max(run.mean_costs[-1] for run in swapped.runs) < np.mean(
        [run.mean_costs[-1] for run in paper.runs]
    )


def test_float64_decides_a_design_that_float32_cannot(gessler):
    pressure = jaxpipe.simulate(gessler, OPTIMUM).cases[1].nodes["4"].pressure
    for excess, is_kept in ((-1e-7, True), (1e-7, False)):
        fire = replace(
            gessler.cases[1],
            limits=jaxpipe.Limits(min_pressure_at={"7": 10.57, "4": pressure + excess}),
        )
        result = ga(replace(gessler, cases=[gessler.cases[0], fire, gessler.cases[2]]))
        assert (OPTIMUM in [design.options for design in result.designs]) == is_kept


def test_with_nothing_feasible_the_nearest_design_and_its_broken_limits_are_given(gessler):
    result = ga(replace(gessler, limits=jaxpipe.Limits(min_pressure=45)), generations=100)
    assert [design.feasible for design in result.designs] == [False]
    assert all(run.cost is None and run.generation is None for run in result.runs)
    assert (result.limits[0].where, result.limits[0].holds) == ("4", False)
    assert result.best.margin == pytest.approx(result.limits[0].margin)


def test_a_time_limit_and_ctrl_c_keep_the_best_so_far(gessler):
    timed = ga(gessler, generations=10**8, time_limit=0)
    assert (timed.stopped, timed.evaluations, timed.feasible) == ("time limit", 1000, True)
    with pytest.raises(jaxpipe.Interrupted) as stop:
        ga(gessler, generations=10**8, progress=lambda _: signal.raise_signal(signal.SIGINT))
    assert (stop.value.result.stopped, stop.value.result.designs) == ("interrupted", timed.designs)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    "setting",
    [{"population": 1}, {"mutation": float("nan")}, {"runs": 2.5}, {"seed": -1}, {"crossover": 2}],
)
def test_a_bad_setting_is_named(gessler, setting):
    with pytest.raises(InputError, match=f"{next(iter(setting))} must be"):
        ga(gessler, **setting)


def test_a_sweep_reproduces_the_success_shares_and_compiles_once(gessler):
    # Shares over 600 seeds of two independent implementations of the paper's algorithm.
    expected = {(0.9, 0.02): 0.755, (0.7, 0.005): 0.59, (0.7, 0.03): 0.48, (0.7, 0.0): 0.055}
    settings = [
        {"crossover": pc, "mutation": pm, "paper_evaluations": 50_000} for pc, pm in expected
    ]
    programs = len(driver._advance._compiled)
    result = jaxpipe.sweep(gessler, settings, 80)
    assert len(driver._advance._compiled) <= programs + 1
    assert [row.setting.generations for row in result.table] == [555, 714, 714, 714]
    assert result.evaluations == 80 * 100 * (556 + 3 * 715)
    for row, share in zip(result.table, expected.values(), strict=True):
        assert row.success == share_at_optimum(row.runs) == pytest.approx(share, abs=0.15)
        assert row.costs["min"] <= row.costs["median"] <= row.costs["max"]
        assert row.interval[0] <= row.success <= row.interval[1]


@pytest.mark.parametrize(("successes", "trials"), [(8, 10), (0, 50), (200, 200)])
def test_the_interval_is_wilsons(successes, trials):
    from scipy.stats import binomtest

    assert wilson_interval(successes, trials) == pytest.approx(
        binomtest(successes, trials).proportion_ci(method="wilson"), abs=1e-6
    )
