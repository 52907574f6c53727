"""Designs with every kind of decision, each run by EPANET from its design.inp."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpipe
from jaxpipe.evaluation.confirm import confirm
from jaxpipe.evaluation.evaluate import evaluate_in_blocks
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.snapshots import snapshots
from jaxpipe.problem.decisions.design_file import design_inp
from tests.support import day_referee, pumped, referee
from tests.support.days import assert_same_run
from tests.support.pumped import in_epanet, load_town, peak_power, random_designs

pytestmark = [
    pytest.mark.runs_briefly,
    pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning"),
]

PRESENT_WORTH = 365 * sum(1.04**-year for year in range(1, 21))
DEMAND_CHARGE = 0.3
LIFT, BOOSTER, HILL, SPARE = 20, 21, 23, 24  # the columns of their models and sizes


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("town")


@pytest.fixture(scope="module")
def town(folder):
    return load_town(folder)


def number_of(problem, column, action):
    return [option.action for option in problem.variables[column].options].index(action)


def never_empties(run):
    """After a tank has emptied, a rounding error can change the run."""
    return min(run.level["hill"]) > 0.31 and min(run.level["spare"]) > 0.21


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6))
def test_any_design_runs_as_its_file_does_in_epanet(town, folder, seed):
    runs = ((design, in_epanet(town, design, folder)) for design in random_designs(town, 50, seed))
    design, expected = next(pair for pair in runs if never_empties(pair[1]))

    (case,) = snapshots(town, design.tolist())
    (confirmed,) = confirm(town, [design])

    assert_same_run(case.period, expected, town.network.units, metres=0.003, share=3e-4)
    daily = expected.energy_cost + DEMAND_CHARGE * peak_power(expected)
    assert confirmed.energy_cost == pytest.approx(PRESENT_WORTH * daily, rel=3e-4)
    assert confirmed.cost == pytest.approx(confirmed.capital_cost + confirmed.energy_cost)
    minima = {"b": 15, "c": 15, "d": 15, "low": 21}
    margin = min(min(expected.pressure[node]) - least for node, least in minima.items())
    assert confirmed.margin == pytest.approx(margin, abs=0.003)


def test_the_fast_model_gives_the_same_whole_costs_and_verdicts(town):
    designs = random_designs(town, 48)
    exact = {design.options: design for design in confirm(town, designs)}
    expected = [exact[tuple(design)] for design in designs.tolist()]

    found = jaxpipe.evaluate(town, designs)

    holds = [design.feasible for design in expected]
    assert found.feasible.tolist() == holds and 5 < sum(holds) < 43
    costs = np.array([design.cost for design in expected])
    assert found.cost[holds] == pytest.approx(costs[holds], rel=1e-4)


def test_a_gpus_tiles_of_several_cases_give_the_same(town):
    """One case has a pump out of service, whatever its schedule says."""
    outage = jaxpipe.Case(duration=day_referee.DAY, closed=["lift"], demand_multiplier=0.5)
    problem = replace(town, cases=[*town.cases, outage])
    designs = random_designs(problem, 16)
    model = prepare(problem).model(backend="levels")

    found = evaluate_in_blocks(problem, replace(model, designs_per_tile=64), designs)

    alone = jaxpipe.evaluate(town, designs)
    holds = alone.feasible
    assert model.cases_per_tile == 2 and holds.any()
    assert found.cost[holds] == pytest.approx(alone.cost[holds], rel=1e-4)
    assert found.slack[holds, 0] == pytest.approx(alone.slack[holds, 0], abs=2e-3)
    _, in_outage = snapshots(problem, designs[holds][0].tolist())
    assert in_outage.period.pumps["lift"].runs == ()
    assert found.slack[holds, 1][0] == pytest.approx(in_outage.slack, abs=2e-3)


def test_the_tariff_goes_by_the_clock(town, folder):
    run = in_epanet(town, random_designs(town, 1)[0], folder)

    by_clock = [town.energy.price[(3 + time // 3600) % 24] for time in run.times]
    assert run.price["lift"] == run.price["assist"] == by_clock


def test_a_schedule_changes_on_the_second_and_drops_the_pumps_own_operation(town, folder):
    design = np.zeros(len(town.variables), int)
    design[[1, 4, 5, 13]] = 2

    run = in_epanet(town, design, folder)

    changes = np.flatnonzero(np.diff(run.is_running["lift"])) + 1
    assert [run.times[row] for row in changes] == [4800 * step for step in (1, 2, 4, 6, 13, 14)]


def test_omitting_takes_away_the_pipes_that_serve_only_it_and_their_cost(town, folder):
    design = np.zeros(len(town.variables), int)
    design[:18] = 2
    design[19] = 3  # the riser would be duplicated in 200 mm
    design[BOOSTER] = number_of(town, BOOSTER, "omit")
    design[SPARE] = number_of(town, SPARE, "omit")

    result = jaxpipe.simulate(town, design)
    run = in_epanet(town, design, folder)

    assert result.best.capital_cost == 900 * 64
    assert result.best.choices["riser"].action == "omit"
    closed = {pipe.id for pipe in jaxpipe.read_network(folder / "design.inp").pipes if pipe.closed}
    assert closed == {"spur", "riser", "suction", "delivery"}
    assert not any(run.is_running["booster"]) and np.ptp(run.level["spare"]) == 0
    assert "spare" not in {check.where for check in result.limits}


def test_every_design_is_read_back_from_its_files(town, tmp_path):
    for design in random_designs(town, 3, seed=5):
        result = jaxpipe.simulate(town, design)
        jaxpipe.save(result, tmp_path)

        for name in ("design.csv", "equipment.csv", "result.json"):
            (read,) = confirm(town, [jaxpipe.read_design(town, tmp_path / name)])
            assert design_inp(town, read.options) == (tmp_path / "design.inp").read_bytes()
            assert read.cost == pytest.approx(result.best.cost)
        (form,) = json.loads((tmp_path / "result.json").read_text())["designs"]
        assert (form["pumps"].keys(), form["tanks"].keys(), form["valves"].keys()) == (
            {"lift", "assist", "booster"},
            {"hill", "spare"},
            {"prv"},
        )
        assert form["choices"].keys() == {"2", "riser"}
        bill = np.genfromtxt(tmp_path / "quantities.csv", delimiter=",", skip_header=1, usecols=5)
        assert bill.sum() == pytest.approx(form["capital_cost"])
        assert "Whole-life cost" in (tmp_path / "report.html").read_text()


def test_a_duplicate_shares_its_pumps_controls_and_rules(town, folder):
    """A rule that acted only on a rescheduled pump goes, and one with an ELSE keeps that."""
    network = pumped.TOWN.replace(
        " AND VALVE prv SETTING IS 22",
        " RULE lone\n IF SYSTEM TIME > 30\n THEN PUMP lift STATUS IS CLOSED\n"
        " RULE other\n IF SYSTEM TIME < 9\n THEN PUMP lift STATUS IS OPEN\n"
        " ELSE VALVE prv SETTING IS 24",
    )
    (folder / "rules.inp").write_text(network)
    small = jaxpipe.PumpModel("small", [(0.01, 60)], cost=1)
    decisions = [
        jaxpipe.Decision(pumps=["lift"], actions=["schedule"], step=12 * 3600),
        jaxpipe.Decision(pumps=["assist"], actions=["duplicate"], models=[small]),
    ]
    problem = replace(town, network=jaxpipe.read_network(folder / "rules.inp"), decisions=decisions)

    run = in_epanet(problem, [1, 0, 0], folder)

    assert run.is_running["assist_dup"] == run.is_running["assist"]
    assert 0 < sum(run.is_running["assist"]) < len(run.times)
    assert run.is_running["lift"] == [time % day_referee.DAY < 12 * 3600 for time in run.times]
    assert {round(pressure) for pressure in run.pressure["low"]} >= {28, 24}


def test_instants_take_pumps_tanks_and_valves_too(town, folder):
    decisions = [one for one in town.decisions if not one.operation]
    problem = replace(town, decisions=decisions, energy=None, cases=[jaxpipe.Case()])
    designs = random_designs(problem, 12)

    found = jaxpipe.evaluate(problem, designs)

    for design, margin in zip(designs.tolist(), found.pressure_margin[:, 0], strict=True):
        run = in_epanet(problem, design, folder, duration=0)
        (case,) = snapshots(problem, design)
        minima = {"b": 15, "c": 15, "d": 15, "low": 21}
        assert margin == pytest.approx(
            min(run.pressure[node][0] - least for node, least in minima.items()), abs=1e-3
        )
        assert case.nodes["c"].pressure == pytest.approx(run.pressure["c"][0], abs=1e-3)
        floor = jaxpipe.read_network(folder / "design.inp").tanks[0].elevation
        assert case.nodes["hill"].head == floor + 2.5


def test_us_units_reach_design_inp_as_they_were_written(tmp_path):
    network = pumped.TOWN.replace("LPS", "GPM")
    problem = load_town(tmp_path, network=network)
    design = np.array(problem.option_counts) - 1

    (tmp_path / "design.inp").write_bytes(design_inp(problem, design.tolist()))

    rows = [row.split() for row in (tmp_path / "design.inp").read_text().splitlines()]
    assert ["hill", "54.5", "2.5", "0.3", "6", "20", "0"] in rows
    assert ["lift_dup_head", "20", "58"] in rows and ["prv", "35"] in rows
    assert "LINK assist CLOSED IF NODE hill ABOVE 3.4" in map(" ".join, rows)
    with referee.opened(tmp_path / "design.inp") as epanet:
        assert "lift_dup" in epanet.links()
