"""An .inp file is read into SI units, and each fault in one is named with its line."""

import re
import warnings
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpipe
from jaxpipe import InputError, InputWarning, read_network
from jaxpipe.network import checks
from jaxpipe.network.instant import instant
from tests.support import networks
from tests.support.cases import SMALL, shared


def with_sections(sections):
    return SMALL.replace("[END]", sections)


def test_values_are_in_si_units(write):
    text = SMALL.replace("LPS", "GPM\n Headloss D-W").replace("200 120", "8 0.5")
    network = read_network(write("n.inp", text))
    assert network.junctions[1].elevation == pytest.approx(12 * 0.3048)
    assert network.junctions[1].demand == pytest.approx(8.5 * 3.785411784e-3 / 60, rel=1e-5)
    assert network.pipes[0].diameter == pytest.approx(0.2032)
    assert network.pipes[0].roughness == pytest.approx(0.5 * 0.0003048)


def with_lower_case_keywords(text):
    return re.sub(r"[A-Za-z]{2,}", lambda word: word.group().lower(), text)


def with_sections_reversed(text):
    _, *sections = text.replace("[END]", "").split("[")
    return "".join(f"[{section}" for section in reversed(sections))


def with_stray_rows_and_a_loose_header(text):
    return text.replace("[PIPES]", "[TAGS]\n stray\n[ENERGY]\n stray row\n[ Pipe ] ;links")


def with_a_quoted_id_and_old_options(text):
    text = text.replace("J2 ", '"J2" ')
    return text.replace("Units LPS", "UNITS SI\n SEGMENTS 100\n Trials")


@pytest.mark.parametrize(
    "saved",
    [
        with_lower_case_keywords,
        with_sections_reversed,
        with_stray_rows_and_a_loose_header,
        with_a_quoted_id_and_old_options,
        lambda text: text.replace(" ", "\t") + "\0" * 100,
        lambda text: text.replace(" ", "\xa0"),
        lambda text: text.replace("8.5", "8,5"),
        lambda text: "Made by some program\n" + text + "[PIPES]\n not read\n",
    ],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(write, saved):
    clean = read_network(write("a.inp", SMALL))
    other = read_network(write("b.inp", saved(SMALL)))
    assert other.nodes == clean.nodes
    assert other.links == clean.links
    assert other.units == clean.units


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("400 150", "0 150", 9, "P2: the length must be greater than zero"),
        ("400 150", "400 -150", 9, "P2: the diameter must be greater than zero"),
        ("12 8.5", "nan 8.5", 3, "'nan' is not a finite number"),
        ("P3 J2 J3", "P3 J2 J33", 10, "unknown node 'J33'. Did you mean 'J3'"),
        ("P3 J2 J3", "P3 J2 J2", 10, "both ends"),
        ("P3 J2", "P2 J2", 10, "already used on line 9"),
        ("11 6", "11 6 DAY", 4, "unknown pattern 'DAY'"),
        ("LPS", "LITRES", 13, "unknown flow unit"),
        ("Units LPS", "Untis LPS", 13, "Did you mean 'UNITS'"),
        ("[END]", "[PIPEZ]\n a b", 14, "Did you mean 'PIPES'"),
        ("[END]", "[PUMPS]\n U R1 J1", 15, "neither a HEAD curve nor a POWER"),
        ("[END]", "[PUMPS]\n U R1 J1 HEAD C\n[CURVES]\n C 1 5\n C 2 6", 15, "falling heads"),
        ("[END]", "[VALVES]\n V J1 R1 100 PRV 5", 15, "cannot set the head of the reservoir"),
        ("[END]", "[VALVES]\n V J1 J2 100 PRV 5\n W J3 J2 100 PRV 6", 16, "both set the head"),
        ("[END]", "[TANKS]\n T 50 9 0 5 10", 15, "initial level"),
        ("[END]", "[STATUS]\n P1 ACTIVE", 15, "not a status"),
        ("[END]", "[CONTROLS]\n LINK P1 OPEN", 15, "not a control"),
    ],
)
def test_a_fault_has_its_file_line_and_cause(write, old, new, line, cause):
    with pytest.raises(InputError, match=rf"n\.inp, line {line}: .*{cause}"):
        read_network(write("n.inp", SMALL.replace(old, new)))


