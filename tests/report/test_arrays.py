"""A result as NumPy arrays and pandas data frames, which are in SI units."""

import sys

import numpy as np
import pytest

import jaxpipe
from jaxpipe import InputError
from tests.support import referee
from tests.support.cases import OPTIMUM, OPTIMUM_COST
from tests.support.pages import DEARER


def test_each_design_is_a_row_with_its_options(enumeration):
    designs = jaxpipe.to_arrays(enumeration)
    assert designs["options"].tolist() == [list(OPTIMUM), list(DEARER)]
    assert designs["cost"][0] == pytest.approx(OPTIMUM_COST)
    assert designs["feasible"].tolist() == [True, True]
    assert tuple(jaxpipe.to_frame(enumeration).options[1]) == DEARER


def test_a_bare_network_has_no_options(bare_network):
    assert jaxpipe.to_arrays(bare_network)["options"].shape == (0, 0)


def test_a_choice_has_its_diameter_in_metres_or_nan(enumeration):
    choices = jaxpipe.to_frame(enumeration, "choices")
    diameters = choices.set_index(["design", "pipe"]).diameter
    assert diameters[1, "13"] == pytest.approx(0.203)
    assert np.isnan(diameters[0, "1"])


def test_pressures_and_flows_are_epanets(enumeration, tmp_path):
    jaxpipe.save(enumeration, tmp_path)
    answer = referee.answer(tmp_path / "design.inp")

    nodes = jaxpipe.to_frame(enumeration, "nodes").query("case == 'peak day'")
    pressures = nodes.set_index("node").pressure[list(answer.pressure)]
    assert pressures.to_dict() == pytest.approx(answer.pressure, abs=1e-3)

    links = jaxpipe.to_frame(enumeration, "links").query("case == 'peak day'")
    litres_per_second = links.set_index("link").flow * 1000
    assert litres_per_second.to_dict() == pytest.approx(answer.flow, abs=1e-2)


def test_the_limits_have_the_papers_least_margin(enumeration):
    limits = jaxpipe.to_frame(enumeration, "limits")
    assert limits.margin.min() == pytest.approx(2.17, abs=0.005)


def test_a_wrong_table_and_a_missing_pandas_get_a_remedy(enumeration, monkeypatch):
    with pytest.raises(InputError, match="Did you mean 'nodes'"):
        jaxpipe.to_arrays(enumeration, "node")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        jaxpipe.to_frame(enumeration)
