"""The words and tables of report.html."""

from dataclasses import replace

import pytest

import jaxpipe
from tests.support import referee
from tests.support.cases import OPTIMUM_COST, PROBLEMS
from tests.support.pages import MARKUP, page_of, with_markup

MILE = 1609.344  # m; the length of most of the paper's pipes


def test_the_page_gives_the_papers_design_and_its_tightest_limit(enumeration):
    page = page_of(enumeration)
    assert "Gessler two-reservoir expansion" in page.words
    assert "Best feasible design: 1,750,306 USD" in page.words
    assert "proved to be the cheapest" in page.words
    place = ["Minimum pressure (m)", "Junction 4", "fire at 7"]
    assert [*place, "16.26", "14.09", "2.17", "holds"] in page.rows["limits"]


def test_the_bill_adds_up_to_the_papers_cost(enumeration):
    bill = page_of(enumeration).rows["quantities"]
    assert ["New", "203", "2", f"{2 * MILE:,.1f}", "63.32", f"{2 * MILE * 63.32:,.0f}"] in bill
    item_costs = [int(row[-1].replace(",", "")) for row in bill[1:6]]
    assert sum(item_costs) == pytest.approx(OPTIMUM_COST, abs=3)


def test_an_alternative_has_its_extra_cost_and_both_choices_of_a_pipe_that_differs(enumeration):
    headings, _, second = page_of(enumeration).rows["alternatives"]
    cells = dict(zip(headings, second, strict=True))
    assert cells["Extra cost"] == f"{MILE * (63.32 - 49.54):,.0f}"
    assert cells["Pipes that differ, with diameters (mm)"] == "13: 152 → 203"


def test_the_page_says_how_to_repeat_the_run_and_names_no_folder(enumeration):
    page = page_of(enumeration)
    record = page.rows["record"]
    assert ["Top", "2"] in record
    assert ["Files", "gessler.toml, gessler.inp"] in record
    assert ["Program", f"jaxpipe {jaxpipe.__version__}"] in record
    assert enumeration.problem.digest in page.words
    assert str(PROBLEMS) not in page.words


def test_cleaning_is_billed_at_the_old_diameter_and_broken_limits_are_shown(cleaned):
    page = page_of(cleaned)
    item = ["Clean", "254", "1", "1,609.3", "55.12", f"{MILE * 55.12:,.0f}"]
    assert item in page.rows["quantities"]
    assert "is infeasible: it breaks min_pressure" in page.words
    states = {row[-1] for row in page.rows["limits"][1:]}
    assert states == {"broken"}


def test_of_too_many_cases_the_page_holds_the_tightest_and_says_so(enumeration, monkeypatch):
    monkeypatch.setattr("jaxpipe.report.page.MOST_CASES", 2)
    page = page_of(enumeration)
    shown_cases = [row[0] for row in page.rows["load-cases"][1:]]
    assert shown_cases == ["fire at 7", "fire at 12"]
    assert "the tightest 2 of 3 load cases" in page.words
    checked_cases = [row[2] for row in page.rows["limits"]]
    assert "peak day" in checked_cases


def test_a_bare_network_has_a_page_with_epanets_lowest_pressure(bare_network):
    page = page_of(bare_network)
    assert not {"quantities", "limits", "alternatives"} & set(page.rows)
    lowest = min(referee.answer(PROBLEMS / "gessler.inp").pressure.values())
    cells = dict(zip(*page.rows["load-cases"], strict=True))
    assert cells["Lowest pressure (m)"].startswith(f"{lowest:.2f} at")


def test_a_network_that_converges_but_breaks_its_limits_is_not_shown_as_a_pass(gessler):
    words = page_of(jaxpipe.simulate(gessler)).words
    assert "Converged. As it stands, the network breaks its limits." in words


def test_a_result_with_no_solved_case_still_has_a_page(unsolved):
    page = page_of(unsolved)
    assert "does not converge" in page.words
    name, _demand, *extremes = page.rows["load-cases"][1]
    assert name == "peak day (not solved)"
    assert extremes == ["-", "-", "-"]


def test_a_ga_lists_its_runs_and_its_seed(ga_result):
    page = page_of(ga_result)
    assert ["2", "1,750,306", "7"] in page.rows["search"]
    assert ["Seed", "5"] in page.rows["record"]


def test_a_sweep_gives_each_settings_success(sweep_result):
    assert "80% (50%-90%)" in page_of(sweep_result).words


def test_a_comparison_says_why_a_method_was_skipped(comparison):
    assert "skipped: no time" in page_of(comparison).words


def test_a_design_says_why_it_stopped_and_which_case_governs(design_result):
    words = page_of(design_result).words
    assert "used up its evaluations" in words
    assert "this governs: 'fire at 7'" in words


def test_a_front_comes_before_the_map_and_lists_each_resilience(front):
    page = page_of(front)
    assert list(page.rows)[:2] == ["search", "network"]
    assert "0.5000" in page.rows["alternatives"][2]


def test_users_text_adds_no_tag_to_the_page(gessler, enumeration):
    page = page_of(replace(enumeration, problem=with_markup(gessler)))
    assert page.tags == page_of(enumeration).tags
    assert f"{MARKUP}\\x1b\\udce9" in page.words
