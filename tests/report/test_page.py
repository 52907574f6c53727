"""The report, its figures and its arrays. They share one file so that they share one compilation."""

import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest

import jaxpipe
from jaxpipe import InputError, Status
from jaxpipe.evaluation.snapshots import Snapshot
from jaxpipe.report import page
from jaxpipe.search.design.run import DesignResult
from jaxpipe.search.enumeration.run import Enumeration
from jaxpipe.search.ga.run import GAResult, Run, Setting
from jaxpipe.search.ga.sweep import SettingResult, SweepResult
from jaxpipe.search.pareto.run import ParetoResult
from jaxpipe.studies.compare import Comparison, Entry
from tests.support import referee
from tests.support.cases import OPTIMUM, OPTIMUM_COST, PROBLEMS
from tests.support.pages import MARKUP, Page, result_of, with_markup

DEARER = (0, 6, 0, 3, 1, 1, 1, 2)  # pipe 13 is 203 mm, not 152
SMALLEST = (0,) * 8
MILE = 1609.344


@pytest.fixture(scope="module")
def enumeration(gessler):
    return result_of(
        Enumeration, gessler, [OPTIMUM, DEARER], space=8**8, proved=True, settings={"top": 2}
    )


def read(result):
    return Page(page.to_html(result))


def trace(figure, name):
    return next(trace for trace in figure.data if trace.name == name)


def test_the_page_gives_the_papers_design_and_how_to_repeat_it(enumeration):
    report = read(enumeration)
    assert (
        "Gessler two-reservoir expansion" in report.words
        and "Best feasible design: 1,750,306 USD" in report.words
    )
    assert "proved to be the cheapest" in report.words
    assert [
        "Minimum pressure (m)",
        "Junction 4",
        "fire at 7",
        "16.26",
        "14.09",
        "2.17",
        "holds",
    ] in report.rows["limits"]
    bill = report.rows["quantities"]
    assert ["New", "203", "2", f"{2 * MILE:,.1f}", "63.32", f"{2 * MILE * 63.32:,.0f}"] in bill
    assert sum(int(row[-1].replace(",", "")) for row in bill[1:6]) == pytest.approx(
        OPTIMUM_COST, abs=3
    )
    second = report.rows["alternatives"][2]
    assert (second[2], second[-1]) == (f"{MILE * (63.32 - 49.54):,.0f}", "13: 152 → 203")
    for fact in (
        ["Top", "2"],
        ["Files", "gessler.toml, gessler.inp"],
        ["Program", f"jaxpipe {jaxpipe.__version__}"],
    ):
        assert fact in report.rows["record"]
    assert enumeration.problem.digest in report.words and str(PROBLEMS) not in report.words


def test_cleaning_is_billed_at_the_old_diameter_and_broken_limits_are_shown(gessler):
    clean = [option.action for option in gessler.variables[2].options].index("clean")
    result = jaxpipe.simulate(gessler, (0, 0, clean, 0, 0, 0, 0, 0))
    report = read(result)
    assert ["Clean", "254", "1", "1,609.3", "55.12", f"{MILE * 55.12:,.0f}"] in report.rows[
        "quantities"
    ]
    assert "is infeasible: it breaks min_pressure" in report.words
    assert {row[-1] for row in report.rows["limits"][1:]} == {"broken"}
    low = [
        name
        for name, node in result.cases[1].nodes.items()
        if node.pressure < 10 and name not in ("1", "5")
    ]
    assert len(trace(jaxpipe.plot_network(result, 1), "Breaks a limit").x) >= len(low) > 0


def test_the_map_draws_each_pipe_by_its_choice_and_each_junction_by_epanets_margin(
    enumeration, tmp_path
):
    jaxpipe.save(enumeration, tmp_path)
    pressure = referee.answer(tmp_path / "design.inp").pressure
    least = dict.fromkeys(pressure, 35.22) | {"2": 28.18, "3": 17.61, "4": 17.61}
    figure = jaxpipe.plot_network(enumeration, "peak day")
    assert trace(figure, "Junctions").marker.color == pytest.approx(
        [pressure[at] - least[at] for at in least], abs=1e-3
    )
    drawn = {
        line.name: np.isnan(line.x).sum() for line in figure.data if str(line.name).endswith(" mm")
    }
    assert drawn.items() >= {"New 203 mm": 2, "New 305 mm": 1, "Duplicate 356 mm": 1}.items()
    assert sum(drawn.values()) == 14
    with pytest.raises(InputError, match="Did you mean 'peak day'"):
        jaxpipe.plot_network(enumeration, "peak")
    with pytest.raises(InputError, match="from 0 to 2"):
        jaxpipe.plot_network(enumeration, 3)


