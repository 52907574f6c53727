"""What a command prints: the tables that it shares with the page, and users' text in them."""

from dataclasses import replace

from jaxpipe import Limits
from jaxpipe.search.enumeration.run import Enumeration
from jaxpipe.search.pareto.run import ParetoResult
from tests.support.cases import OPTIMUM
from tests.support.pages import (
    DEARER,
    MARKUP,
    SMALLEST,
    page_of,
    printed,
    printed_lines,
    result_of,
    with_markup,
)


def enumerated(problem, designs):
    return result_of(Enumeration, problem, designs, space=8**8, proved=True)


def test_the_terminal_has_the_pages_rows_of_limits(gessler):
    result = enumerated(gessler, [OPTIMUM])
    lines = printed_lines(result)
    assert "Minimum pressure (m) Junction 4 fire at 7 16.26 14.09 2.17 holds" in lines
    for row in page_of(result).rows["limits"]:
        assert " ".join(row).strip() in lines


def test_of_many_broken_limits_the_terminal_shows_twelve_and_some_of_each_kind(gessler):
    problem = replace(gessler, limits=gessler.limits | Limits(max_velocity=0.5))
    lines = printed_lines(enumerated(problem, [SMALLEST]))
    rows = [line for line in lines if line.endswith((" broken", " holds"))]
    assert any(line.startswith("Broken limits (the worst 12 of ") for line in lines)
    assert len(rows) == 12
    assert all(row.endswith(" broken") for row in rows)
    assert rows[0].startswith("Minimum pressure (m) Junction")
    assert rows[-1].startswith("Maximum velocity (m/s) Pipe")


def test_an_alternative_has_its_extra_cost_and_the_pipes_that_differ(gessler):
    lines = printed_lines(enumerated(gessler, [OPTIMUM, DEARER]))
    assert "Rank Cost (USD) Extra cost Margin (m) Pipes that differ from the best" in lines
    assert "1 1,750,306 - 2.17 (the best)" in lines
    # A mile of pipe at 63.32 a metre, in place of 49.54.
    second = next(line for line in lines if line.startswith("2 1,772,483 22,177 "))
    assert second.endswith(" 13: 203")


def test_a_long_front_is_thinned_from_end_to_end_and_lists_no_pipes(gessler):
    result = result_of(ParetoResult, gessler, [OPTIMUM])
    points = tuple(replace(result.best, resilience=rank / 100) for rank in range(1, 51))
    lines = printed_lines(replace(result, designs=points))
    assert "The front (20 of 50)" in lines
    assert "Rank Cost (USD) Extra cost Margin (m) Resilience" in lines
    assert "1 1,750,306 - 2.17 0.0100" in lines
    assert "50 1,750,306 - 2.17 0.5000" in lines


def test_users_text_is_printed_as_it_was_written(gessler):
    problem = replace(with_markup(gessler), currency="[red]:smile:\x07")
    text = printed(replace(enumerated(gessler, [OPTIMUM, DEARER]), problem=problem))
    assert f"{MARKUP}\\x1b\\udce9: enumerate" in text
    assert "Cost ([red]:smile:\\x07)" in text
    assert "Best feasible design: 1,750,306 [red]:smile:\\x07" in text
    assert text.replace("\n", "").isprintable()
