"""Files are written whole or not at all."""

import os
from errno import ENOSPC
from unittest.mock import Mock

import pytest

from jaxpipe import InputError
from jaxpipe.runtime.writing import write_files


def test_a_failed_write_leaves_the_old_files_and_no_draft(tmp_path, monkeypatch):
    old = {"a": b"old", "b": b"old"}
    write_files(tmp_path, old)

    # The disk fills after the first of the two files.
    outcomes = [None, OSError(ENOSPC, "No space left on device")]
    monkeypatch.setattr(os, "fsync", Mock(side_effect=outcomes))
    with pytest.raises(InputError, match="No space left"):
        write_files(tmp_path, {"a": b"new", "b": b"new"})
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == old