def test_of_too_many_cases_the_page_holds_the_tightest_and_says_so(enumeration, monkeypatch):
    monkeypatch.setattr(page, "MOST_CASES", 2)
    report = read(enumeration)
    assert [row[0] for row in report.rows["load-cases"][1:]] == ["fire at 7", "fire at 12"]
    assert "the tightest 2 of 3 load cases" in report.words
    assert "peak day" in [row[2] for row in report.rows["limits"]]


def test_a_bare_network_has_a_page_with_epanets_pressures():
    result = jaxpipe.simulate(jaxpipe.read_network(PROBLEMS / "gessler.inp"))
    report, pressures = (
        read(result),
        sorted(referee.answer(PROBLEMS / "gessler.inp").pressure.values()),
    )
    assert not {"quantities", "limits", "alternatives"} & set(report.rows)
    assert report.rows["load-cases"][1][2].startswith(f"{pressures[0]:.2f} at")
    assert jaxpipe.plot_method(result).data[0].y == pytest.approx(pressures, abs=1e-3)
    assert jaxpipe.to_arrays(result)["options"].shape == (0, 0)


def test_a_network_that_converges_but_breaks_its_limits_is_not_shown_as_a_pass(gessler):
    result = replace(jaxpipe.simulate(gessler, SMALLEST), designs=())
    vars(result)["cases"] = jaxpipe.simulate(gessler, SMALLEST).cases
    assert "Converged. As it stands, the network breaks its limits." in read(result).words


def test_a_result_with_no_solved_case_still_has_a_page(gessler):
    result = jaxpipe.simulate(gessler, SMALLEST)
    vars(result)["cases"] = tuple(
        Snapshot(case.name, Status.ITERATION_LIMIT, -np.inf) for case in gessler.cases
    )
    report = read(result)
    assert "does not converge" in report.words
    assert report.rows["load-cases"][1][::2] == ["peak day (not solved)", "-", "-"]
    with pytest.raises(InputError, match="nothing to plot"):
        jaxpipe.plot_method(result)


def test_a_ga_is_drawn_by_its_best_run(gessler):
    best, mean = np.linspace(3e6, 2e6, 5000), np.linspace(9e6, 3e6, 5000)
    mean[0] = np.inf
    runs = (Run(None, None, best * 2, mean * 2), Run(OPTIMUM_COST, 7, best, mean))
    result = result_of(
        GAResult, gessler, [OPTIMUM], runs=runs, settings={"population": 100, "seed": 5}
    )
    line = trace(jaxpipe.plot_method(result), "Best of the generation")
    assert (line.x[0], line.y[0], line.x[-1], line.y[-1]) == (100, 3e6, 500_000, 2e6)
    report = read(result)
    assert ["2", "1,750,306", "7"] in report.rows["search"] and ["Seed", "5"] in report.rows[
        "record"
    ]


def test_a_sweep_is_drawn_by_its_successes_and_a_comparison_by_its_costs(gessler, enumeration):
    runs, costs = (Run(None, None, np.ones(1), np.ones(1)),), dict.fromkeys(("median", "max"))
    rows = [
        SettingResult(Setting(100, 0.7, 0.02, 1.0, 9), runs, 0.8, (0.5, 0.9), costs, None),
        SettingResult(Setting(100, 0.7, 0.1, 1.0, 9), (), None, None, costs, None),
    ]
    sweep = result_of(SweepResult, gessler, [OPTIMUM], table=tuple(rows))
    (bars,) = jaxpipe.plot_method(sweep).data
    assert (list(bars.y), list(bars.x)) == (["1. mutation 0.02"], [0.8])
    assert (*bars.error_x.arrayminus, *bars.error_x.array) == pytest.approx((0.3, 0.1))
    entries = (Entry("enumerate", enumeration), Entry("ga", skipped="no time"))
    comparison = result_of(Comparison, gessler, [OPTIMUM], entries=entries)
    assert list(jaxpipe.plot_method(comparison).data[0].x) == pytest.approx([OPTIMUM_COST])
    assert "80% (50%-90%)" in read(sweep).words and "skipped: no time" in read(comparison).words


def test_a_design_is_drawn_by_its_history_and_a_front_comes_before_the_map(gessler):
    history = ((1, 1.8e6), (900, OPTIMUM_COST))
    fields = {
        "space": 8**8,
        "proved": False,
        "reason": "evaluations",
        "spacing": 1,
        "history": history,
    }
    result = result_of(DesignResult, gessler, [OPTIMUM, DEARER], **fields)
    assert tuple(jaxpipe.plot_method(result).data[0].y[:2]) == (1.8e6, OPTIMUM_COST)
    assert (
        "used up its evaluations" in read(result).words
        and "this governs: 'fire at 7'" in read(result).words
    )

    front = result_of(ParetoResult, gessler, [OPTIMUM, DEARER])
    front = replace(
        front,
        designs=(replace(front.best, resilience=0.25), replace(front.designs[1], resilience=0.5)),
    )
    report = read(front)
    assert tuple(jaxpipe.plot_method(front).data[0].y) == (0.25, 0.5)
    assert (
        list(report.rows)[:2] == ["search", "network"]
        and "0.5000" in report.rows["alternatives"][2]
    )


