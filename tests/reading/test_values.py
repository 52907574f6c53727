"""Numbers, times and text are read as people write and save them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpipe import InputError
from jaxpipe.reading.clock import parse_seconds
from jaxpipe.reading.numbers import InpNumberReader, NumberReader
from jaxpipe.reading.text import read_text


@pytest.mark.parametrize(
    ("text", "others", "value"),
    [
        ("412,75", [], 412.75),
        ("0,125", [], 0.125),
        ("1,250", ["3,5"], 1.25),
        ("1,250", ["3.5"], 1250),
        ("1.250", [], 1.25),
        ("1.250", ["3,5"], 1250),
        ("1.234,5", [], 1234.5),
        ("1,234.5", [], 1234.5),
        ("\u22125", [], -5),
        ("1,5E+02", [], 150),
    ],
)
def test_a_number_is_read_where_it_can_mean_one_thing(text, others, value):
    assert NumberReader([text, *others])(text, "it") == value


@pytest.mark.parametrize(
    ("reader", "text"),
    [
        (NumberReader([]), "1,250"),
        (NumberReader(["3.5", "3,5"]), "1,250"),
        (NumberReader([], commas_likely=True), "1.250"),
        (InpNumberReader(["3.5"]), "1,250"),
        (InpNumberReader(["3,5"]), "1.250"),
    ],
)
def test_an_ambiguous_number_is_refused_with_both_meanings(reader, text):
    with pytest.raises(InputError, match=r"may mean 1\.25 or 1250"):
        reader(text, "it")


@pytest.mark.parametrize("text", ["nan", "inf", "1e999", "1_000", "", "12mm", "1,2,3"])
def test_what_is_not_a_finite_number_is_refused(text):
    with pytest.raises(InputError, match="not a finite number"):
        InpNumberReader([])(text, "it")


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_float_reads_back(value):
    assert InpNumberReader([])(repr(value), "it") == value


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("6.5", 23400),
        ("6:30", 23400),
        ("0:00:45", 45),
        ("30 MIN", 1800),
        ("1 day", 86400),
        ("12 AM", 0),
        ("6:30 pm", 66600),
    ],
)
def test_a_time_is_read_in_each_of_its_forms(text, seconds):
    assert parse_seconds(text) == pytest.approx(seconds)


@pytest.mark.parametrize("text", ["noon", "-1", "14 PM", "1:30 MIN", "1:2:3:4", "."])
def test_what_is_not_a_time_is_refused(text):
    with pytest.raises(InputError, match="not a time"):
        parse_seconds(text)


def test_a_time_with_very_many_colons_is_refused_and_does_not_overflow():
    with pytest.raises(InputError, match="not a time"):
        parse_seconds("1:" * 200 + "1")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
def test_text_is_the_same_however_it_was_saved_and_encodes_back(write, encoding, newline):
    lines = ["[TITLE]", "Château d'eau", "", "the end"]
    path = write("file", newline.join(lines).encode(encoding))
    file = read_text(path)
    assert file.lines == lines
    assert file.encode("".join(file.raw_lines)) == path.read_bytes()


def test_a_workbook_a_folder_and_a_missing_file_are_named_as_such(write, tmp_path):
    path_by_cause = {
        "this is a workbook": write("a.csv", b"PK\x03\x04"),
        "this is a folder": tmp_path,
        "no such": tmp_path / "b",
    }
    for cause, path in path_by_cause.items():
        with pytest.raises(InputError, match=cause):
            read_text(path)
