import errno
import hashlib
import json
import os
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jaxpipe
from jaxpipe import InputError, InputWarning, Interrupted
from jaxpipe.runtime.checkpoint import Checkpoint
from jaxpipe.runtime.session import Session
from tests.support.released import SWEEP_SETTINGS

SEARCHES = {
    "ga": lambda problem, **more: jaxpipe.ga(problem, generations=12, runs=25, seed=3, **more),
    "sweep": lambda problem, **more: jaxpipe.sweep(problem, SWEEP_SETTINGS, 5, **more),
    "enumerate": lambda problem, **more: jaxpipe.enumerate(problem, top=3, **more),
}


def answer(result):
    return {
        key: value
        for key, value in json.loads(jaxpipe.to_json(result)).items()
        if key not in ("seconds", "resumed")
    }


@pytest.mark.parametrize(("name", "devices"), [("ga", 3), ("sweep", 1), ("enumerate", 3)])
def test_stopped_after_every_chunk_and_moved_between_devices_it_gives_the_same(
    gessler, name, devices, tmp_path, on_devices
):
    search, file = SEARCHES[name], tmp_path / "new folder" / "run"
    whole, solved = search(gessler), 0
    for stops in range(8):
        with on_devices(devices if stops % 2 else 1):
            part = search(gessler, checkpoint=file, time_limit=0)
        assert part.resumed == (stops > 0)
        assert part.stopped == "time limit" and solved <= part.evaluations < whole.evaluations
        assert name == "enumerate" or part.evaluations > solved
        solved = part.evaluations
    for _ in range(2):  # the second time there is nothing left to do
        with on_devices(devices):
            resumed = search(gessler, checkpoint=file)
        assert answer(resumed) == answer(whole)
    assert json.loads(jaxpipe.to_json(resumed))[
        "resumed"
    ] is True and "resumed" not in jaxpipe.to_json(whole)
    assert list(file.parent.iterdir()) == [file]


def test_a_comparison_resumes_each_method(gessler, tmp_path):
    def compare(**more):
        return jaxpipe.compare(gessler, ["enumerate", "continuous"], **more)

    def stop_at(fraction):
        return lambda now: now.fraction > fraction and signal.raise_signal(signal.SIGTERM)

    whole = compare()
    for fraction in (0.1, 0.55, 0.85):  # in the enumeration, the descent and the rounding
        with pytest.raises(Interrupted):
            compare(checkpoint=tmp_path / "run", progress=stop_at(fraction))
        assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    resumed = compare(checkpoint=tmp_path / "run")
    assert resumed.resumed and resumed.stopped == "finished"
    assert [entry.result.designs for entry in resumed.entries] == [
        entry.result.designs for entry in whole.entries
    ]
    assert resumed.entries[1].result.relaxed == whole.entries[1].result.relaxed


@pytest.fixture
def saved(gessler, tmp_path):
    Checkpoint(tmp_path / "run", "ga", gessler, {"seed": 1}).save({"x": np.arange(3)})
    return tmp_path / "run"


def refused(file, message, *task):
    before = file.read_bytes()
    with pytest.raises(InputError, match=message) as error:
        Checkpoint(file, *task)
    assert str(file) in str(error.value) and file.read_bytes() == before


def test_a_checkpoint_of_other_work_is_refused(gessler, saved):
    refused(saved, "the command ga", "sweep", gessler, {"seed": 1})
    refused(saved, "another problem", "ga", replace(gessler, cases=gessler.cases[:2]), {"seed": 1})
    refused(saved, "seed 1, not 2", "ga", gessler, {"seed": 2})
    with pytest.raises(InputError, match="plain file"):
        Checkpoint(saved.parent, "ga", gessler, {})
    with pytest.raises(InputError, match="cannot be written in"):
        Checkpoint(saved / "below", "ga", gessler, {})


def test_any_damage_is_refused(gessler, saved):
    content, task = saved.read_bytes(), ("ga", gessler, {"seed": 1})
    for at in range(len(content)):
        for damaged in (content[:at], content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]):
            saved.write_bytes(damaged)
            refused(saved, "damaged|not a jaxpipe checkpoint", *task)
    newer = content[:-32].replace(b"checkpoint 1", b"checkpoint 2")
    saved.write_bytes(newer + hashlib.sha256(newer).digest())
    refused(saved, "newer jaxpipe", *task)


def test_a_full_disk_loses_neither_the_checkpoint_nor_the_result(gessler, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    file = tmp_path / "run"
    SEARCHES["ga"](gessler, checkpoint=file, time_limit=0)
    before = file.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(InputWarning, match="No space left") as warnings:
        result = SEARCHES["ga"](gessler, checkpoint=file)
    assert len(warnings) == 1 and answer(result) == answer(SEARCHES["ga"](gessler))
    assert list(tmp_path.iterdir()) == [file] and file.read_bytes() == before


def test_a_save_clears_the_drafts_that_a_kill_left_of_that_file_alone(
    gessler, tmp_path, monkeypatch
):
    def save(name):
        Checkpoint(tmp_path / name, "ga", gessler, {}).save({"x": np.arange(3)})

    own = "long" * 50 + "1"
    other = "long" * 50 + "2"
    with monkeypatch.context() as killed:  # after the writing, and before any renaming or tidying
        killed.setattr(Path, "replace", lambda *_, **__: None)
        killed.setattr(Path, "unlink", lambda *_, **__: None)
        save(other)
        (draft_of_other,) = tmp_path.iterdir()
        save(own)
    assert len(list(tmp_path.iterdir())) == 2
    save(own)
    assert set(tmp_path.iterdir()) == {tmp_path / own, draft_of_other}


def test_it_is_saved_within_ten_seconds_and_not_after_an_error(gessler, tmp_path, monkeypatch):
    def checkpoint():
        return Checkpoint(tmp_path / "run", "count", gessler, {})

    clock = [0.0]
    monkeypatch.setattr("time.monotonic", lambda: clock[0])
    with pytest.raises(MemoryError), Session(None, None, checkpoint()) as session:
        for second in session.turns(range(30)):
            clock[0], session.state = second, {"second": np.array(second)}
            assert not second or second - 10 < checkpoint().load()["second"] < second
            if second == 25:
                raise MemoryError
    assert checkpoint().load()["second"] < 25
