import csv
import json
from dataclasses import replace

import pytest

import jaxpipe
from jaxpipe import InputError
from jaxpipe.problem.csv_files import design_csv
from jaxpipe.report import files
from jaxpipe.runtime import writing
from tests.support import networks, referee
from tests.support.cases import OPTIMUM, PROBLEMS, SMALL, SMALL_PROBLEM, worst_head_error

pytestmark = pytest.mark.runs_briefly


def test_the_saved_design_is_the_one_that_epanet_then_solves(gessler, tmp_path):
    result = jaxpipe.simulate(gessler, OPTIMUM)
    jaxpipe.save(result, tmp_path)
    assert (tmp_path / "design.csv").read_text() == (PROBLEMS / "gessler_optimum.csv").read_text()
    assert worst_head_error(result.cases[0], referee.answer(tmp_path / "design.inp")) < 1e-5
    assert json.loads((tmp_path / "result.json").read_text())["designs"][0]["choices"]["4"] == {
        "action": "duplicate",
        "diameter": 356,
    }


def test_json_is_in_the_files_own_units(write):
    path = write(
        "net.inp",
        SMALL.replace("LPS", "GPM\n Specific Gravity 0.9")
        .replace(" 100 ", " 2 ")
        .replace(" 150 ", " 3 "),
    )
    form, answer = (
        json.loads(jaxpipe.to_json(jaxpipe.simulate(jaxpipe.read_network(path)))),
        referee.answer(path),
    )
    node, link = form["cases"][0]["nodes"]["J3"], form["cases"][0]["links"]["P2"]
    assert (node["head"], node["pressure"]) == pytest.approx(
        (answer.head["J3"], answer.pressure["J3"])
    )
    assert (link["flow"], link["velocity"]) == pytest.approx(
        (answer.flow["P2"], answer.velocity["P2"]), rel=1e-4
    )
    assert link["status"] == "open"
    assert [form["units"][name] for name in ("diameter", "pressure", "flow")] == [
        "in",
        "psi",
        "GPM",
    ]


def test_no_input_is_overwritten(write, tmp_path):
    network = write("design.inp", SMALL)
    problem = jaxpipe.load_problem(write("p.toml", SMALL_PROBLEM.replace("net.inp", "design.inp")))
    with pytest.raises(InputError, match="this is an input"):
        jaxpipe.save(jaxpipe.simulate(problem, [2] * 4), tmp_path)
    assert network.read_text() == SMALL


def test_files_left_by_an_earlier_result_are_pointed_out(gessler, tmp_path):
    jaxpipe.save(jaxpipe.simulate(gessler, OPTIMUM), tmp_path)
    with pytest.warns(
        jaxpipe.InputWarning, match=r"not part of this result: design\.csv, design\.inp"
    ):
        jaxpipe.save(jaxpipe.simulate(gessler), tmp_path)


def test_a_failed_write_leaves_the_old_files_and_no_draft(tmp_path, monkeypatch):
    writing.write_files(tmp_path, {"a": b"old", "b": b"old"})
    calls = iter([None, OSError(28, "No space left on device")])

    def sync(_):
        if error := next(calls):
            raise error

    monkeypatch.setattr(writing.os, "fsync", sync)
    with pytest.raises(InputError, match="No space left"):
        writing.write_files(tmp_path, {"a": b"new", "b": b"new"})
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {
        "a": b"old",
        "b": b"old",
    }


def test_a_network_changed_in_python_is_not_written_as_its_old_file(gessler, tmp_path):
    problem = replace(gessler, network=replace(gessler.network, demand_multiplier=2))
    assert [path.name for path in jaxpipe.save(jaxpipe.simulate(problem, OPTIMUM), tmp_path)] == [
        "result.json",
        "design.csv",
        "report.html",
    ]


def test_a_failure_in_the_report_loses_no_other_file(gessler, tmp_path, monkeypatch):
    def fail(_):
        raise RuntimeError("no ink")

    monkeypatch.setattr("jaxpipe.report.page.to_html", fail)
    with pytest.warns(jaxpipe.InputWarning, match="the report was not written.*no ink"):
        written = jaxpipe.save(jaxpipe.simulate(gessler, OPTIMUM), tmp_path)
    assert [path.name for path in written] == ["result.json", "design.csv", "design.inp"]
    assert set(tmp_path.iterdir()) == set(written)


def test_no_id_is_a_formula_in_design_csv_and_each_reads_back(gessler, tmp_path):
    ids = [
        "=1+1",
        "+2",
        "-3",
        "@SUM(A1)",
        " =4",
        "\t=5",
        "'6",
        '="7"',
        "a\xa0b ",
        'x,"y"',
        "#8",
        "007",
        "7",
        "1e3",
    ]
    pipes = [replace(pipe, id=name) for pipe, name in zip(gessler.network.pipes, ids, strict=True)]
    decision = jaxpipe.Decision("all", ["size"], gessler.decisions[0].catalog)
    problem, design = (
        jaxpipe.Problem(replace(gessler.network, pipes=pipes), [decision]),
        [*range(8), *range(6)],
    )
    (path := tmp_path / "design.csv").write_bytes(files.csv_bytes(design_csv(problem, design)))
    cells = [row[0] for row in csv.reader(path.read_text(encoding="utf-8-sig").splitlines())]
    assert not [cell for cell in cells if cell.lstrip().startswith(("=", "+", "-", "@"))]
    assert jaxpipe.read_design(problem, path).tolist() == design


def test_init_writes_a_problem_that_the_network_can_meet(write, tmp_path):
    suction = "[JUNCTIONS]\nS 14 0\n[RESERVOIRS]\nW 15\n[PIPES]\nIN W S 10 200 120\n[PUMPS]\nU S J3 POWER 5\n[END]"
    path = write("town.inp", networks.grid(3).replace("[END]", suction))
    problem = jaxpipe.load_problem(jaxpipe.init(path, tmp_path / "new"))
    assert problem.limits.min_pressure == 20
    assert list(problem.limits.min_pressure_at) == ["S"]
    offered = [size.diameter for size in problem.decisions[0].catalog]
    assert jaxpipe.simulate(
        problem, [offered.index(pipe.diameter) for pipe in problem.network.pipes]
    ).feasible
    assert "example price" in (tmp_path / "new" / "example_prices.csv").read_text()
    with pytest.raises(InputError, match="exists already"):
        jaxpipe.init(path, tmp_path / "new")
