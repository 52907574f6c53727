"""A new method's result is shown with nothing registered, and its blocks by both renderers."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

import jaxpipe
from jaxpipe.report.blocks import Heading, Table
from jaxpipe.report.figures.default_pictures import Picture
from jaxpipe.report.figures.method_pictures import method_picture
from jaxpipe.report.method_details import method_details
from jaxpipe.report.method_json import method_json
from jaxpipe.search.result import Result
from tests.support.cases import OPTIMUM, OPTIMUM_COST
from tests.support.pages import (
    DEARER,
    MARKUP,
    SMALLEST,
    page_of,
    printed,
    printed_lines,
    result_of,
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Unregistered(Result):
    method = "tabu"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Registered(Result):
    method = "ants"

    word: str  # it is put in every place of a block that holds text


@method_details.register
def _every_kind_of_block(result: Registered):
    word = result.word
    yield Heading(f"Heading {word}")
    yield word
    yield Table((word, "Ants"), [(word, "3"), ("b", "4")], total=(word, "7"), alarming_rows=[1])
    yield Table((), [("Name", word)], left_aligned=(0, 1))


@method_json.register
def _own_key(result: Registered):
    return {"word": result.word}


@method_picture.register
def _map_as_picture(result: Registered):
    return Picture(jaxpipe.plot_network(result), "Where the ants went.")


def test_with_nothing_registered_the_terminal_json_and_page_show_the_designs(gessler):
    result = result_of(Unregistered, gessler, [OPTIMUM, DEARER], settings={"tenure": 7})

    lines = printed_lines(result)
    assert lines[0] == "Gessler two-reservoir expansion: tabu"
    assert {"Best design", "4 duplicate 356", "Tightest limits", "Alternatives"} <= set(lines)
    assert lines[-1] == "Best feasible design: 1,750,306 USD"

    form = json.loads(jaxpipe.to_json(result))
    assert form["method"] == "tabu"
    assert form["settings"] == {"tenure": 7}
    assert form["designs"][0]["cost"] == OPTIMUM_COST

    page = page_of(result)
    assert "Best feasible design: 1,750,306 USD" in page.words
    assert "What each alternative costs" in page.words
    assert {"limits", "quantities", "alternatives"} <= set(page.rows)
    assert ["Tenure", "7"] in page.rows["record"]


def test_with_nothing_registered_an_infeasible_result_says_why(gessler):
    result = result_of(Unregistered, gessler, [SMALLEST])
    page = page_of(result)
    assert "and breaks min_pressure." in printed(result)
    assert "and breaks min_pressure." in page.words
    assert "The junctions' pressures, lowest first" in page.words


def test_one_registration_of_details_serves_the_terminal_and_the_page(gessler):
    result = result_of(Registered, gessler, [OPTIMUM], word="trail")
    rows = [["trail", "Ants"], ["trail", "3"], ["b", "4"], ["trail", "7"], ["Name", "trail"]]

    lines = [line for line in printed_lines(result) if any(map(str.isalnum, line))]
    assert lines[1:8] == ["Heading trail", "trail", *(" ".join(row) for row in rows)]

    page = page_of(result)
    assert "Heading trail" in page.words
    assert page.rows["search"] == rows


def test_a_method_can_add_its_own_json_and_picture(gessler):
    result = result_of(Registered, gessler, [OPTIMUM], word="trail")
    assert json.loads(jaxpipe.to_json(result))["word"] == "trail"
    assert "Where the ants went." in page_of(result).words


@pytest.mark.parametrize(
    ("word", "shown"),
    [
        ("[red]a[/red][/b] :smile:", "[red]a[/red][/b] :smile:"),
        (MARKUP, MARKUP),
        ("a\x1b[2J\r\x07\x9b\u202e", r"a\x1b[2J\r\x07\x9b\u202e"),
        (np.str_("a\x1b[2J"), r"a\x1b[2J"),
    ],
    ids=["Rich markup", "HTML", "control codes", "a NumPy string"],
)
def test_text_stays_text_in_every_part_of_a_block_in_both_renderers(gessler, word, shown):
    places = 6  # the heading, the paragraph, a column's heading, two cells and the total
    result = result_of(Registered, gessler, [OPTIMUM], word=word)
    assert printed(result).count(shown) == places

    page = page_of(result)
    harmless = result_of(Registered, gessler, [OPTIMUM], word="trail")
    assert page.words.count(shown) == places
    assert page.tags == page_of(harmless).tags
