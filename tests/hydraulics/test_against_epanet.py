import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpipe
from jaxpipe import Case, Decision, Problem, read_network, simulate
from jaxpipe.network.units import FLOWS_PER_CFS, SI_FLOWS_PER_CFS
from tests.support import networks, referee
from tests.support.cases import AWKWARD, OPTIMUM, PAPER, SMALL, sizes, worst_head_error

pytestmark = pytest.mark.runs_briefly

EXPECTED = json.loads((AWKWARD / "expected.json").read_text(encoding="utf-8"))
ALL_ACTIONS = ["leave", "omit", "clean", "size", "duplicate"]


def test_tables_7_and_8_of_the_paper(gessler):
    for number, case in enumerate(simulate(gessler, OPTIMUM).cases):
        for pipe, flows in PAPER["table_7"].items():
            printed = (
                -7.47 if (pipe, number) == ("2", 1) else flows[number]
            )  # a misprint, by continuity at node 3
            flow = sum(
                link.flow for name, link in case.links.items() if pipe in (name, link.duplicate_of)
            )
            assert round(abs(flow * 1000 - printed), 2) <= 0.06
        for node, pressures in PAPER["table_8"].items():
            assert round(abs(case.nodes[node].pressure - pressures[number]), 2) <= 0.15


def test_parallel_pipes_share_the_flow_as_the_closed_form_says():
    pipes = [
        jaxpipe.Pipe(name, "R", "J", 1000, diameter, 120)
        for name, diameter in (("A", 0.2), ("B", 0.1))
    ]
    case = simulate(
        jaxpipe.Network([jaxpipe.Junction("J", 0, 0.05)], [jaxpipe.Reservoir("R", 50)], pipes)
    ).cases[0]
    flow = 0.05 / (1 + 0.5 ** (4.871 / 1.852))
    assert case.links["A"].flow == pytest.approx(flow, rel=1e-9)
    assert case.nodes["J"].head == pytest.approx(
        50 - 10.6667225 * 1000 * (flow / 120) ** 1.852 / 0.2**4.871, abs=1e-6
    )


@pytest.mark.filterwarnings("ignore:.*Western European")
@pytest.mark.parametrize("name", EXPECTED)
def test_an_awkward_file_gives_what_is_expected(name):
    if "refused_naming" in EXPECTED[name]:
        with pytest.raises(
            jaxpipe.InputError,
            match=rf"{name}, line \d+.*{re.escape(EXPECTED[name]['refused_naming'][0])}",
        ):
            simulate(read_network(AWKWARD / name))
        return
    network = read_network(AWKWARD / name)
    nodes = simulate(network).cases[0].nodes
    heads = {node: nodes[node].head / network.units.length for node in EXPECTED[name]["head"]}
    assert heads == pytest.approx(EXPECTED[name]["head"], abs=1e-3)


@given(st.sampled_from(sorted(FLOWS_PER_CFS)), st.floats(0, 3))
def test_the_same_network_in_any_unit_gives_epanets_heads_and_the_same_answer(write, unit, load):
    length, diameter = (1, 1) if unit in SI_FLOWS_PER_CFS else (1 / 0.3048, 1 / 25.4)
    flow = load * FLOWS_PER_CFS[unit] / 28.317
    scales = {"J": (length, flow), "R": (length,), "P": (None, None, length, diameter, 1)}
    rows = [line.split() for line in SMALL.replace("LPS", unit).splitlines()]
    for row in rows:
        for column, scale in enumerate(scales.get(row[0][0], ()), 1):
            row[column] = repr(float(row[column]) * scale) if scale is not None else row[column]
    path = write("n.inp", "\n".join(map(" ".join, rows)))
    case = simulate(read_network(path)).cases[0]
    metric = simulate(
        Problem(read_network(write("m.inp", SMALL)), cases=[Case(demand_multiplier=load)])
    ).cases[0]
    assert worst_head_error(case, referee.answer(path), 1 / length) < 1e-4
    assert case.nodes["J3"].head == pytest.approx(metric.nodes["J3"].head, abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "minor_losses"), [("H-W", False), ("H-W", True), ("D-W", True), ("C-M", False)]
)
def test_every_action_under_every_kind_of_case(write, formula, minor_losses):
    path = write("n.inp", networks.grid(5, formula=formula, minor_losses=minor_losses, keep=1))
    network, roughness = read_network(path), networks.ROUGHNESS[formula] * 1.1
    catalog = sizes(100, 150, 200, 300, roughness=roughness * network.units.roughness(formula))
    cases = {
        "multiplier": Case(demand_multiplier=0.02),  # laminar and transitional flow
        "demands": Case(demands={"J5": 0.02}, extra_demands={"J6": 0.01}, closed=["P4"]),
    }
    in_litres = [
        {"multiplier": 0.02},
        {"demands": {"J5": 20}, "extra_demands": {"J6": 10}, "closed": ["P4"]},
    ]
    problem = Problem(network, [Decision("all", ALL_ACTIONS, catalog)], cases=list(cases.values()))
    for design in np.random.default_rng(0).integers(
        0, problem.option_counts, (25, len(network.pipes))
    ):
        result = simulate(problem, design)
        for case, load in zip(result.cases, in_litres, strict=True):
            answer = referee.answer(path, result.best.choices, roughness, **load)
            assert set(case.cut_off) == answer.cut_off
            assert case.converged == (not answer.cut_off)
            if answer.cut_off:
                continue  # EPANET draws that demand through the closed links, so its heads mean nothing
            assert worst_head_error(case, answer) < 1e-3
            assert {name for name, link in case.links.items() if link.closed} == answer.closed
            assert {name: link.flow * 1000 for name, link in case.links.items()} == pytest.approx(
                answer.flow, abs=2e-3
            )
            assert {name: link.velocity for name, link in case.links.items()} == pytest.approx(
                answer.velocity, abs=2e-4
            )


