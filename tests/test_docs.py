import json
import re
import runpy
import shlex

import pytest
from click.testing import CliRunner

import jaxpipe
from jaxpipe.cli.main import main
from jaxpipe.runtime import compilation
from tests.support import referee
from tests.support.cases import OPTIMUM_COST, PROBLEMS, ROOT, SMALL


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )


@pytest.mark.parametrize(
    ("page", "printed"),
    [("README.md", "1750306.44"), ("docs/python.md", "cost=68000.0, feasible=True")],
)
def test_the_python_examples_run(page, printed, capsys):
    exec("\n".join(blocks(page, "python")), {})
    assert printed in capsys.readouterr().out


def test_the_example_files_load(write):
    problem, uncertainty, sweep = blocks("docs/problem-file.md", "toml")
    write(
        "town.inp",
        SMALL.replace(" P", " ").replace("J3", "7").replace("[END]", "[TAGS]\nLINK 2 new"),
    )
    write("prices.csv", "diameter,cost,cleaning_cost\n100,20,5\n200,50,9")
    assert jaxpipe.load_problem(write("p.toml", problem)).option_counts == (4, 4, 2)
    assert (
        jaxpipe.load_problem(write("u.toml", problem + uncertainty)).uncertainty.reliability == 0.9
    )
    assert len(jaxpipe.load_sweep(write("s.toml", sweep)).settings) == 4


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert not [
        name
        for name in jaxpipe.__all__
        if not name.startswith("_") and not re.search(rf"\b{name}\b", manual)
    ]


def example(name):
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


def test_the_walkthrough_leads_to_a_design_that_epanet_accepts(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(compilation, "_cache_folder", None)  # put back after the test
    write("town.inp", (PROBLEMS / "gessler.inp").read_bytes())
    page = (ROOT / "docs" / "walkthrough.md").read_text(encoding="utf-8")
    for language, text in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language != "sh":
            write({"csv": "town/prices.csv", "toml": "town/problem.toml"}[language], text)
            continue
        for line in text.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            outcome = CliRunner().invoke(main, arguments, catch_exceptions=False)
            assert (program, outcome.exit_code) == ("jaxpipe", 0), outcome.output
            assert "warning" not in outcome.output
    folder = tmp_path / "town" / "result"
    cost = json.loads((folder / "result.json").read_text())["designs"][0]["cost"]
    assert f"Best feasible design: {cost:,.0f} EUR" in (folder / "report.html").read_text(
        encoding="utf-8"
    )
    assert min(referee.answer(folder / "design.inp").pressure.values()) >= 20
