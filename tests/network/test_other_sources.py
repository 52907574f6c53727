"""A network from text, from an open file, and from a WNTR model."""

import gzip
import importlib
import io
import warnings

import numpy as np
import pytest

import jaxpipe
from jaxpipe import InputError, read_network
from tests.support import referee
from tests.support.cases import AWKWARD, SMALL, sizes
from tests.support.days import TOWN

pytestmark = pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning")


def elements(network):
    return network.nodes, network.links, network.controls, network.patterns


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("utf8-bom-non-latin-ids.inp", "utf-8"), ("windows-1252-accented-ids.inp", "cp1252")],
)
def test_text_bytes_and_open_files_give_the_network_of_the_path(name, encoding):
    path = AWKWARD / name
    text = path.read_text(encoding=encoding)
    with path.open("rb") as binary, path.open(encoding=encoding) as decoded:
        packed = gzip.open(io.BytesIO(gzip.compress(path.read_bytes())))  # noqa: SIM115
        sources = [text, text.replace("\n", "\r"), path.read_bytes(), io.StringIO(text), packed]
        for source in (*sources, binary, decoded):
            assert elements(read_network(source)) == elements(read_network(path))


def test_a_fault_has_its_line_and_any_name_that_the_source_has(write):
    wrong = SMALL.replace("P3 J2 J3", "P3 J2 J9")
    with pytest.raises(InputError, match=r"<text>, line 10: .*J9"):
        read_network(wrong)
    with write("n.inp", wrong).open() as file, pytest.raises(InputError, match=r"n\.inp, line 10"):
        read_network(file)


def test_a_file_that_cannot_be_read_says_why(write):
    with write("n.inp", SMALL).open() as file:
        file.read()
        with pytest.raises(InputError, match=r"nothing is left to read.*seek"):
            read_network(file)
    with pytest.raises(InputError, match="closed file"):
        read_network(file)
    with (
        (AWKWARD / "windows-1252-accented-ids.inp").open(encoding="utf-8") as file,
        pytest.raises(InputError, match=r'not utf-8 text\. Open it with "rb"'),
    ):
        read_network(file)


@pytest.fixture
def wntr():
    # Importing it changes how warnings are filtered and how NumPy prints.
    with warnings.catch_warnings(), np.printoptions():
        return importlib.import_module("wntr")


@pytest.fixture
def model(wntr, write):
    return wntr.network.WaterNetworkModel(str(write("n.inp", SMALL)))


@pytest.mark.runs_briefly
def test_a_wntr_model_is_solved_as_it_is_now(model, tmp_path):
    path = tmp_path / "n.inp"
    assert read_network(model) is read_network(model)
    before = jaxpipe.solve(model).head
    np.testing.assert_allclose(before, list(referee.answer(path).head.values()), atol=1e-3)

    model.get_link("P2").diameter = 0.1
    expected = referee.answer(path, {"P2": ("size", 0.1)}).head
    np.testing.assert_allclose(jaxpipe.solve(model).head, list(expected.values()), atol=1e-3)
    assert jaxpipe.simulate(model).cases[0].nodes["J3"].head == pytest.approx(expected["J3"])

    decisions = [jaxpipe.Decision("all", ["size"], sizes(100, 200))]
    problem = jaxpipe.Problem(model, decisions, jaxpipe.Limits(min_pressure=30))
    jaxpipe.save(jaxpipe.simulate(problem, [1, 1, 0, 0]), tmp_path / "out")
    expected = referee.answer(path, {"P2": ("size", 0.2)}).head
    assert referee.answer(tmp_path / "out" / "design.inp").head == pytest.approx(expected)


def test_a_wntr_model_keeps_its_tanks_pumps_controls_and_order(wntr):
    model = wntr.network.WaterNetworkModel(str(TOWN))
    network = read_network(model)
    own = read_network(TOWN)
    assert [junction.id for junction in network.junctions] == model.junction_name_list
    assert network.tanks == own.tanks
    assert network.pumps == own.pumps
    assert network.controls == own.controls


def test_what_only_wntrs_own_simulator_has_is_refused_by_name(wntr, model):
    controls = wntr.network.controls
    action = controls.ControlAction(model.get_link("P3"), "status", 0)
    condition = controls.ValueCondition(model.get_node("J1"), "head", "<", 50)
    model.add_control("on head", controls.Control(condition, action))
    model.options.hydraulic.demand_model = "PDD"
    model.get_node("J3").required_pressure = 33
    model.options.time.pattern_interpolation = True
    with pytest.raises(InputError, match=r"(?s)J3 have pressure-driven.*interpolates.*on head"):
        jaxpipe.solve(model)

    model.get_node("J2").add_leak(model, area=1e-4, start_time=0)
    with pytest.raises(InputError, match=r"leaks at J2.*emitter_coefficient"):
        jaxpipe.Problem(model)
