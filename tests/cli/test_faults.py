"""Inputs that once gave a wrong answer, or a silent one. Each right value is EPANET's."""

import shutil
import warnings

import pytest

import jaxpipe
from jaxpipe import InputError, InputWarning
from jaxpipe.evaluation.resilience import exact_resilience
from tests.support import referee
from tests.support.cases import ROOT

FAULTS = ROOT / "tests" / "data" / "faults"

pytestmark = [pytest.mark.runs_briefly, pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning")]


def problem(fault):
    return jaxpipe.load_problem(FAULTS / fault / "problem.toml")


def cheapest(fault):
    return jaxpipe.enumerate(problem(fault), top=1)


def edited(fault, folder, name, old, new):
    """A fault's problem, with some text of one of its files replaced."""
    shutil.copytree(FAULTS / fault, folder, dirs_exist_ok=True)
    text = (folder / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new))
    return jaxpipe.load_problem(folder / "problem.toml")


@pytest.mark.parametrize(
    ("fault", "optimum"),
    [
        ("pressure-driven-shortfall-called-feasible", 119_000),
        ("emitter-cut-off-called-feasible", 30_500),
        ("internal-diameter-ignored", 41_800),
        ("limit-unit-ignored", 55_700),
        ("roughness-unit-ignored", 150_500),
        ("burst-of-well-main-skipped", 61_300),
        ("burst-behind-one-way-link", 48_300),
        ("omitted-pipe-still-leaks", 22_200),
        ("two-materials-of-one-diameter", 43_200),
        ("price-list-with-other-headings", 36_400),
    ],
)
def test_the_optimum_is_that_of_trying_the_designs_in_epanet(fault, optimum):
    result = cheapest(fault)
    assert (result.feasible, result.proved) == (True, True)
    assert result.best.cost == pytest.approx(optimum)


def test_a_shortfall_that_is_allowed_is_reported_with_its_junction(tmp_path):
    fault = "pressure-driven-shortfall-called-feasible"
    allowed = edited(fault, tmp_path, "problem.toml", "[limits]", "[limits]\nmin_delivery = 0.5")
    with pytest.warns(InputWarning, match=r"C gets 69\.1% of it, at 14\.34 m in the case 'fire'"):
        assert jaxpipe.enumerate(allowed, top=1).best.cost == 76_500


@pytest.mark.parametrize(
    "barrier",
    [
        "[VALVES]\n 4 B C 150 PRV 30\n[PIPES]",
        "[PUMPS]\n 4 B C POWER 0.1\n[PIPES]",
        "4 B T 300 150 130\n[TANKS]\n T 58 0 0 5 10\n[PIPES]",
    ],
    ids=["PRV", "pump", "empty tank"],
)
def test_a_burst_that_leaves_only_a_barred_way_is_skipped(tmp_path, barrier):
    text = (FAULTS / "burst-behind-one-way-link" / "network.inp").read_text()
    (check_valve,) = [line for line in text.splitlines() if line.endswith("CV")]
    found = edited("burst-behind-one-way-link", tmp_path, "network.inp", check_valve, barrier)
    assert found.uncovered == ("3",)


def test_an_omitted_pipe_does_not_leak_in_design_inp(tmp_path):
    jaxpipe.save(cheapest("omitted-pipe-still-leaks"), tmp_path)
    assert referee.answer(tmp_path / "design.inp").flow["1"] == pytest.approx(8, abs=1e-3)


def test_a_pipe_that_a_rule_opens_cannot_be_omitted():
    with pytest.raises(InputError, match="pipe 3 cannot be omitted while a rule acts on it"):
        problem("rule-opens-omitted-pipe")


def heads(fault, doubt):
    with pytest.warns(InputWarning, match=doubt):
        (case,) = jaxpipe.simulate(jaxpipe.read_network(FAULTS / fault / "network.inp")).cases
    return {name: node.head for name, node in case.nodes.items()}


