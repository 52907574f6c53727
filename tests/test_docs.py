"""The examples in the manual and in examples/ run, and do what they say."""

import json
import re
import runpy
import shlex
import tracemalloc

import numpy as np
import pytest
from click.testing import CliRunner

import jaxpipe
from jaxpipe.cli.main import main
from jaxpipe.runtime import compilation
from tests.support import referee
from tests.support.cases import OPTIMUM_COST, PROBLEMS, ROOT, SMALL
from tests.support.days import TOWN
from tests.support.samples import in_epanet

EXAMPLE_TOWN = ROOT / "examples" / "town.inp"


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    """The text of each of a page's code blocks in this language."""
    return re.findall(rf"```{language}\n(.*?)```", read(page), re.DOTALL)


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("README.md", "1750306.44"),
        ("docs/python.md", "cost=68000.0, feasible=True"),
        pytest.param(
            "docs/solve.md", "(1000, 10) (10, 14) (25, 1)", marks=pytest.mark.runs_briefly
        ),
    ],
)
def test_the_python_examples_run(page, printed, capsys):
    exec("\n".join(blocks(page, "python")), {})
    assert printed in capsys.readouterr().out


def test_the_guides_new_method_runs_and_resumes(gessler, tmp_path):
    defined = {"__name__": "jaxpipe"}
    exec(blocks("CONTRIBUTING.md", "python")[0], defined)
    sampling = defined["sampling"]
    whole = sampling(gessler)
    assert whole.feasible
    assert OPTIMUM_COST <= whole.best.cost < 1.2 * OPTIMUM_COST

    part = sampling(gessler, time_limit=0, checkpoint=tmp_path / "run")
    assert part.evaluations < whole.evaluations
    assert sampling(gessler, checkpoint=tmp_path / "run").designs == whole.designs


def test_the_example_files_load(write):
    problem, uncertainty, sweep = blocks("docs/problem-file.md", "toml")
    # The examples name pipes by number, a junction 7 and a tag.
    network = SMALL.replace(" P", " ").replace("J3", "7").replace("[END]", "[TAGS]\nLINK 2 new")
    write("town.inp", network)
    write("prices.csv", "diameter,cost,cleaning_cost\n100,20,5\n200,50,9")

    assert jaxpipe.load_problem(write("p.toml", problem)).option_counts == (4, 4, 2)
    uncertain = jaxpipe.load_problem(write("u.toml", problem + uncertainty))
    assert uncertain.uncertainty.reliability == 0.9
    (day,) = blocks("docs/days.md", "toml")
    write("tanks.inp", TOWN.read_text().replace("J3", "7"))
    assert jaxpipe.load_problem(write("d.toml", f'network = "tanks.inp"\n{day}')).runs_over_time
    assert len(jaxpipe.load_sweep(write("s.toml", sweep)).settings) == 4


def test_the_pumped_examples_load(write):
    schedule, decisions = blocks("docs/pumps-and-tanks.md", "toml")
    write("hill-town.inp", (PROBLEMS / "hill-town.inp").read_bytes())
    bundled = (PROBLEMS / "hill-town.toml").read_text()
    around = 'network = "hill-town.inp"\n{}\n[[cases]]\nduration = "24:00"\n'

    assert jaxpipe.load_problem(write("a.toml", bundled + schedule)).space == 4096 * 2**24
    assert jaxpipe.load_problem(write("b.toml", around.format(decisions))).option_counts == (
        5,
        10,
        3,
    )


def test_every_public_name_is_in_the_manual():
    words = set(re.findall(r"\w+", read("docs/python.md")))
    public = {name for name in jaxpipe.__all__ if not name.startswith("_")}
    assert public - words == set()


def example(name):
    """Run a script in examples/, and return its variables."""
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.parametrize("name", ["own_operator", "outside_optimiser"])
def test_an_example_search_comes_near_the_papers_optimum(name):
    result = example(name)["result"]
    assert result.feasible
    assert OPTIMUM_COST <= result.best.cost < 1.05 * OPTIMUM_COST


def test_the_example_objective_buys_the_margin_that_it_asks_for():
    result = example("own_objective")["result"]
    assert result.pressure_margin.min() == pytest.approx(5, abs=0.1)
    assert result.cost < 1.2 * OPTIMUM_COST


