"""How `compare` shares its time limit, its progress and its checkpoint among the methods."""

import signal

import pytest

import jaxpipe
from jaxpipe import Interrupted

METHODS = ["enumerate", "continuous"]


def terminate_after(fraction):
    """A progress callback that sends this process SIGTERM once so much of the work is done."""

    def progress(now):
        if now.fraction > fraction:
            signal.raise_signal(signal.SIGTERM)

    return progress


def test_a_comparison_resumes_each_method(gessler, tmp_path):
    whole = jaxpipe.compare(gessler, METHODS)
    file = tmp_path / "run"
    for fraction in (0.1, 0.55, 0.85):  # in the enumeration, the descent and the rounding
        with pytest.raises(Interrupted):
            jaxpipe.compare(gessler, METHODS, checkpoint=file, progress=terminate_after(fraction))
        assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL

    resumed = jaxpipe.compare(gessler, METHODS, checkpoint=file)
    assert resumed.resumed
    assert resumed.stopped == "finished"
    found = {entry.method: entry.result for entry in resumed.entries}
    expected = {entry.method: entry.result for entry in whole.entries}
    assert list(found) == METHODS
    for method in METHODS:
        assert found[method].designs == expected[method].designs
    assert found["continuous"].relaxed == expected["continuous"].relaxed


def test_with_no_time_the_first_method_runs_and_the_others_say_why_they_did_not(gessler):
    comparison = jaxpipe.compare(gessler, METHODS, time_limit=0)
    first, second = comparison.entries
    assert comparison.stopped == "time limit"
    assert first.result is not None
    assert second.result is None
    assert second.skipped == "not started: time limit"
