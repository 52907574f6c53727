import re

import pytest

import jaxpipe
from tests.support.cases import ROOT, SMALL


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    ("page", "printed"), [("README.md", "1750306.44"), ("docs/python.md", "cost=68000.0, feasible=True")]
)
def test_the_python_examples_run(page, printed, capsys):
    exec("\n".join(blocks(page, "python")), {})
    assert printed in capsys.readouterr().out


def test_the_example_files_load(write):
    problem, sweep = blocks("docs/problem-file.md", "toml")
    write("town.inp", SMALL.replace(" P", " ").replace("J3", "7").replace("[END]", "[TAGS]\nLINK 2 new"))
    write("prices.csv", "diameter,cost,cleaning_cost\n100,20,5\n200,50,9")
    assert jaxpipe.load_problem(write("p.toml", problem)).option_counts == (4, 4, 2)
    assert len(jaxpipe.load_sweep(write("s.toml", sweep)).settings) == 4


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    assert not [name for name in jaxpipe.__all__ if not name.startswith("_") and not re.search(rf"\b{name}\b", manual)]