@pytest.mark.parametrize(
    ("seed", "features"),
    [
        (1, ["CV", "CV", "PRV", "LAW", "FULL"]),
        (2, ["PSV", "FCV", "CURVE", "EMPTY", "CV"]),
        (3, ["PBV", "TCV", "GPV", "PCV", "POWER", "CONTROL"]),
        (4, ["EMITTER", "LEAK", "PDA", "PRV", "CV"]),
    ],
)
def test_one_batch_of_designs_whose_statuses_differ(write, seed, features):
    path = write("n.inp", networks.grid(seed, features=features))
    network = read_network(path)
    problem = Problem(
        network,
        [Decision("all", ["size"], sizes(80, 100, 150, 200, 300))],
        jaxpipe.Limits(min_pressure=0),
    )
    designs = np.random.default_rng(0).integers(0, 5, (60, len(network.pipes)))
    batch, patterns = jaxpipe.evaluate(problem, designs), set()
    for design, margin in zip(designs, batch.pressure_margin[:, 0], strict=True):
        result = simulate(problem, design)
        case, answer = result.cases[0], referee.answer(path, result.best.choices)
        assert worst_head_error(case, answer) < 1e-3
        assert {name for name, link in case.links.items() if link.closed} == answer.closed
        assert margin == pytest.approx(min(answer.pressure.values()), abs=1e-3)
        patterns.add(frozenset(answer.closed))
    assert len(patterns) > 1


def test_a_case_at_a_later_time_follows_the_patterns(write):
    text = SMALL.replace("R1 60", "R1 60 LEVEL").replace(
        "[END]", "[PATTERNS]\n1 1 0.5 2\nLEVEL 1 1.1\n[TIMES]\nPattern Timestep 2:00"
    )
    path = write("n.inp", text)
    for hours in (0, 2, 5, 7):
        case = simulate(read_network(path), time=hours * 3600).cases[0]
        assert worst_head_error(case, referee.answer(path, time=hours * 3600)) < 1e-5


@pytest.mark.parametrize(("setting", "served"), [(40, True), (57, False), (70, False)])
def test_a_sustaining_valve_that_alone_feeds_a_demand_serves_it_only_if_it_can_hold(
    write, setting, served
):
    pipes = "P R A 500 100 120\nQ B C 100 100 120"
    nodes = "[JUNCTIONS]\nA 0 1\nB 0 0\nC 0 10\n[RESERVOIRS]\nR 60"
    text = f"{nodes}\n[PIPES]\n{pipes}\n[VALVES]\nV A B 100 PSV {setting}\n[OPTIONS]\nUNITS LPS"
    path = write("n.inp", text)
    assert (referee.answer(path).pressure.get("C", -1) > 0) == served
    assert simulate(read_network(path)).cases[0].cut_off == (() if served else ("C",))


def test_a_pump_of_constant_power_with_no_outlet_stalls_even_under_a_high_source(write):
    extra = "[JUNCTIONS]\nOUT 0 0\n[RESERVOIRS]\nHIGH 160\n"
    extra += "[PIPES]\nP5 OUT J3 100 100 120 Closed\n[PUMPS]\nU HIGH OUT POWER 5"
    case = simulate(read_network(write("n.inp", SMALL.replace("[END]", extra)))).cases[0]
    assert case.links["U"].closed
    assert worst_head_error(case, referee.answer(write("m.inp", SMALL))) < 1e-3
