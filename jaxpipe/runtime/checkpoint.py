"""The file in which a search keeps its state, so that it can go on after a stop or a kill."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import Faults, InputError
from jaxpipe.runtime import hosts
from jaxpipe.runtime.checkpoint_format import MAGIC, Arrays, decode, encode
from jaxpipe.runtime.writing import is_writable_folder, remove_drafts, replace_files
from jaxpipe.version import __version__

# What a method takes as its `checkpoint`.
CheckpointFile: TypeAlias = "str | os.PathLike[str] | Checkpoint | None"


class Checkpoint:
    """The saved arrays of one search. It is false, and keeps nothing, if `file` is None.

    It reads the file if that exists, and refuses one of another method, problem or settings.
    `settings` are all else that the result depends on, in a form that JSON can hold.

    Given another Checkpoint as its `file`, it is a section of that one, under the method's name.
    That is how `compare` keeps all its methods in one file.

    On several hosts it checks that all have the same task, and only the first touches the file.
    """

    def __init__(
        self, file: CheckpointFile, method: str, problem: Problem, settings: Mapping[str, Any]
    ) -> None:
        if hosts.is_shared():
            description = json.dumps([method, problem.digest, settings, file is None])
            hosts.require_same("problem or settings", description)

        self._file: _File | None = None
        self._prefix = ""  # of the names of this section's arrays, within the file
        if isinstance(file, Checkpoint):
            self._file = file._file
            self._prefix = f"{file._prefix}{method}/"
        elif file is not None:
            settings_as_read = json.loads(json.dumps(settings))  # a tuple comes back as a list
            task = _Task(method=method, inputs_hash=problem.digest, settings=settings_as_read)
            self._file = _File(Path(file), task)

    def __bool__(self) -> bool:
        return self._file is not None

    def load(self) -> Arrays:
        """The arrays that were last saved. There are none for a new search."""
        if self._file is None:
            return {}
        return {
            name.removeprefix(self._prefix): array
            for name, array in self._file.arrays.items()
            if name.startswith(self._prefix)
        }

    def save(self, arrays: Arrays) -> None:
        """Replace the saved arrays. If the disk refuses, warn, and leave the file as it was."""
        if self._file is None:
            return
        other_sections = {
            name: array
            for name, array in self._file.arrays.items()
            if not name.startswith(self._prefix)
        }
        own_section = {self._prefix + name: array for name, array in arrays.items()}
        self._file.write(other_sections | own_section)


def function_name(function: object) -> str:
    """The name of a caller's own function or callable, which is all that a checkpoint can know."""
    return getattr(function, "__qualname__", type(function).__qualname__)


class _Task(NamedTuple):
    """The work that a checkpoint belongs to. No other work may resume from it."""

    method: str
    inputs_hash: str  # the problem's digest
    settings: dict[str, Any]


class _File:
    """A checkpoint file, and a copy in memory of the arrays of all its sections."""

    def __init__(self, path: Path, task: _Task) -> None:
        self.arrays: Arrays = {}
        self._path = path
        self._task = task
        self._last_write_failed = False

        faults = Faults(path)  # puts the path in front of any message
        with faults.at():
            content = _read_on_first_host(path)
            if content is not None:
                header, self.arrays = decode(content)
                _require_same_task(header, task)
        faults.raise_any()

    def write(self, arrays: Arrays) -> None:
        """Replace all the arrays. Of failures that follow each other, only the first warns."""
        self.arrays = arrays
        if not hosts.is_first():
            return
        # The keys belong to the checkpoint format, whatever the fields are called.
        header = {
            "method": self._task.method,
            "inputs_hash": self._task.inputs_hash,
            "settings": self._task.settings,
            "version": __version__,
        }
        content = encode(header, arrays)
        try:
            target = Path(os.path.realpath(self._path))  # so that a symbolic link stays one
            remove_drafts(target)
            replace_files(target.parent, {target.name: content})
            self._last_write_failed = False
        except OSError as error:
            if not self._last_write_failed:
                Faults(self._path).warn(
                    f"cannot save the checkpoint ({error.strerror}). "
                    "Any earlier one is kept, and the search goes on."
                )
            self._last_write_failed = True


def _read_on_first_host(path: Path) -> bytes | None:
    """Call `_read` in the first process, and give every process its answer or its error."""
    content = None
    refusal = ""
    if hosts.is_first():
        try:
            content = _read(path)
        except InputError as error:
            refusal = str(error)

    own_outcome = {"refusal": refusal, "exists": content is not None}
    outcome = json.loads(hosts.from_first(json.dumps(own_outcome).encode()))
    if outcome["refusal"]:
        raise InputError(outcome["refusal"])
    if not outcome["exists"]:
        return None
    return hosts.broadcast(content or b"")


def _read(path: Path) -> bytes | None:
    """The file's content, or None if there is no file yet. Refuses a place where saving fails."""
    try:
        folders = Path(os.path.realpath(path)).parents
        nearest_existing = next(folder for folder in folders if os.path.exists(folder))
        if not is_writable_folder(nearest_existing):
            raise InputError(
                f"a checkpoint cannot be written in {nearest_existing}. Choose another folder."
            )
        if not path.exists():
            return None
        if not path.is_file():
            raise InputError("a checkpoint must be a plain file. Name one that does not exist yet.")
        with path.open("rb") as file:
            start = file.read(len(MAGIC))
            if start != MAGIC:
                return start  # enough for `decode` to refuse it, however large it is
            return start + file.read()
    except (OSError, StopIteration) as error:  # StopIteration: the root has no folder above it
        cause = getattr(error, "strerror", "it is a folder")
        raise InputError(f"cannot use this as a checkpoint ({cause}). Name another file.") from None


def _require_same_task(header: dict[str, Any], task: _Task) -> None:
    """Refuse a checkpoint whose header is of other work, and say what that work was."""
    saved_settings = header.get("settings", {})
    if header.get("method") != task.method:
        owner = f"the command {header.get('method')}"
    elif header.get("inputs_hash") != task.inputs_hash:
        owner = "another problem, or this one before it was changed"
    elif saved_settings != task.settings:
        owner = _describe_first_difference(saved_settings, task.settings)
    else:
        return
    raise InputError(f"this checkpoint belongs to {owner}. Run what made it, or name another file.")


def _describe_first_difference(saved: dict[str, Any], wanted: dict[str, Any]) -> str:
    """Words for the saved one of two unequal sets of settings, as "a run with seed 1, not 2"."""

    def differs(name: str) -> bool:
        return name not in saved or name not in wanted or saved[name] != wanted[name]

    name = next(name for name in [*wanted, *saved] if differs(name))
    if isinstance(wanted.get(name), list | dict):  # too long to show
        return f"other {name}"
    return f"a run with {name} {saved.get(name)}, not {wanted.get(name)}"
