"""Whole solves, against EPANET, the paper's tables and closed forms."""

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

# (pipe, load case) -> L/s. Continuity at node 3 shows that Table 7 has a misprint here.
CORRECTED_FLOWS = {("2", 1): -7.47}

METRES_PER_FOOT = 0.3048
MILLIMETRES_PER_INCH = 25.4
LITRES_PER_CUBIC_FOOT = 28.317


def only_case(network_or_problem, **options):
    (case,) = simulate(network_or_problem, **options).cases
    return case


def closed_links(case):
    return {name for name, link in case.links.items() if link.closed}


def flow_with_duplicate(case, pipe):
    """Return the flow in a pipe and its duplicate together, in L/s."""
    links = [link for name, link in case.links.items() if pipe in (name, link.duplicate_of)]
    return 1000 * sum(link.flow for link in links)


def test_tables_7_and_8_of_the_paper(gessler):
    for number, case in enumerate(simulate(gessler, OPTIMUM).cases):
        for pipe, flows in PAPER["table_7"].items():
            printed = CORRECTED_FLOWS.get((pipe, number), flows[number])
            assert round(abs(flow_with_duplicate(case, pipe) - printed), 2) <= 0.06
        for node, pressures in PAPER["table_8"].items():
            assert round(abs(case.nodes[node].pressure - pressures[number]), 2) <= 0.15


