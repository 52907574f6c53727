"""A search resumes from its checkpoint, refuses any other file, and survives a full disk."""

import errno
import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jaxpipe
from jaxpipe import InputError, InputWarning
from jaxpipe.runtime.checkpoint import Checkpoint
from jaxpipe.runtime.session import Session
from tests.support.released import SWEEP_SETTINGS

DIGEST_BYTES = 32  # at the end of a file

SEARCHES = {
    "ga": lambda problem, **more: jaxpipe.ga(problem, generations=12, runs=25, seed=3, **more),
    "sweep": lambda problem, **more: jaxpipe.sweep(problem, SWEEP_SETTINGS, 5, **more),
    "enumerate": lambda problem, **more: jaxpipe.enumerate(problem, top=3, **more),
}


def answer(result):
    """A result's JSON, without the keys that may differ after a resume."""
    form = json.loads(jaxpipe.to_json(result))
    return {key: value for key, value in form.items() if key not in ("seconds", "resumed")}


@pytest.mark.parametrize(("name", "devices"), [("ga", 3), ("sweep", 1), ("enumerate", 3)])
def test_stopped_after_every_chunk_and_moved_between_devices_it_gives_the_same(
    gessler, name, devices, tmp_path, on_devices
):
    search = SEARCHES[name]
    file = tmp_path / "new folder" / "run"
    whole = search(gessler)

    solved = 0
    for stops in range(8):
        with on_devices(devices if stops % 2 else 1):
            part = search(gessler, checkpoint=file, time_limit=0)
        assert part.resumed == (stops > 0)
        assert part.stopped == "time limit"
        assert solved <= part.evaluations < whole.evaluations
        if name != "enumerate":
            assert part.evaluations > solved
        solved = part.evaluations

    for _ in range(2):  # the second time there is nothing left to do
        with on_devices(devices):
            resumed = search(gessler, checkpoint=file)
        assert answer(resumed) == answer(whole)
    assert json.loads(jaxpipe.to_json(resumed))["resumed"] is True
    assert "resumed" not in jaxpipe.to_json(whole)
    assert list(file.parent.iterdir()) == [file]


@pytest.fixture
def saved(gessler, tmp_path):
    """The path of a checkpoint of `ga` on the paper's problem, with the seed 1."""
    Checkpoint(tmp_path / "run", "ga", gessler, {"seed": 1}).save({"x": np.arange(3)})
    return tmp_path / "run"


def assert_refused(file, message, problem, method="ga", seed=1):
    """Opening the file for this work fails with the message and its path, and leaves it alone."""
    before = file.read_bytes()
    with pytest.raises(InputError, match=message) as error:
        Checkpoint(file, method, problem, {"seed": seed})
    assert str(file) in str(error.value)
    assert file.read_bytes() == before


def test_a_checkpoint_of_other_work_is_refused(gessler, saved):
    assert_refused(saved, "the command ga", gessler, method="sweep")
    assert_refused(saved, "another problem", replace(gessler, cases=gessler.cases[:2]))
    assert_refused(saved, "seed 1, not 2", gessler, seed=2)
    with pytest.raises(InputError, match="plain file"):
        Checkpoint(saved.parent, "ga", gessler, {})
    with pytest.raises(InputError, match="cannot be written in"):
        Checkpoint(saved / "below", "ga", gessler, {})


def test_any_damage_is_refused(gessler, saved):
    content = saved.read_bytes()
    for at in range(len(content)):
        cut_short = content[:at]
        one_bit_flipped = bytearray(content)
        one_bit_flipped[at] ^= 1
        for damaged in (cut_short, one_bit_flipped):
            saved.write_bytes(damaged)
            assert_refused(saved, "damaged|not a jaxpipe checkpoint", gessler)


def test_a_newer_format_is_refused(gessler, saved):
    body = saved.read_bytes()[:-DIGEST_BYTES]
    newer = body.replace(b"checkpoint 1", b"checkpoint 2")
    saved.write_bytes(newer + hashlib.sha256(newer).digest())
    assert_refused(saved, "newer jaxpipe", gessler)


def test_a_full_disk_loses_neither_the_checkpoint_nor_the_result(gessler, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    search = SEARCHES["ga"]
    file = tmp_path / "run"
    search(gessler, checkpoint=file, time_limit=0)
    before = file.read_bytes()

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(InputWarning, match="No space left") as warnings:
        result = search(gessler, checkpoint=file)
    assert len(warnings) == 1
    assert answer(result) == answer(search(gessler))
    assert list(tmp_path.iterdir()) == [file]
    assert file.read_bytes() == before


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

    def last_saved_second():
        return checkpoint().load()["second"]

    now = 0.0
    monkeypatch.setattr("time.monotonic", lambda: now)
    session = Session(time_limit=None, progress=None, checkpoint=checkpoint())
    with pytest.raises(MemoryError), session:
        for second in session.turns(range(30)):
            now = second
            session.state = {"second": np.array(second)}
            if second > 0:
                assert second - 10 < last_saved_second() < second
            if second == 25:
                raise MemoryError
    assert last_saved_second() < 25
