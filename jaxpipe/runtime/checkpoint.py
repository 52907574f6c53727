"""The file in which a search keeps its state, so that it can go on after it was stopped or killed."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import Faults, InputError
from jaxpipe.runtime import hosts
from jaxpipe.runtime.checkpoint_format import MAGIC, Arrays, decode, encode
from jaxpipe.runtime.writing import is_writable_folder, remove_drafts, replace_files
from jaxpipe.version import __version__

CheckpointFile: TypeAlias = "str | os.PathLike[str] | Checkpoint | None"


class Checkpoint:
    """Reads the file if it is there, and refuses one of another method, problem or settings.

    `settings` are all that the result depends on, as JSON can hold them. With no file, nothing is kept.
    Given another Checkpoint as its file, this is a section of that one, under the method's name.
    On several hosts it checks that all have the same task, and only the first touches the file.
    """

    def __init__(
        self, file: CheckpointFile, method: str, problem: Problem, settings: Mapping[str, Any]
    ) -> None:
        self._file: _File | None = None
        self._prefix = ""
        if hosts.device_counts():
            hosts.require_same(
                "problem or settings", json.dumps([method, problem.digest, settings, file is None])
            )
        if isinstance(file, Checkpoint):
            self._file, self._prefix = file._file, f"{file._prefix}{method}/"
        elif file is not None:
            task = {
                "method": method,
                "inputs_hash": problem.digest,
                "settings": json.loads(json.dumps(settings)),
            }
            self._file = _File(Path(file), task)

    def __bool__(self) -> bool:
        return self._file is not None

    def load(self) -> Arrays:
        arrays = self._file.arrays if self._file else {}
        return {
            name.removeprefix(self._prefix): array
            for name, array in arrays.items()
            if self._owns(name)
        }

    def save(self, arrays: Arrays) -> None:
        """If the disk refuses, this warns, and the last checkpoint stays."""
        if self._file:
            others = {
                name: array for name, array in self._file.arrays.items() if not self._owns(name)
            }
            self._file.write(
                others | {self._prefix + name: array for name, array in arrays.items()}
            )

    def _owns(self, name: str) -> bool:
        return name.startswith(self._prefix)


def function_name(function: object) -> str:
    """All that a checkpoint can know of a caller's own function."""
    return getattr(function, "__qualname__", type(function).__qualname__)


class _File:
    def __init__(self, path: Path, task: dict[str, Any]) -> None:
        self.path, self.task = path, task
        self.arrays: Arrays = {}
        self._failing = False
        faults = Faults(path)
        with faults.at():
            if (content := _read_for_all(path)) is not None:
                header, self.arrays = decode(content)
                _check_task(header, task)
        faults.raise_any()

    def write(self, arrays: Arrays) -> None:
        self.arrays = arrays
        if not hosts.is_first():
            return
        try:
            target = Path(os.path.realpath(self.path))
            content = encode(self.task | {"version": __version__}, arrays)
            remove_drafts(target)
            replace_files(target.parent, {target.name: content})
            self._failing = False
        except OSError as error:
            if not self._failing:
                Faults(self.path).warn(
                    f"cannot save the checkpoint ({error.strerror}). Any earlier one is kept, and the search goes on."
                )
            self._failing = True


def _read_for_all(path: Path) -> bytes | None:
    content, refusal = None, ""
    try:
        content = _read(path) if hosts.is_first() else None
    except InputError as error:
        refusal = str(error)
    refusal, exists = json.loads(
        hosts.exchange(json.dumps([refusal, content is not None]).encode())[0]
    )
    if refusal:
        raise InputError(refusal)
    return hosts.broadcast(content or b"") if exists else None


def _read(path: Path) -> bytes | None:
    """None if there is no file yet. Refuses a place where none could be saved."""
    try:
        folder = next(
            folder for folder in Path(os.path.realpath(path)).parents if os.path.exists(folder)
        )
        if not is_writable_folder(folder):
            raise InputError(f"a checkpoint cannot be written in {folder}. Choose another folder.")
        if not path.exists():
            return None
        if not path.is_file():
            raise InputError("a checkpoint must be a plain file. Name one that does not exist yet.")
        with path.open("rb") as file:
            start = file.read(len(MAGIC))
            return start + file.read() if start == MAGIC else start
    except (OSError, StopIteration) as error:
        cause = getattr(error, "strerror", "it is a folder")
        raise InputError(f"cannot use this as a checkpoint ({cause}). Name another file.") from None


def _check_task(saved: dict[str, Any], task: dict[str, Any]) -> None:
    if saved.get("method") != task["method"]:
        difference = f"the command {saved.get('method')}"
    elif saved.get("inputs_hash") != task["inputs_hash"]:
        difference = "another problem, or this one before it was changed"
    elif (before := saved.get("settings", {})) != (now := task["settings"]):
        name = next(
            name
            for name in [*now, *before]
            if name not in before or before[name] != now.get(name, ...)
        )
        is_short = not isinstance(now.get(name), list | dict)
        difference = (
            f"a run with {name} {before.get(name)}, not {now.get(name)}"
            if is_short
            else f"other {name}"
        )
    else:
        return
    raise InputError(
        f"this checkpoint belongs to {difference}. Run what made it, or name another file."
    )