def test_parallel_pipes_share_the_flow_as_the_closed_form_says():
    wide = jaxpipe.Pipe("A", "R", "J", length=1000, diameter=0.2, roughness=120)
    narrow = jaxpipe.Pipe("B", "R", "J", length=1000, diameter=0.1, roughness=120)
    junction = jaxpipe.Junction("J", 0, 0.05)
    reservoir = jaxpipe.Reservoir("R", 50)
    case = only_case(jaxpipe.Network([junction], [reservoir], [wide, narrow]))

    flow = 0.05 / (1 + 0.5 ** (4.871 / 1.852))
    loss = 10.6667225 * 1000 * (flow / 120) ** 1.852 / 0.2**4.871
    assert case.links["A"].flow == pytest.approx(flow, rel=1e-9)
    assert case.nodes["J"].head == pytest.approx(50 - loss, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*Western European")
@pytest.mark.parametrize("name", EXPECTED)
def test_an_awkward_file_gives_what_is_expected(name):
    expected = EXPECTED[name]
    if "refused_naming" in expected:
        culprit = re.escape(expected["refused_naming"][0])
        with pytest.raises(jaxpipe.InputError, match=rf"{name}, line \d+.*{culprit}"):
            simulate(read_network(AWKWARD / name))
        return
    network = read_network(AWKWARD / name)
    nodes = only_case(network).nodes
    heads = {node: nodes[node].head / network.units.length for node in expected["head"]}
    assert heads == pytest.approx(expected["head"], abs=1e-3)


def small_network_in(unit, load):
    """Return the small network's text in another unit of flow, with `load` times its demands."""
    is_metric = unit in SI_FLOWS_PER_CFS
    length = 1 if is_metric else 1 / METRES_PER_FOOT
    diameter = 1 if is_metric else 1 / MILLIMETRES_PER_INCH
    flow = load * FLOWS_PER_CFS[unit] / LITRES_PER_CUBIC_FOOT
    # For junctions, reservoirs and pipes, by the first letter of their IDs: column -> scale.
    scales = {"J": {1: length, 2: flow}, "R": {1: length}, "P": {3: length, 4: diameter}}
    lines = []
    for line in SMALL.replace("LPS", unit).splitlines():
        cells = line.split()
        first_letter = line.lstrip()[0]
        for column, scale in scales.get(first_letter, {}).items():
            cells[column] = repr(float(cells[column]) * scale)
        lines.append(" ".join(cells))
    return "\n".join(lines)


@given(unit=st.sampled_from(sorted(FLOWS_PER_CFS)), load=st.floats(0, 3))
def test_the_same_network_in_any_unit_gives_epanets_heads_and_the_same_answer(write, unit, load):
    path = write("n.inp", small_network_in(unit, load))
    case = only_case(read_network(path))
    length_unit = 1 if unit in SI_FLOWS_PER_CFS else METRES_PER_FOOT
    assert worst_head_error(case, referee.answer(path), length_unit) < 1e-4

    in_litres = read_network(write("m.inp", SMALL))
    same_case = only_case(Problem(in_litres, cases=[Case(demand_multiplier=load)]))
    assert case.nodes["J3"].head == pytest.approx(same_case.nodes["J3"].head, abs=1e-6)


def assert_agrees_in_full(case, answer):
    """Compare a solved case with EPANET's answer for a file in litres per second."""
    assert set(case.cut_off) == answer.cut_off
    assert case.converged == (not answer.cut_off)
    if answer.cut_off:
        return  # EPANET draws that demand through the closed links, so its heads mean nothing
    assert worst_head_error(case, answer) < 1e-3
    assert closed_links(case) == answer.closed
    flows = {name: link.flow * 1000 for name, link in case.links.items()}
    assert flows == pytest.approx(answer.flow, abs=2e-3)
    velocities = {name: link.velocity for name, link in case.links.items()}
    assert velocities == pytest.approx(answer.velocity, abs=2e-4)


@pytest.mark.parametrize(
    ("formula", "minor_losses"), [("H-W", False), ("H-W", True), ("D-W", True), ("C-M", False)]
)
def test_every_action_under_every_kind_of_case(write, formula, minor_losses):
    path = write("n.inp", networks.grid(5, formula=formula, minor_losses=minor_losses, keep=1))
    network = read_network(path)
    roughness = networks.ROUGHNESS[formula] * 1.1
    catalog = sizes(100, 150, 200, 300, roughness=roughness * network.units.roughness(formula))
    cases = [
        Case(demand_multiplier=0.02),  # laminar and transitional flow
        Case(demands={"J5": 0.02}, extra_demands={"J6": 0.01}, closed=["P4"]),
    ]
    cases_in_litres = [
        {"multiplier": 0.02},
        {"demands": {"J5": 20}, "extra_demands": {"J6": 10}, "closed": ["P4"]},
    ]
    problem = Problem(network, [Decision("all", ALL_ACTIONS, catalog)], cases=cases)
    designs = np.random.default_rng(0).integers(0, problem.option_counts, (25, len(network.pipes)))
    for design in designs:
        result = simulate(problem, design)
        for case, load in zip(result.cases, cases_in_litres, strict=True):
            answer = referee.answer(path, result.best.choices, roughness, **load)
            assert_agrees_in_full(case, answer)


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
    catalog = sizes(80, 100, 150, 200, 300)
    problem = Problem(network, [Decision("all", ["size"], catalog)], jaxpipe.Limits(min_pressure=0))
    designs = np.random.default_rng(0).integers(0, len(catalog), (60, len(network.pipes)))
    margins = jaxpipe.evaluate(problem, designs).pressure_margin[:, 0]

    sets_of_closed_links = set()
    for design, margin in zip(designs, margins, strict=True):
        result = simulate(problem, design)
        (case,) = result.cases
        answer = referee.answer(path, result.best.choices)
        assert worst_head_error(case, answer) < 1e-3
        assert closed_links(case) == answer.closed
        assert margin == pytest.approx(min(answer.pressure.values()), abs=1e-3)
        sets_of_closed_links.add(frozenset(answer.closed))
    assert len(sets_of_closed_links) > 1


def test_a_case_at_a_later_time_follows_the_patterns(write):
    patterns = "[PATTERNS]\n1 1 0.5 2\nLEVEL 1 1.1\n[TIMES]\nPattern Timestep 2:00"
    path = write("n.inp", SMALL.replace("R1 60", "R1 60 LEVEL").replace("[END]", patterns))
    for hours in (0, 2, 5, 7):
        case = only_case(read_network(path), time=hours * 3600)
        assert worst_head_error(case, referee.answer(path, time=hours * 3600)) < 1e-5


@pytest.mark.parametrize(("setting", "served"), [(40, True), (57, False), (70, False)])
def test_a_sustaining_valve_that_alone_feeds_a_demand_is_named_where_epanet_fails(
    write, setting, served
):
    sections = [
        "[JUNCTIONS]\nA 0 1\nB 0 0\nC 0 10",
        "[RESERVOIRS]\nR 60",
        "[PIPES]\nP R A 500 100 120\nQ B C 100 100 120",
        f"[VALVES]\nV A B 100 PSV {setting}",
        "[OPTIONS]\nUNITS LPS",
    ]
    path = write("n.inp", "\n".join(sections))
    assert (referee.answer(path).pressure.get("C", -1) > 0) == served
    assert ("valve V cannot reach" in "".join(simulate(read_network(path)).cautions)) != served


def test_a_pump_of_constant_power_with_no_outlet_stalls_even_under_a_high_source(write):
    sections = [
        "[JUNCTIONS]\nOUT 0 0",
        "[RESERVOIRS]\nHIGH 160",
        "[PIPES]\nP5 OUT J3 100 100 120 Closed",
        "[PUMPS]\nU HIGH OUT POWER 5",
    ]
    case = only_case(read_network(write("n.inp", SMALL.replace("[END]", "\n".join(sections)))))
    assert case.links["U"].closed
    assert worst_head_error(case, referee.answer(write("m.inp", SMALL))) < 1e-3