def test_all_faults_come_at_once_and_none_twice(write):
    text = SMALL.replace("12 8.5", "x 8.5").replace("500 100", "500 0").replace("P4 J1", "P4 J9")
    with pytest.raises(InputError) as error:
        read_network(write("n.inp", text))
    assert [fault.line for fault in error.value.faults] == [3, 10, 11]


def test_default_pipes_are_warned_of(write):
    with pytest.warns(InputWarning, match="length 330, diameter 10 and roughness 130"):
        read_network(write("n.inp", SMALL.replace("J3 700 100 120", "J3")))


def test_a_status_row_may_cover_a_range(write):
    network = read_network(write("n.inp", with_sections("[STATUS]\n P2 P3 CLOSED")))
    assert [pipe.closed for pipe in network.pipes] == [False, True, True, False]


def test_timed_controls_are_replayed_in_order(write):
    controls = "LINK P4 OPEN AT TIME 8\nLINK P4 CLOSED AT TIME 2\nLINK P3 CLOSED AT CLOCKTIME 1 AM"
    text = with_sections(f"[CONTROLS]\n{controls}\n[TIMES]\nSTART CLOCKTIME 3 PM")
    network = read_network(write("n.inp", text))

    def closed_at(hour):
        return {link.id for link in instant(network, hour * 3600).links if link.closed}

    assert closed_at(0) == set()
    assert closed_at(2) == {"P4"}
    assert closed_at(9) == set()
    assert closed_at(10) == {"P3"}


def test_too_many_links_are_refused(write, monkeypatch):
    network = read_network(write("n.inp", SMALL))
    monkeypatch.setattr(checks, "MAX_LINKS", 3)
    with pytest.raises(InputError, match="4 links, and the limit is 3"):
        jaxpipe.Problem(replace(network))


def test_a_real_file_with_undefined_nodes_is_refused_naming_them():
    with pytest.raises(InputError, match=r"(?s)'A'.*'B'.*'C'"):
        read_network(shared("networks", "br_rede_hp01.inp"))


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ("[PUMPS]\n U R1 J1 HEAD C\n[CURVES]\n C 1e308 30", "curve must have finite numbers"),
        ("[OPTIONS]\n Specific Gravity 1e308", "specific gravity must be a number of ordinary"),
        ("[OPTIONS]\n Specific Gravity 1e-300", "specific gravity must be a number of ordinary"),
    ],
)
def test_a_number_whose_power_would_overflow_is_refused(write, sections, message):
    emitter = "[EMITTERS]\n J1 1\n[OPTIONS]\n Units GPM\n Emitter Exponent 2"
    with pytest.raises(InputError, match=message):
        read_network(write("n.inp", SMALL.replace("[END]", f"{emitter}\n{sections}\n")))


ODD_NUMBERS = ["0", "-1", "1e308", "1e-320", "nan", "1,5"]
ODD_MARKS = ["", "[", "]", ";", '"', "\n", "é"]
ODD_NAMES = ["J1", "X0", "CV", "GPV", "HEAD", "[TANKS]"]

WITH_EVERY_FEATURE = networks.grid(1, features=networks.EQUIPMENT + networks.OUTFLOWS)
WORDS = WITH_EVERY_FEATURE.replace("\n", " \n ").split(" ")
REPLACEMENT = st.tuples(
    st.integers(0, len(WORDS) - 1), st.sampled_from(ODD_NUMBERS + ODD_MARKS + ODD_NAMES)
)


@settings(max_examples=400)
@given(st.lists(REPLACEMENT, min_size=1, max_size=3))
def test_a_mangled_file_prepares_or_gives_a_clean_error(tmp_path, edits):
    from jaxpipe.evaluation.prepared.preparation import prepare

    words = list(WORDS)
    for place, word in edits:
        words[place] = word
    path = tmp_path / "n.inp"
    path.write_text(" ".join(words), encoding="utf-8")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            assert prepare(jaxpipe.Problem(read_network(path))).model().case_count == 1
        except InputError as error:
            assert all(fault.message for fault in error.faults)
