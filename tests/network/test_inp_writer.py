"""A design is written into the user's own .inp file, which is otherwise left as it was."""

from dataclasses import replace
from typing import NamedTuple

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpipe
from jaxpipe.network.inp_writer import rewrite_pipes
from jaxpipe.problem.decisions.pipe_designs import build_pipes
from tests.support.cases import SMALL, sizes

ACTIONS = ["leave", "omit", "clean", "size", "duplicate"]
ROWS = (
    SMALL.replace("800 200 120", "800\t200\t120 ;l'été")
    .replace("150 120", "150 120 CV")
    .replace("500 100 120", "500 100 120 2.5")
)
FILES = [
    ROWS,
    ROWS.replace("[END]\n", "[STATUS]\n P1 Open\n P4 Open"),
    ROWS.replace("8.5", "8,5").replace("2.5", "2,5"),
]


class Written(NamedTuple):
    problem: jaxpipe.Problem
    changed: dict
    duplicates: dict
    content: bytes


def write_design(path, design):
    """Apply a design in which every pipe of this file may take every action."""
    catalog = sizes(100, 150, 200, 212.5, roughness=140)
    network = jaxpipe.read_network(path)
    problem = jaxpipe.Problem(network, [jaxpipe.Decision("all", ACTIONS, catalog)])
    changed, duplicates = build_pipes(problem, design)
    content = rewrite_pipes(network, changed, duplicates)
    return Written(problem=problem, changed=changed, duplicates=duplicates, content=content)


@given(
    st.lists(st.integers(0, 10), min_size=4, max_size=4),
    st.sampled_from(FILES),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_a_design_written_back_reads_as_that_design(write, design, text, encoding):
    written = write_design(write("in.inp", text.encode(encoding)), design)
    network = written.problem.network
    expected = [written.changed.get(pipe.id, pipe) for pipe in network.pipes]
    expected += written.duplicates.values()

    again = jaxpipe.read_network(write("out.inp", written.content))
    assert again.nodes == network.nodes
    for found, pipe in zip(again.pipes, expected, strict=True):
        assert found.diameter == pytest.approx(pipe.diameter)
        # A row has one status, so a closed pipe loses its check valve.
        check_valve = pipe.check_valve and not pipe.closed
        assert found == replace(pipe, diameter=found.diameter, check_valve=check_valve)


def test_only_the_changed_cells_change(write):
    original = ROWS.replace("\n", "\r\n").encode("cp1252")
    written = write_design(write("in.inp", original), [3, 0, 0, 0])
    assert written.problem.variables[0].options[3].action == "size"
    assert written.content == original.replace(b"800\t200\t120", b"800\t100\t140")


def test_a_duplicate_gets_an_id_that_is_free_and_short_enough(write):
    longest_id = "P" * 31
    text = SMALL.replace("P2", "P1_dup").replace("P3", longest_id)
    written = write_design(write("in.inp", text), [4, 0, 4, 0])
    assert [pipe.id for pipe in written.duplicates.values()] == ["P1_dup2", "P" * 27 + "_dup"]
