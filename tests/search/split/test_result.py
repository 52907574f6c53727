"""`split` as a user meets it: its result, its files, and what it refuses."""

import csv
import json
from dataclasses import replace

import pytest
from click.testing import CliRunner

import jaxpipe
from jaxpipe import Case, Decision, InputError, Limits
from jaxpipe.cli.main import main
from jaxpipe.network.inp_coordinates import read_coordinates
from jaxpipe.runtime import compilation
from tests.support import referee
from tests.support.pages import page_of, printed
from tests.support.schemes import Scheme

# Feet, a check valve, a minor loss, a bend on each side of the joint, and CRLF.
NETWORK = """\
[JUNCTIONS]
 A 60 80 ;the school
 B 75 60
[RESERVOIRS]
 R 200
[PIPES]
 main R A 3000 4 130 6 CV
 spur B A 1500 4 130
[COORDINATES]
 R 0 0
 A 300 0
 B 300 100
[VERTICES]
 main 1 0
 main 299 0
[END]
""".replace("\n", "\r\n")
PROBLEM = """\
network = "net.inp"
catalogs.main.sizes = [
  { diameter = 2, cost = 3 }, { diameter = 3, cost = 5 }, { diameter = 4, cost = 8 },
]
decisions = [{ pipes = "all", actions = ["size"] }]
limits.min_pressure = 25
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("split")
    (folder / "net.inp").write_bytes(NETWORK.encode())
    (folder / "problem.toml").write_text(PROBLEM)
    return folder


@pytest.fixture(scope="module")
def problem(folder):
    return jaxpipe.load_problem(folder)


@pytest.fixture(scope="module")
def result(problem, folder):
    result = jaxpipe.split(problem)
    jaxpipe.save(result, folder / "out")
    return result


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_it_is_cheaper_than_the_proved_design_and_meets_its_own_bound(problem, result):
    assert result.start.cost == jaxpipe.enumerate(problem).best.cost
    assert result.feasible
    assert result.best.cost * (1 - 1e-4) <= result.lower_bound <= result.best.cost
    assert result.best.cost < 0.99 * result.start.cost


def test_the_json_has_the_segments_from_the_first_node(result, folder):
    form = json.loads((folder / "out" / "result.json").read_text())
    split = {name: one for name, one in form["designs"][0]["choices"].items() if "segments" in one}
    ((name, choice),) = split.items()
    first, second = choice["segments"]
    assert name == "main"
    assert (first["diameter"], second["diameter"]) == (4, 3)
    assert first["length"] + second["length"] == pytest.approx(3000)
    assert choice["diameter"] == max(first, second, key=lambda one: one["length"])["diameter"]
    assert form["settings"]["min_length"] == pytest.approx(1 / 0.3048)
    assert form["lower_bound"] <= form["designs"][0]["cost"] < form["start_cost"]


def test_design_inp_lays_the_segments_and_epanet_gives_our_heads(result, folder):
    path = folder / "out" / "design.inp"
    answer = referee.answer(path)
    assert 25 <= min(answer.pressure["A"], answer.pressure["B"]) < 25.001
    for name, head in answer.head.items():
        assert result.cases[0].nodes[name].head == pytest.approx(head * 0.3048, abs=1e-5)

    network = jaxpipe.read_network(path)
    first, _, second = network.pipes
    assert (first.id, first.start, first.end, second.end) == ("main", "R", second.start, "A")
    assert (first.check_valve, second.check_valve) == (True, False)
    assert first.minor_loss + second.minor_loss == pytest.approx(6)
    positions, bends, *_ = read_coordinates(network)
    assert positions[first.end] == pytest.approx(300 * first.length / (3000 * 0.3048))
    assert bends == {"main": [1], second.id: [299]}
    assert b";the school\r\n" in path.read_bytes()
    assert b"\n" not in path.read_bytes().replace(b"\r\n", b"")


def test_the_bill_the_map_and_the_tables_show_each_segment(result, folder):
    first, second = result.best.choices["main"].segments
    bill = {row["diameter"]: row for row in rows_of(folder / "out" / "quantities.csv")}
    assert float(bill["4"]["length"]) == pytest.approx(first.length / 0.3048)
    assert sum(float(row["cost"]) for row in bill.values()) == pytest.approx(
        result.best.cost, abs=0.02
    )
    assert [row["pipe"] for row in rows_of(folder / "out" / "pipes.csv")] == [
        "main",
        "spur",
        "main_part2",
    ]
    (widest,) = (trace for trace in jaxpipe.plot_network(result).data if trace.name == "New 4 in")
    assert 1 < max(x for x in widest.x if x is not None and x == x) < 299
    assert f"{second.length / 0.3048:,.2f}" in printed(result)
    assert f"{second.length / 0.3048:,.2f}" in page_of(result).words
    assert jaxpipe.to_arrays(result)["split_pipes"].tolist() == [1]
    lengths = jaxpipe.to_arrays(result, "choices")["segment_length"]
    assert lengths[:2].tolist() == [first.length, second.length]


@pytest.mark.parametrize("name", ["design.csv", "result.json"])
def test_a_stored_design_is_judged_with_its_segments_and_never_without(
    problem, result, folder, name
):
    stored = jaxpipe.read_design(problem, folder / "out" / name)
    again = jaxpipe.simulate(problem, stored)
    assert again.best.cost == pytest.approx(result.best.cost, abs=1e-4)
    assert again.best.margin == pytest.approx(result.best.margin, abs=1e-7)
    for design in (stored, result.best):
        with pytest.raises(InputError, match="two sizes, which only simulate takes"):
            jaxpipe.design(problem, start=design)


def test_a_segment_that_breaks_a_limit_is_named_and_drawn(problem, result):
    limits = replace(problem.limits, max_velocity_at={"main": 1.5})
    checked = jaxpipe.simulate(replace(problem, limits=limits), result.best)
    assert [(one.limit, one.where) for one in checked.limits if not one.holds] == [
        ("max_velocity", "main_part2")
    ]
    assert "main_part2" in page_of(checked).words


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("main,size,4,1000", r"d.csv, line 3: pipe main needs two rows"),
        (
            "main,size,4,1000\nmain,size,3,1000\nmain,size,2,1000",
            r"d.csv, line 5: .*needs two rows",
        ),
        ("main,size,4,\nmain,size,4,1000\nmain,size,3,2000", "needs two rows"),
        (
            "main,size,4,1000\nmain,size,3,1900",
            r"d.csv, line 4: .*add up to 2900 ft, and it is 3000",
        ),
        (
            "main,size,4,3100\nmain,size,3,-100",
            r"d.csv, line 4: the segment_length must be positive",
        ),
    ],
)
def test_faulty_segments_get_their_line_and_cause(problem, write, rows, message):
    path = write("d.csv", f"pipe,action,diameter,segment_length\nspur,size,3,\n{rows}\n")
    with pytest.raises(InputError, match=message):
        jaxpipe.read_design(problem, path)


def test_the_command_takes_the_shortest_segment_in_the_files_unit(result, folder, monkeypatch):
    monkeypatch.setattr(compilation, "_cache_folder", None)  # put back after the test
    shortest = min(segment.length for segment in result.best.segments["main"]) / 0.3048

    def cost_with(min_length):
        arguments = ["split", str(folder), "--json", "--min-length", str(min_length)]
        form = json.loads(CliRunner().invoke(main, arguments, catch_exceptions=False).stdout)
        return form["designs"][0]["cost"]

    assert cost_with(shortest - 5) == pytest.approx(result.best.cost, abs=0.01)
    assert cost_with(shortest + 5) > result.best.cost + 1


def test_with_no_room_for_two_segments_the_start_is_the_answer(problem, result):
    assert jaxpipe.split(problem, start=result.start, min_length=5000).best == result.start


def test_a_checkpoint_keeps_the_best_design(problem, result, tmp_path):
    jaxpipe.split(problem, checkpoint=tmp_path / "state")
    resumed = jaxpipe.split(problem, time_limit=0, checkpoint=tmp_path / "state")
    assert resumed.resumed
    assert resumed.best.cost == pytest.approx(result.best.cost, abs=0.01)


def test_compare_keeps_the_segments_of_the_best(problem, result):
    comparison = jaxpipe.compare(problem, "enumerate,split")
    assert comparison.best.choices == result.best.choices
    assert comparison.gap(comparison.entries[0]) == result.start.cost / result.best.cost - 1
    assert "1 pipe in two sizes" in " ".join(printed(comparison).split())


@pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning")
def test_what_it_cannot_take_is_refused_by_name(problem, tmp_path):
    def scheme(feature):
        return jaxpipe.load_problem(Scheme(1, features={feature}).write(tmp_path))

    network = problem.network
    with_emitter = [replace(network.junctions[0], emitter=1e-4), network.junctions[1]]
    refused = {
        "valve X, a PRV": scheme("PRV"),
        "the emitter at junction A": replace(
            problem, network=replace(network, junctions=with_emitter)
        ),
        "telescoping": replace(problem, limits=Limits(min_pressure=10, telescoping=True)),
        "a run over time with tanks": replace(scheme("full tank"), cases=[Case(duration=3600)]),
        "not in a group": replace(
            problem, decisions=[Decision("all", ["size"], problem.sizes, group=True)]
        ),
        "decisions on pumps": jaxpipe.load_problem("hill-town"),
    }
    for name, unsupported in refused.items():
        with pytest.raises(InputError, match=name):
            jaxpipe.split(unsupported)


@pytest.mark.runs_briefly
def test_a_duplicate_is_split_and_each_of_the_pair_may_close(problem, tmp_path):
    decisions = [Decision("all", ["leave", "duplicate"], problem.sizes)]
    bursts = [Case(), Case(each_closed=["main"])]
    problem = replace(problem, decisions=decisions, cases=bursts)
    result = jaxpipe.split(problem, start=[3, 1])
    jaxpipe.save(result, tmp_path)
    assert result.best.choices["main"].action == "duplicate"
    assert [segment.diameter / 0.0254 for segment in result.best.segments["main"]] == pytest.approx(
        [4, 3]
    )
    assert result.lower_bound is None
    assert len(result.cases) == len(problem.load_cases) == 3
    least = [
        min(map(referee.answer(tmp_path / "design.inp", closed=[pipe]).pressure.get, "AB"))
        for pipe in ("main", "main_dup")
    ]
    assert 25 <= min(least) < 25.001
    stored = jaxpipe.read_design(problem, tmp_path / "design.csv")
    assert jaxpipe.simulate(problem, stored).best.cost == pytest.approx(result.best.cost, abs=1e-4)
