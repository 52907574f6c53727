"""What users stored with a release still opens, whole."""

import json
import shutil

import numpy as np
import pytest

import jaxpipe
from jaxpipe.runtime.checkpoint_format import decode
from tests.support.cases import OPTIMUM_COST
from tests.support.released import RELEASED, SWEEP_SETTINGS, with_fires

SAVED_RESULT = json.loads((RELEASED / "result.json").read_text())


def arrays_of(file):
    return decode(file.read_bytes())[1]


def stored_arrays(name):
    return arrays_of(RELEASED / f"{name}.checkpoint")


@pytest.fixture
def resume(tmp_path):
    """Runs a search from a copy of a stored checkpoint, whose keys it must write again."""

    def resume(name, search, *arguments, **settings):
        file = tmp_path / name
        shutil.copy(RELEASED / f"{name}.checkpoint", file)
        result = search(*arguments, checkpoint=file, **settings)
        assert result.resumed
        # An enumeration that has ended keeps no prefixes, which are numbered by their depth.
        lasting = {key for key in stored_arrays(name) if name != "enumerate" or key[0].isalpha()}
        assert lasting <= set(arrays_of(file))
        return result

    return resume


def assert_history_goes_on(runs, stored_history):
    for run, stored in zip(runs, stored_history, strict=True):
        np.testing.assert_array_equal(run.best_costs[: len(stored)], stored[:, 0])


def test_ga_resumes(gessler, resume):
    result = resume("ga", jaxpipe.ga, gessler, runs=5)
    assert result.evaluations == 5 * 100 * 715
    assert result.best.cost == pytest.approx(OPTIMUM_COST)
    assert_history_goes_on(result.runs, stored_arrays("ga")["100/history"])


def test_ga_resumes_under_many_cases(gessler, resume):
    stored = stored_arrays("ga-many-cases")
    problem = with_fires(gessler)
    result = resume("ga-many-cases", jaxpipe.ga, problem, runs=2, generations=40, keep=3)
    assert result.evaluations == 2 * 100 * 41
    assert result.feasible
    assert result.best.cost <= stored["100/trusted/cost"].min() + 1e-6
    assert_history_goes_on(result.runs, stored["100/history"])


def test_sweep_resumes(gessler, resume):
    stored = stored_arrays("sweep")
    result = resume("sweep", jaxpipe.sweep, gessler, SWEEP_SETTINGS, 5)
    assert result.evaluations == 5 * (100 * 5 + 100 * 3 + 50 * 7)
    assert [len(row.runs) for row in result.table] == [5, 5, 5]
    assert_history_goes_on(result.table[0].runs, stored["100/history"][:5])
    assert_history_goes_on(result.table[2].runs, stored["50/history"])


def test_enumerate_resumes(gessler, resume):
    result = resume("enumerate", jaxpipe.enumerate, gessler, top=2)
    assert result.proved
    assert [design.cost for design in result.designs] == pytest.approx([OPTIMUM_COST] * 2)


@pytest.mark.parametrize("name", ["continuous", "continuous-rounding"])
def test_continuous_resumes_in_either_stage(gessler, resume, name):
    stored = stored_arrays(name)
    result = resume(name, jaxpipe.continuous, gessler)
    assert result.best.cost == pytest.approx(OPTIMUM_COST)
    # Beginning again would take all 600 steps from each of the 128 starts.
    steps_left = 600 - stored["steps"]
    new_evaluations = result.evaluations - stored["session/evaluations"]
    assert 0 < new_evaluations - 128 * steps_left < 128 * stored["steps"] + 10_000


def test_compare_resumes(gessler, resume):
    result = resume("compare", jaxpipe.compare, gessler, ["greedy", "continuous"])
    assert result.entries[1].result.resumed
    assert result.best.cost == pytest.approx(OPTIMUM_COST)


@pytest.mark.parametrize("name", ["design", "pareto"])
def test_design_and_pareto_resume_with_what_they_had_found(gessler, resume, name):
    result = resume(name, getattr(jaxpipe, name), gessler, time_limit=0)
    assert len(result.designs) > 10
    assert result.best.cost == pytest.approx(OPTIMUM_COST)


def test_every_design_of_a_saved_result_is_read_back(gessler):
    for rank, saved in enumerate(SAVED_RESULT["designs"], start=1):
        options = jaxpipe.read_design(gessler, RELEASED / "result.json", rank)
        again = json.loads(jaxpipe.to_json(jaxpipe.simulate(gessler, options)))["designs"][0]
        assert again == saved | {"margin": pytest.approx(saved["margin"], abs=1e-6)}


def test_a_saved_design_csv_is_the_best_of_its_result(gessler):
    from_csv = jaxpipe.read_design(gessler, RELEASED / "design.csv")
    from_json = jaxpipe.read_design(gessler, RELEASED / "result.json")
    np.testing.assert_array_equal(from_csv, from_json)


def test_a_result_still_has_every_key_of_the_saved_one(gessler):
    now = json.loads(jaxpipe.to_json(jaxpipe.enumerate(gessler, top=3)))
    assert set(SAVED_RESULT) <= set(now)
    for key in ("format", "method", "inputs_hash", "settings", "units", "governing_cases"):
        assert now[key] == SAVED_RESULT[key]
    assert now["limits"] == [pytest.approx(limit, abs=1e-6) for limit in SAVED_RESULT["limits"]]
