"""Public networks, as their owners saved them, against EPANET."""

import pytest

from jaxpipe import read_network, simulate
from tests.support import referee
from tests.support.cases import shared, worst_head_error

pytestmark = [
    pytest.mark.runs_briefly,
    pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning"),
]

MILLIMETRE = 1e-3
SOLVABLE = [
    "au_rural",
    "br_malhateste",
    "cy_ltown",
    "es_canyars_piccolo",
    "es_dtown_iglesias",
    "es_gvsig_pump_power",
    "es_red1_si",
    "nl_epynet",
    "owa_5fcvs",
    "owa_exnet3",
    "owa_net1_emit",
    "owa_net1_pbv",
    "owa_zeroflow",
    "pl_base",
    "qgis_gusnet_all",
    "tg_bismark",
    "us_ky3",
]


def assert_same_heads_and_statuses(network, answer):
    (case,) = simulate(network).cases
    assert worst_head_error(case, answer, network.units.length) < MILLIMETRE
    assert {name for name, link in case.links.items() if link.closed} == answer.closed


@pytest.mark.parametrize("name", SOLVABLE)
def test_a_real_file_has_epanets_heads_and_statuses(name):
    path = shared("networks", f"{name}.inp")
    assert_same_heads_and_statuses(read_network(path), referee.answer(path))


def test_old_section_names_mean_what_the_new_ones_do(write):
    path = shared("networks", "us_bellingham.inp")
    modern = path.read_bytes()
    modern = modern.replace(b"[CONTROL]", b"[CONTROLS]")
    modern = modern.replace(b"[REACTION]", b"[REACTIONS]")
    assert_same_heads_and_statuses(read_network(path), referee.answer(write("n.inp", modern)))