def test_arrays_and_frames_are_in_si(enumeration, tmp_path):
    designs = jaxpipe.to_arrays(enumeration)
    assert designs["options"].tolist() == [list(OPTIMUM), list(DEARER)]
    assert designs["cost"][0] == pytest.approx(OPTIMUM_COST) and designs["feasible"].tolist() == [
        True,
        True,
    ]
    assert tuple(jaxpipe.to_frame(enumeration).options[1]) == DEARER
    choices = jaxpipe.to_frame(enumeration, "choices").set_index(["design", "pipe"]).diameter
    assert choices[1, "13"] == pytest.approx(0.203) and np.isnan(choices[0, "1"])
    jaxpipe.save(enumeration, tmp_path)
    answer = referee.answer(tmp_path / "design.inp")
    nodes, links = (
        jaxpipe.to_frame(enumeration, table).query("case == 'peak day'")
        for table in ("nodes", "links")
    )
    assert nodes.set_index("node").pressure[list(answer.pressure)].to_dict() == pytest.approx(
        answer.pressure, abs=1e-3
    )
    assert (links.set_index("link").flow * 1000).to_dict() == pytest.approx(answer.flow, abs=1e-2)
    assert jaxpipe.to_frame(enumeration, "limits").margin.min() == pytest.approx(2.17, abs=0.005)


def test_a_wrong_table_and_a_missing_pandas_get_a_remedy(enumeration, monkeypatch):
    with pytest.raises(InputError, match="Did you mean 'nodes'"):
        jaxpipe.to_arrays(enumeration, "node")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        jaxpipe.to_frame(enumeration)


def test_users_text_adds_no_tag_to_the_page(gessler, enumeration):
    marked = replace(enumeration, problem=with_markup(gessler))
    report = read(marked)
    assert report.tags == read(enumeration).tags
    assert f"{MARKUP}\\x1b\\udce9" in report.words


@pytest.fixture
def tab():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium, such as Debian's package chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program)
        yield browser.new_page(viewport={"width": 1100, "height": 1400}, offline=True)
        browser.close()


def test_in_a_browser_the_map_answers_offline_and_users_text_stays_text(
    gessler, enumeration, tab, tmp_path
):
    from playwright.sync_api import expect

    result = replace(enumeration, problem=with_markup(gessler))
    report = jaxpipe.save(result, tmp_path)[-1]
    complaints, requests = [], []
    tab.on(
        "console",
        lambda message: message.type in ("error", "warning") and complaints.append(message.text),
    )
    tab.on("pageerror", complaints.append)
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(report.as_uri())
    hover = tab.locator("#map .hovertext")

    def centre(name, point):
        shape = tab.locator("#map .scatterlayer .trace").evaluate_all(
            """(traces, [name, point]) => traces.find(trace => trace.__data__[0].trace.name === name)
                .querySelectorAll(".point")[point].getBoundingClientRect()""",
            [name, point],
        )
        return shape["x"] + shape["width"] / 2, shape["y"] + shape["height"] / 2

    def point_at(name, point):
        tab.mouse.move(0, 0)
        expect(hover).to_have_count(0)
        tab.mouse.move(*centre(name, point))

    def colours():
        return tab.locator("#map .point").evaluate_all(
            "points => points.map(point => point.style.fill)"
        )

    point_at("Nodes", 2)
    expect(hover).to_contain_text(
        "Junction 4Pressure: 16.26 mMargin: 2.17 m"
    )  # the tightest case comes first
    before = colours()
    tab.select_option("#case", index=0)
    point_at("Nodes", 2)
    expect(hover).to_contain_text("Junction 4Pressure: 26.90 m")
    assert colours() != before

    point_at("Nodes", 6)
    expect(hover).to_contain_text(f"Junction {MARKUP}Pressure")
    point_at("Links", 3 * 9 + 4)
    expect(hover).to_contain_text("Duplicate: 356 mm beside 254 mm")
    expect(tab.locator("#method .xtitle")).to_have_text(f"Cost ({MARKUP})")

    whole = tab.evaluate("map.layout.xaxis.range")
    tab.click("#map [data-title='Zoom in']")
    zoomed = tab.evaluate("map.layout.xaxis.range")
    tab.select_option("#case", index=2)
    assert np.ptp(zoomed) < np.ptp(whole)
    assert tab.evaluate("map.layout.xaxis.range") == pytest.approx(zoomed)
    assert (complaints, requests) == ([], [report.as_uri()])