def test_a_psv_below_its_setting_stays_open_and_is_named():
    found = heads("psv-below-its-setting", "valve V cannot reach its setting")
    assert [found[name] for name in "ACD"] == pytest.approx([97.853, 97.042, 96.329], abs=1e-3)


def test_no_design_is_feasible_with_a_psv_below_its_setting():
    network = jaxpipe.read_network(FAULTS / "psv-below-its-setting" / "network.inp")
    result = jaxpipe.simulate(
        jaxpipe.Problem(network, [jaxpipe.Decision(["1"], ["leave"])]), design=[0]
    )
    assert not result.feasible
    (check,) = result.limits
    assert (check.limit, check.where) == ("valve_setting", "V")
    assert (check.value, check.bound) == pytest.approx((37.853, 45), abs=1e-3)


def test_pumps_in_the_forms_of_epanet_1_are_read():
    found = heads("pump-row-of-bare-numbers", "EPANET 1's form")
    assert [found[name] for name in "DE"] == pytest.approx([59.556, 59.563], abs=1e-3)


def test_a_pump_beyond_its_curve_is_named_with_its_case():
    with pytest.warns(InputWarning, match="pump P exceeds its maximum flow in the case 'base'"):
        assert cheapest("pump-beyond-its-curve").best.cost == 45_000


def test_a_well_supplies_power_and_is_no_consumer():
    result = cheapest("negative-demand-resilience")
    assert result.best.cost == 34_200
    found = exact_resilience(result.problem, jaxpipe.to_arrays(result)["options"])
    assert found.resilience == pytest.approx([0.185], abs=5e-4)


def test_a_file_that_cannot_be_replaced_is_named_and_the_others_are_new(tmp_path):
    result = cheapest("internal-diameter-ignored")
    (tmp_path / "design.csv").mkdir()
    for name in ("result.json", "design.inp", "report.html"):
        (tmp_path / name).write_text("earlier")
    with pytest.raises(InputError, match=r"design\.csv: cannot be replaced .* stale"):
        jaxpipe.save(result, tmp_path)
    assert [
        path for path in tmp_path.iterdir() if path.is_file() and path.stat().st_size < 10
    ] == []


def designed_from_init(fault, folder, **keywords):
    path = jaxpipe.init(FAULTS / fault / "net.inp", folder, **keywords)
    return jaxpipe.enumerate(jaxpipe.load_problem(path), top=1)


def test_init_covers_the_peak_and_its_own_files_draw_no_warning(tmp_path):
    with warnings.catch_warnings(action="error", category=InputWarning):
        jaxpipe.save(designed_from_init("init-at-night", tmp_path), tmp_path / "out")
    at_noon = referee.answer(tmp_path / "out" / "design.inp", time=12 * 3600)
    assert min(at_noon.pressure.values()) >= 20


def test_a_throttled_pump_is_warned_of_and_init_prevents_it(tmp_path):
    cautions = " ".join(designed_from_init("pump-pressure", tmp_path / "a", instant=True).cautions)
    assert "far above the network's own highest" in cautions
    assert "has lost most of its flow" in cautions
    assert designed_from_init("pump-pressure", tmp_path / "b").cautions == ()


def test_lengths_in_degrees_are_warned_of():
    with pytest.warns(InputWarning, match="do not look like metres"):
        jaxpipe.read_network(FAULTS / "lengths-in-degrees" / "net.inp")


@pytest.mark.parametrize(
    ("fault", "margin"),
    [("roughness-column", 4.53), ("price-unit", 16.12), ("price-headings", 16.12)],
)
def test_a_given_design_has_the_right_cost_and_margin(fault, margin):
    found = problem(fault)
    best = jaxpipe.simulate(found, jaxpipe.read_design(found, FAULTS / fault / "design.csv")).best
    assert (best.cost, best.margin) == pytest.approx((100_000, margin), abs=5e-3)


def test_a_price_that_its_comma_has_split_is_refused():
    with pytest.raises(InputError, match=r"prices\.csv, line 3: .*1,082"):
        problem("price-thousands")
