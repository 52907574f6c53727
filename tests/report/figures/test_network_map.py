"""The map of a result, as `plot_network` gives it."""

import numpy as np
import pytest

import jaxpipe
from jaxpipe import InputError
from tests.support import referee
from tests.support.pages import trace_named


def test_each_junction_is_coloured_by_epanets_margin(enumeration, tmp_path):
    jaxpipe.save(enumeration, tmp_path)
    pressures = referee.answer(tmp_path / "design.inp").pressure
    minimums = dict.fromkeys(pressures, 35.22) | {"2": 28.18, "3": 17.61, "4": 17.61}
    margins = [pressures[junction] - minimums[junction] for junction in pressures]

    figure = jaxpipe.plot_network(enumeration, "peak day")
    assert trace_named(figure, "Junctions").marker.color == pytest.approx(margins, abs=1e-3)


def test_each_pipe_is_drawn_once_by_its_choice(enumeration):
    figure = jaxpipe.plot_network(enumeration, "peak day")
    pipe_traces = [trace for trace in figure.data if str(trace.name).endswith(" mm")]
    # A NaN follows each pipe's line.
    pipe_counts = {trace.name: np.isnan(trace.x).sum() for trace in pipe_traces}
    assert pipe_counts["New 203 mm"] == 2
    assert pipe_counts["New 305 mm"] == 1
    assert pipe_counts["Duplicate 356 mm"] == 1
    assert sum(pipe_counts.values()) == 14


def test_junctions_that_break_a_limit_are_ringed(cleaned):
    nodes = cleaned.cases[1].nodes
    junctions = cleaned.problem.network.junctions
    far_too_low = [junction for junction in junctions if nodes[junction.id].pressure < 10]
    rings = trace_named(jaxpipe.plot_network(cleaned, case=1), "Breaks a limit")
    assert len(rings.x) >= len(far_too_low) > 0


def test_an_unknown_load_case_gets_a_remedy(enumeration):
    with pytest.raises(InputError, match="Did you mean 'peak day'"):
        jaxpipe.plot_network(enumeration, "peak")
    with pytest.raises(InputError, match="from 0 to 2"):
        jaxpipe.plot_network(enumeration, 3)
