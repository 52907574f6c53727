"""The files that an engineer hands on, and the page's table of pipes."""

import csv
import json
import shutil

import pytest
from playwright.sync_api import sync_playwright

import jaxpipe
from jaxpipe.report import page
from jaxpipe.report.figures.network_map import NetworkMap
from tests.support import referee
from tests.support.cases import SMALL

pytestmark = pytest.mark.runs_briefly

FORMULA = '=HYPERLINK("x")<b>'
PLACES = "[COORDINATES]\nR1 0 0\nJ1 1 0\nJ2 2 0\n[VERTICES]\nP2 1.5 1\n"
PRICES = """product,diameter,bore,cost\n"=HYPERLINK(""x"")<b>",160,141,30\nPVC,110,99,12.5\n"""
PROBLEM = """\
network = "net.inp"
catalogs.main.file = "{prices}"
[[decisions]]
pipes = ["P1", "P2"]
actions = ["size"]
[[decisions]]
pipes = ["P3"]
actions = ["duplicate"]
[[cases]]
name = "night"
demand_multiplier = 0.5
[[cases]]
name = "peak"
"""


def simulated(write, prices="prices.csv"):
    write("net.inp", SMALL.replace("[END]", PLACES))
    write(prices, PRICES)
    problem = jaxpipe.load_problem(write("problem.toml", PROBLEM.format(prices=prices)))
    return jaxpipe.simulate(problem, [1, 1, 0])


@pytest.fixture
def out(write, tmp_path):
    jaxpipe.save(simulated(write), tmp_path / "out")
    return tmp_path / "out"


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_pipes_csv_has_every_pipe_with_its_work_and_epanets_highest_velocity(out):
    found = rows(out / "pipes.csv")
    assert [list(row.values())[:-1] for row in found] == [
        ["P1", "R1", "J1", "800", "size", "200", "160", "141", f"'{FORMULA}", "24000"],
        ["P2", "J1", "J2", "400", "size", "150", "160", "141", f"'{FORMULA}", "12000"],
        ["P3", "J2", "J3", "500", "duplicate", "100", "110", "99", "PVC", "6250"],
        ["P4", "J1", "J3", "700", "leave", "100", "100", "100", "", "0"],
    ]
    speed = referee.answer(out / "design.inp").velocity
    expected = [speed["P1"], speed["P2"], max(speed["P3"], speed["P3_dup"]), speed["P4"]]
    assert [float(row["max_velocity"]) for row in found] == pytest.approx(expected, abs=1e-3)


def test_quantities_csv_is_the_bill(out):
    assert [list(row.values()) for row in rows(out / "quantities.csv")] == [
        ["size", "160", f"'{FORMULA}", "2", "1200", "30", "36000"],
        ["duplicate", "110", "PVC", "1", "500", "12.5", "6250"],
    ]


def test_the_geojson_has_what_the_file_places(out):
    features = json.loads((out / "design.geojson").read_text())["features"]
    names = [one["properties"].get("pipe") or one["properties"]["node"] for one in features]
    assert names == ["P1", "P2", "J1", "J2", "R1"]
    assert features[1]["geometry"]["coordinates"] == [[1, 0], [1.5, 1], [2, 0]]
    assert list(features[1]["properties"]) == list(rows(out / "pipes.csv")[0])
    assert features[1]["properties"]["product"] == FORMULA
    lowest = referee.answer(out / "design.inp").pressure["J2"]
    assert features[3]["properties"]["min_pressure"] == pytest.approx(lowest, abs=2e-3)


def test_a_result_with_products_reads_back(out):
    problem = jaxpipe.load_problem(out.parent / "problem.toml")
    for name in ("design.csv", "result.json"):
        assert jaxpipe.read_design(problem, out / name).tolist() == [1, 1, 0]


def test_a_price_list_with_the_name_of_an_output_is_kept(write, tmp_path):
    with pytest.warns(jaxpipe.InputWarning, match="this is an input"):
        jaxpipe.save(simulated(write, prices="pipes.csv"), tmp_path)
    assert (tmp_path / "pipes.csv").read_text() == PRICES
    assert (tmp_path / "design.inp").exists()


def test_one_outlier_does_not_stretch_the_colour_scale(write):
    deep = SMALL.replace("[END]", "[JUNCTIONS]\n J4 -900 0\n[PIPES]\n P5 J3 J4 100 100 120\n")
    result = jaxpipe.simulate(jaxpipe.read_network(write("deep.inp", deep)))
    axis = NetworkMap(result, [0]).figure(0).layout.coloraxis
    assert 40 < axis.cmin < axis.cmax < 55


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_page_sorts_and_searches_more_pipes_than_it_shows(write, monkeypatch):
    monkeypatch.setattr(page, "_MOST_PIPES_SHOWN", 3)
    path = write("report.html", page.to_html(simulated(write)))
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        tab.goto(path.as_uri())
        shown = tab.locator("#pipes tbody tr:visible td:first-child").all_inner_texts
        assert "0:00 ('night'; demands times 0.5), 0:00 ('peak')" in tab.inner_text("#checked")
        assert shown() == ["P1", "P2", "P3"]
        tab.click("#pipes th:has-text('Cost')")
        assert shown() == ["P4", "P3", "P2"]
        tab.fill("#pipes input", "hyperlink r1")
        assert shown() == ["P1"]
        assert FORMULA in tab.inner_text("#pipes tbody")
