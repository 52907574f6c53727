"""Designs that are run for a day, in a batch and one by one, against EPANET."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxpipe
from jaxpipe import Case, Decision, FireFlow, InputWarning, Limits, Problem, Size, Status
from jaxpipe.evaluation.evaluate import evaluate_in_blocks
from jaxpipe.evaluation.period.record import record_of
from jaxpipe.evaluation.prepared import preparation, runs
from tests.support import day_referee, days, networks, referee
from tests.support.cases import shared
from tests.support.day_referee import DAY, HOUR
from tests.support.days import LIMITS, TOWN, in_epanet, town_problem

pytestmark = pytest.mark.runs_briefly

DESIGN = (2, 2, 1, 1, 2)
MILLIMETRE = 1e-3


def assert_epanets_verdicts(slack):
    """Check the slack of every design. EPANET's run is no reference once the tank has emptied."""
    expected = np.array(list(days.margins_in_epanet().values()))
    assert 20 < (expected >= 0).sum() < len(expected) - 20
    assert ((slack >= 0) == (expected >= 0)).all()
    is_near = expected > -0.9
    assert slack[is_near] == pytest.approx(expected[is_near], abs=5 * MILLIMETRE)


def test_every_design_of_a_batch_has_epanets_verdict():
    found = jaxpipe.evaluate(town_problem(), days.every_design())
    assert (found.feasible == (found.slack[:, 0] >= 0)).all()
    assert_epanets_verdicts(found.slack[:, 0])


def test_a_batch_has_epanets_pressures_where_a_closed_link_lies_in_several_loops():
    path = shared("operation", "anytown-modified", "network.inp")
    network = jaxpipe.read_network(path)
    pipe = network.pipes[0]
    decisions = [Decision([pipe.id], ["size"], [Size(pipe.diameter, 1, roughness=pipe.roughness)])]
    expected = day_referee.run(path, DAY).lowest_pressure
    limits = Limits(min_pressure_at=dict.fromkeys(expected, 0.0))
    found = jaxpipe.evaluate(Problem(network, decisions, limits, [Case(duration=DAY)]), [[0]])
    assert found.pressure_margin.item() == pytest.approx(min(expected.values()), abs=5 * MILLIMETRE)


def test_a_gpus_schedule_gives_the_same(monkeypatch):
    monkeypatch.setattr(preparation, "device_memory", lambda: 1)
    problem = town_problem()
    model = preparation.prepare(problem).model(backend="levels")
    found = evaluate_in_blocks(problem, model, np.array(days.every_design()))
    assert_epanets_verdicts(found.slack[:, 0])


def test_a_run_that_is_hurried_is_not_feasible_until_it_is_run_in_full(monkeypatch):
    monkeypatch.setattr(runs, "_unhurried_solves", lambda network, duration: 10)
    problem = town_problem()
    assert days.margins_in_epanet()[DESIGN] > 0

    hurried = jaxpipe.evaluate(problem, [DESIGN])
    assert hurried.status.tolist() == [[Status.STEP_LIMIT]]
    assert not hurried.feasible.any()
    assert jaxpipe.evaluate(problem, [DESIGN], precision="float64").feasible.all()


@pytest.mark.parametrize("is_safe", [True, False], ids=["safe", "beyond"])
@pytest.mark.parametrize("name", ["min_level", "max_level", "max_starts", "max_pressure"])
def test_a_limit_binds_at_the_worst_of_all_solves(name, is_safe):
    expected = in_epanet(DESIGN)
    busiest = max(expected.starts, key=expected.starts.get)
    place, worst, step_to_safety = {
        "min_level": ("T1", min(expected.level["T1"][1:]), -2 * MILLIMETRE),
        "max_level": ("T1", max(expected.level["T1"][1:]), 2 * MILLIMETRE),
        "max_starts": (busiest, expected.starts[busiest], 0.5),
        "max_pressure": ("J1", max(expected.pressure["J1"]), 2 * MILLIMETRE),
    }[name]
    bound = worst + (step_to_safety if is_safe else -step_to_safety)
    loose = {"max_level": 9, "max_starts": 99, "max_pressure": 99}  # so that all share one program
    own = {f"{name}_at": {place: int(bound) if name == "max_starts" else bound}}
    problem = town_problem(**loose, **own)

    assert jaxpipe.evaluate(problem, [DESIGN]).feasible.tolist() == [is_safe]
    result = jaxpipe.simulate(problem, DESIGN)
    assert result.feasible == is_safe
    (check,) = [check for check in result.limits if check.limit == name]
    assert (check.where, check.holds) == (place, is_safe)
    assert check.value == pytest.approx(worst, abs=MILLIMETRE)


def test_refill_compares_the_last_level_with_the_first():
    problem = town_problem(refill=True)
    gains = []
    for design in days.every_design()[::12]:
        levels = in_epanet(design).level["T1"]
        gains.append(levels[-1] - levels[0])
        assert jaxpipe.simulate(problem, design).feasible == (gains[-1] >= 0)
    assert min(gains) < 0 < max(gains)


