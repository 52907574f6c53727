"""The files that `save` writes, and the JSON among them."""

import csv
import json
from dataclasses import replace

import pytest

import jaxpipe
from jaxpipe import InputError
from jaxpipe.problem.csv_files import design_csv
from jaxpipe.report.files import csv_bytes
from tests.support import referee
from tests.support.cases import OPTIMUM, PROBLEMS, SMALL, SMALL_PROBLEM, worst_head_error

pytestmark = pytest.mark.runs_briefly

HANDED_ON = ["pipes.csv", "quantities.csv"]


def test_the_saved_design_is_the_one_that_epanet_then_solves(gessler, tmp_path):
    result = jaxpipe.simulate(gessler, OPTIMUM)
    jaxpipe.save(result, tmp_path)
    assert (tmp_path / "design.csv").read_text() == (PROBLEMS / "gessler_optimum.csv").read_text()
    assert worst_head_error(result.cases[0], referee.answer(tmp_path / "design.inp")) < 1e-5
    (design,) = json.loads((tmp_path / "result.json").read_text())["designs"]
    assert design["choices"]["4"] == {"action": "duplicate", "diameter": 356}


def test_json_is_in_the_files_own_units(write):
    in_gallons = SMALL.replace("LPS", "GPM\n Specific Gravity 0.9")
    in_inches = in_gallons.replace(" 100 ", " 2 ").replace(" 150 ", " 3 ")
    path = write("net.inp", in_inches)
    answer = referee.answer(path)
    result = jaxpipe.simulate(jaxpipe.read_network(path))
    form = json.loads(jaxpipe.to_json(result))
    (case,) = form["cases"]

    node = case["nodes"]["J3"]
    assert node["head"] == pytest.approx(answer.head["J3"])
    assert node["pressure"] == pytest.approx(answer.pressure["J3"])
    link = case["links"]["P2"]
    assert link["flow"] == pytest.approx(answer.flow["P2"], rel=1e-4)
    assert link["velocity"] == pytest.approx(answer.velocity["P2"], rel=1e-4)
    assert link["status"] == "open"
    assert form["units"].items() >= {"diameter": "in", "pressure": "psi", "flow": "GPM"}.items()


def test_no_input_is_overwritten(write, tmp_path):
    network = write("design.inp", SMALL)
    problem = jaxpipe.load_problem(write("p.toml", SMALL_PROBLEM.replace("net.inp", "design.inp")))
    with pytest.raises(InputError, match="this is an input"):
        jaxpipe.save(jaxpipe.simulate(problem, [2] * 4), tmp_path)
    assert network.read_text() == SMALL


def test_files_left_by_an_earlier_result_are_pointed_out(gessler, tmp_path):
    jaxpipe.save(jaxpipe.simulate(gessler, OPTIMUM), tmp_path)
    warning = r"not part of this result: design\.csv, design\.inp"
    with pytest.warns(jaxpipe.InputWarning, match=warning):
        jaxpipe.save(jaxpipe.simulate(gessler), tmp_path)


def test_a_network_changed_in_python_is_not_written_as_its_old_file(gessler, tmp_path):
    problem = replace(gessler, network=replace(gessler.network, demand_multiplier=2))
    written = jaxpipe.save(jaxpipe.simulate(problem, OPTIMUM), tmp_path)
    assert [path.name for path in written] == [
        "result.json",
        "design.csv",
        *HANDED_ON,
        "report.html",
    ]


def test_a_failure_in_the_report_loses_no_other_file(gessler, tmp_path, monkeypatch):
    def fail(_):
        raise RuntimeError("no ink")

    monkeypatch.setattr("jaxpipe.report.page.to_html", fail)
    with pytest.warns(jaxpipe.InputWarning, match="the report was not written.*no ink"):
        written = jaxpipe.save(jaxpipe.simulate(gessler, OPTIMUM), tmp_path)
    assert [path.name for path in written] == [
        "result.json",
        "design.csv",
        "design.inp",
        *HANDED_ON,
    ]
    assert set(tmp_path.iterdir()) == set(written)


def test_no_id_is_a_formula_in_design_csv_and_each_reads_back(gessler, tmp_path):
    like_formulas = ["=1+1", "+2", "-3", "@SUM(A1)", " =4", "\t=5"]
    like_escapes = ["'6", '="7"', "a\xa0b ", 'x,"y"', "#8"]
    like_numbers = ["007", "7", "1e3"]
    ids = like_formulas + like_escapes + like_numbers
    pipes = [replace(pipe, id=name) for pipe, name in zip(gessler.network.pipes, ids, strict=True)]
    decision = jaxpipe.Decision("all", ["size"], gessler.decisions[0].catalog)
    problem = jaxpipe.Problem(replace(gessler.network, pipes=pipes), [decision])
    design = [*range(8), *range(6)]

    path = tmp_path / "design.csv"
    path.write_bytes(csv_bytes(design_csv(problem, design)))
    rows = csv.reader(path.read_text(encoding="utf-8-sig").splitlines())
    id_cells = [row[0] for row in rows]
    assert not [cell for cell in id_cells if cell.lstrip().startswith(("=", "+", "-", "@"))]
    assert jaxpipe.read_design(problem, path).tolist() == design