def test_none_of_the_examples_million_designs_beats_the_papers_optimum():
    result = example("million_designs")["result"]
    assert result.cost.shape == (1_000_000,)
    assert OPTIMUM_COST - 1 < result.cost[result.feasible].min() < 1.1 * OPTIMUM_COST


def test_the_calibration_recovers_each_materials_roughness_from_epanets_pressures():
    found = example("calibrate_roughness")
    for hydrant, readings in zip(found["HYDRANTS"], found["READINGS"], strict=True):
        pressure = referee.answer(EXAMPLE_TOWN, extra_demands={hydrant: 20}).pressure
        assert readings == pytest.approx([pressure[name] for name in found["LOGGERS"]], abs=0.005)
    true = {pipe.tag: pipe.roughness for pipe in found["network"].pipes}
    assert len(true) == 5
    assert found["fitted"] == pytest.approx(true, rel=0.01)


def test_the_leak_is_found_where_epanet_had_it():
    found = example("locate_leak")
    pressure = referee.answer(EXAMPLE_TOWN, extra_demands={"J47": 3.5}).pressure
    assert found["READINGS"] == {name: round(pressure[name], 2) for name in found["READINGS"]}
    assert found["suspects"][0][:2] == ("J47", pytest.approx(0.0035))


def test_a_million_samples_reach_the_disk_and_not_the_memory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network = jaxpipe.read_network(EXAMPLE_TOWN)
    jaxpipe.solve(network, demand=np.zeros(60))  # compiling is slow while memory is traced
    monkeypatch.setattr("jaxpipe.reading.text.MAX_FILE_BYTES", 10**6)  # a read reserves so much
    tracemalloc.start()
    try:
        found = example("million_demands")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    stored = np.load("pressures.npy", mmap_mode="r")
    assert stored.shape == (1_000_000, 60)
    assert peak < stored.nbytes / 2
    expected = in_epanet(network, demand=found["usual"] * found["factors"][-1]).head
    elevation = [junction.elevation for junction in network.junctions]
    assert stored[-1] == pytest.approx(expected - elevation, abs=1e-3)
    (tmp_path / "pressures.npy").unlink()


def run_without_a_warning(command_line):
    program, *arguments = shlex.split(command_line, comments=True)
    assert program == "jaxpipe"
    outcome = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    output = outcome.output
    if "as-built" in arguments:  # the example's own pipes are too narrow
        output = output.replace("warning: the pressure is negative", "")
    assert "warning" not in output


def test_the_walkthrough_leads_to_a_design_that_epanet_accepts(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(compilation, "_cache_folder", None)  # put back after the test
    write("town.inp", (PROBLEMS / "gessler.inp").read_bytes())
    file_of = {"csv": "town/prices.csv", "toml": "town/problem.toml"}
    for language, text in re.findall(r"```(\w+)\n(.*?)```", read("docs/walkthrough.md"), re.DOTALL):
        if language == "sh":
            for line in text.splitlines():
                run_without_a_warning(line)
        else:
            write(file_of[language], text)

    folder = tmp_path / "town" / "result"
    cost = json.loads((folder / "result.json").read_text())["designs"][0]["cost"]
    report = (folder / "report.html").read_text(encoding="utf-8")
    assert f"Best feasible design: {cost:,.0f} EUR" in report
    assert min(referee.answer(folder / "design.inp").pressure.values()) >= 20


def test_the_rural_walkthrough_gives_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(compilation, "_cache_folder", None)  # put back after the test
    page = "docs/trees-and-split-pipes.md"
    for line in "".join(blocks(page, "sh")).splitlines():
        run_without_a_warning(line)

    one_size, split = (
        json.loads((tmp_path / name / "result.json").read_text())["designs"][0]
        for name in ("village", "village-split")
    )
    assert f"{one_size['cost']:,.0f} USD" in read(page)
    assert f"saves about {1 - split['cost'] / one_size['cost']:.1%}" in read(page)
    segments = [one for choice in split["choices"].values() for one in choice.get("segments", ())]
    assert min(segment["length"] for segment in segments) >= 12
    pressures = referee.answer(tmp_path / "village-split" / "design.inp").pressure
    assert min(value for name, value in pressures.items() if "joint" not in name) >= 10
