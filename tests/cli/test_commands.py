"""The commands, called within the test's own process."""

import csv
import json

import pytest
from click.testing import CliRunner

from jaxpipe.cli.main import main
from jaxpipe.runtime import compilation
from jaxpipe.runtime.devices import find_device
from tests.support.cases import AWKWARD, OPTIMUM_COST, PROBLEMS, SMALL, SMALL_PROBLEM


@pytest.fixture
def run(monkeypatch):
    """Runs a command, and checks its exit status and that it printed no terminal escape."""
    monkeypatch.setattr(compilation, "_cache_folder", None)  # put back after the test

    def run(*arguments, status=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        assert "\x1b" not in result.output
        return result

    return run


@pytest.fixture
def small(write):
    """A small problem file, with a pipe whose ID holds markup and a terminal escape."""
    write("net.inp", SMALL.replace("P2", "a[red]P\x1b2"))
    return write("p.toml", SMALL_PROBLEM)


def test_ga_prints_the_optimum_and_its_alternatives(run):
    text = run("ga").stdout
    assert "Best feasible design: 1,750,306 USD" in text
    assert "1,772,483" in text


def test_json_has_the_documented_form(run):
    form = json.loads(run("ga", "gessler", "--json", "--seed", 3).stdout)
    assert form["format"] == 1
    assert form["method"] == "ga"
    assert form["evaluations"] == 715_000
    assert form["settings"]["seed"] == 3
    units = {"diameter": "mm", "pressure": "m", "flow": "LPS", "currency": "USD"}
    assert form["units"].items() >= units.items()

    assert len(form["designs"]) == 20
    best = form["designs"][0]
    assert best["cost"] == OPTIMUM_COST
    assert best["feasible"] is True
    assert len(best["choices"]) == 8
    assert best["choices"]["1"] == {"action": "leave"}

    assert len(form["runs"]) == 10
    assert set(form["runs"][0]) == {"cost", "generation", "best_costs", "mean_costs"}


@pytest.mark.skipif(find_device("gpu") is not None, reason="this machine has a GPU")
def test_without_a_gpu_it_warns_and_uses_the_cpu_unless_one_is_required(run):
    result = run("simulate", "--device", "gpu", "--json")
    assert json.loads(result.stdout)["device"] == "cpu"
    assert "no GPU was found" in result.stderr
    assert "jax[cuda" in result.stderr
    assert not run("ga", "--device", "gpu", "--require-device", status=2).stdout


def test_simulate_judges_a_design(run, write):
    good = PROBLEMS / "gessler_optimum.csv"
    form = json.loads(run("simulate", "gessler", "--design", good, "--json").stdout)
    assert [case["name"] for case in form["cases"]] == ["peak day", "fire at 7", "fire at 12"]
    assert form["designs"][0]["margin"] == pytest.approx(2.17, abs=0.005)

    poor = write("d.csv", good.read_text().replace("356", "152"))
    text = run("simulate", "--design", poor, status=1).stdout
    assert "infeasible: it breaks min_pressure" in text


@pytest.mark.parametrize(("command", "flag"), [("simulate", "--design"), ("design", "--start")])
def test_out_does_not_overwrite_the_design_that_was_given(run, write, command, flag):
    given = write("design.csv", (PROBLEMS / "gessler_optimum.csv").read_text())
    assert "this is an input" in run(command, flag, given, "--out", given.parent, status=2).stderr


@pytest.mark.parametrize(
    "command", ["ga", "enumerate", "continuous", "compare", "design", "pareto"]
)
def test_with_no_feasible_design_the_nearest_is_shown_and_written(run, small, command, tmp_path):
    small.write_text(SMALL_PROBLEM.replace("= 40", "= 48"))  # a pressure that no design reaches
    text = run(command, small, "--out", tmp_path / "out", status=1).stdout
    assert "No feasible design was found" in text
    assert "Broken limits" in text
    assert "a[red]P\\x1b2" in text
    form = json.loads((tmp_path / "out" / "result.json").read_text())
    assert form["designs"][0]["feasible"] is False


def test_each_method_adds_its_own_json(run, small):
    def form_of(command):
        return json.loads(run(command, small, "--json").stdout)

    enumeration = form_of("enumerate")
    assert enumeration["space"] == 81
    assert enumeration["proved"] is True

    relaxed = form_of("continuous")["relaxed"]
    assert all(99.9 < diameter < 200.1 for diameter in relaxed["diameters"].values())
    assert relaxed["cost"] <= enumeration["designs"][0]["cost"]

    compared = [entry["method"] for entry in form_of("compare")["methods"]]
    assert compared == ["ga", "enumerate", "continuous", "greedy", "design"]


def test_a_sweep_goes_to_the_terminal_json_and_csv(run, write, tmp_path):
    sweep = write("s.toml", 'problem = "gessler"\ngenerations = 50\n[grid]\nmutation = [0.02, 0.4]')
    assert "Met the best" in run("sweep", sweep, "--runs", 5, "--out", tmp_path / "out").stdout
    settings = json.loads((tmp_path / "out" / "result.json").read_text())["settings"]
    assert [(row["mutation"], row["runs"]) for row in settings] == [(0.02, 5), (0.4, 5)]
    rows = csv.DictReader((tmp_path / "out" / "sweep.csv").read_text().splitlines())
    assert [float(row["success"]) for row in rows] == [row["success"] for row in settings]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["ga", "nowhere.toml"], "nowhere.toml: no such file"),
        (["ga", PROBLEMS / "gessler.inp"], "needs a .toml file"),
        (["ga", "--mutation", "nan"], "not a finite number"),
        (["ga", "--out", PROBLEMS / "gessler.inp"], "not a folder"),
        (["simulate", AWKWARD / "demand-cut-off-from-every-source.inp"], "J72 is cut off"),
        (["simulate", "--time", "noon"], "not a time"),
        (["simulate", PROBLEMS / "gessler.inp", "--design", "d.csv"], "needs a problem file"),
        (["sweep", "table-12"], "Did you mean"),
        (["init", "nowhere.inp"], "no such file"),
        (["compare", "--coordinator", "localhost:80"], "compare cannot use several hosts"),
        (["ga", "--checkpoint", PROBLEMS / "gessler.toml"], "not a jaxpipe checkpoint"),
        (["ga", "--checkpoint", "results/design.csv", "--out", "results"], "--out writes here too"),
    ],
)
def test_bad_input_gets_a_message_and_status_2(run, arguments, cause):
    result = run(*arguments, status=2)
    assert cause in result.stderr
    assert not result.stdout


@pytest.mark.parametrize("command", main.commands)
def test_help_has_an_example(run, command):
    assert f"Example: jaxpipe {command}" in run(command, "--help").stdout