def test_runs_and_instants_of_one_problem_each_have_their_own_loads(write):
    fire = FireFlow(["J4"], flow=0.015, start=17 * HOUR, duration=2 * HOUR)
    cases = [
        Case("summer", duration=DAY, demand_multiplier=1.2, extra_demands={"J1": 0.002}),
        Case("works", duration=6 * HOUR, closed=["P3", "U2"], demands={"J2": 0.001}),
        Case("fire", duration=DAY, fire_flow=fire),
        Case("peak", demand_multiplier=3),
    ]
    # EPANET draws the fire by a pattern.
    hours = " ".join(str(int(17 <= hour < 19)) for hour in range(24))
    more = f"[PATTERNS]\n FIRE {hours}\n[DEMANDS]\n J4 7 DAY\n J4 15 FIRE\n[END]"
    with_fire = write("fire.inp", TOWN.read_text().replace("[END]", more))
    without_u2 = write("works.inp", TOWN.read_text().replace("LINK U2 OPEN", "LINK U2 CLOSED"))
    expected = [
        day_referee.run(TOWN, DAY, multiplier=1.2, extra_demands={"J1": 2}),
        day_referee.run(without_u2, 6 * HOUR, closed=["P3"], demands={"J2": 1}),
        day_referee.run(with_fire, DAY),
        day_referee.run(TOWN, 0, multiplier=3),
    ]

    problem = replace(town_problem(cases, min_pressure=0), decisions=())
    found = jaxpipe.simulate(problem).cases
    for case, run in zip(found[:3], expected, strict=False):
        days.assert_same_run(case.period, run, problem.network.units, metres=0.002, share=1e-4)
    assert found[3].period is None

    lowest = [min(map(min, run.pressure.values())) for run in expected]
    margins = jaxpipe.evaluate(problem, np.zeros((1, 0), int)).pressure_margin
    assert margins[0] == pytest.approx(lowest, abs=2 * MILLIMETRE)


def test_what_is_kept_of_a_run_is_bounded_by_the_network():
    record = record_of(town_problem([Case(duration=100 * DAY)]), DESIGN, case=0)
    assert record.solves == len(in_epanet(DESIGN, duration=100 * DAY).times)
    assert len(record.notable.time) <= 20  # two for each junction and one for each pipe, and 7


def test_the_gradient_is_that_of_the_worst_instant_with_the_tank_and_the_pumps_held(write):
    problem = town_problem()
    diameters = np.array([0.19, 0.18, 0.14, 0.12, 0.17])

    def sized(diameters):
        return {pipe: ("size", one) for pipe, one in zip(days.PIPES, diameters, strict=True)}

    run = day_referee.run(TOWN, DAY, sized(diameters), days.ROUGHNESS)
    lowest_by_solve = np.min(list(run.pressure.values()), axis=0)
    worst = lowest_by_solve.argmin()
    text = TOWN.read_text().replace("T1  48  3 ", f"T1  48  {run.level['T1'][worst]} ")
    held = write("held.inp", re.sub(r" LINK .*| U2  Closed", "", text))
    stopped = [pump for pump, states in run.is_running.items() if not states[worst]]

    def held_lowest(diameters):
        case = {"time": run.times[worst], "closed": stopped}
        answer = referee.answer(held, sized(diameters), days.ROUGHNESS, **case)
        return min(answer.pressure.values())

    steps = 1e-4 * np.eye(len(diameters))
    slopes = [(held_lowest(diameters + h) - held_lowest(diameters - h)) / 2e-4 for h in steps]

    def margin(diameters):
        return jaxpipe.evaluate_continuous(problem, diameters).pressure_margin[0]

    found, gradient = jax.value_and_grad(margin)(diameters)
    assert found + LIMITS["min_pressure"] == pytest.approx(lowest_by_solve.min(), abs=0.002)
    assert gradient == pytest.approx(slopes, rel=0.01, abs=0.05)


def test_a_day_with_every_kind_of_link_lowers_inside_a_users_jit(write):
    rule = "[RULES]\nRULE 1\nIF SYSTEM TIME > 2\nTHEN PIPE P3 STATUS IS CLOSED\n[END]"
    text = networks.grid(0, features=networks.EQUIPMENT + networks.OUTFLOWS).replace("[END]", rule)
    problem = replace(town_problem(), network=jaxpipe.read_network(write("n.inp", text)))
    designs = np.zeros((2, len(problem.variables)), np.int32)
    lowered = jax.jit(lambda designs: jaxpipe.evaluate(problem, designs).slack).lower(designs)
    assert lowered.out_info.shape == (2, 1)


def test_a_design_for_instants_is_run_over_a_day_and_warned_of():
    narrow = (0, 0, 0, 0, 1)
    expected = in_epanet(narrow)
    lowest, junction = min((low, name) for name, low in expected.lowest_pressure.items())
    time = expected.times[expected.pressure[junction].index(lowest)]
    assert lowest < 25 < min(seen[0] for seen in expected.pressure.values())

    with pytest.warns(
        InputWarning, match=f"only instants.* {lowest:.2f} m, at junction {junction}"
    ):
        result = jaxpipe.simulate(town_problem(cases=(), min_pressure=25), narrow)
    assert result.feasible
    assert not result.day_check.holds
    assert result.day_check.lowest.time == time
