"""Writes files so that none is ever left half written, and no input is overwritten.

A file is first written as a draft, under a hidden name in its own folder, and is then renamed.
"""

import glob
import os
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from jaxpipe.reading.faults import Fault, InputError

_NAME_CHARACTERS = 50  # of a file's name go into its draft's, which must not become too long
_TAG_DIGITS = 8  # hexadecimal


class StaleFiles(InputError):
    """What a user is told of files that were `NotReplaced`."""


class NotReplaced(OSError):
    """Some files could not be replaced, as when a spreadsheet holds one open. The others were."""

    def __init__(self, causes: dict[Path, OSError]) -> None:
        first = next(iter(causes.values()))
        super().__init__(first.errno, first.strerror)
        self.causes = causes


def check_folder(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Refuse a folder that cannot be written to, or where one of `names` is one of the `inputs`.

    It is cheap, so a command can ask before it starts its work.
    """
    outputs = [folder / name for name in names]
    for source in inputs:
        if any(_is_same_file(source, output) for output in outputs):
            message = "this is an input, and would be overwritten. Choose another folder."
            raise InputError(Fault(message, source))

    absolute = folder.absolute()
    nearest_existing = next(path for path in (absolute, *absolute.parents) if os.path.exists(path))
    if not is_writable_folder(nearest_existing):
        message = "this is not a folder that can be written to. Choose another."
        raise InputError(Fault(message, nearest_existing))


def is_input(path: Path, inputs: Iterable[Path]) -> bool:
    """Whether writing `path` would replace one of the `inputs`."""
    return any(_is_same_file(source, path) for source in inputs)


def is_writable_folder(path: Path) -> bool:
    """Whether `path` is a folder in which this process may make files."""
    return path.is_dir() and os.access(path, os.W_OK | os.X_OK)


def write_files(folder: Path, contents: Mapping[str, bytes]) -> list[Path]:
    """Write a user's outputs with `replace_files`, and report a failure as an `InputError`."""
    try:
        return replace_files(folder, contents)
    except NotReplaced as error:
        raise StaleFiles(
            *(Fault(_stale(cause), path) for path, cause in error.causes.items())
        ) from None
    except OSError as error:
        message = f"cannot write here ({error.strerror}). Choose another folder."
        raise InputError(Fault(message, folder)) from None


def _stale(cause: OSError) -> str:
    return (
        f"cannot be replaced ({cause.strerror}), so it is stale: it is not part of this result,"
        " though the other files are. Close or remove it, or choose another folder."
    )


def replace_files(folder: Path, contents: Mapping[str, bytes]) -> list[Path]:
    """Write files, given by name, into a folder that need not exist yet, and return their paths.

    All are complete on the disk before any takes its name. So a full disk, which raises `OSError`,
    leaves the earlier files as they were.
    """
    drafts = {name: _new_draft(folder / name) for name in contents}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, draft in drafts.items():
            with draft.open("xb") as file:
                file.write(contents[name])
                file.flush()
                os.fsync(file.fileno())
        causes = {}
        for name, draft in drafts.items():
            try:
                draft.replace(folder / name)
            except OSError as error:
                causes[folder / name] = error
        if causes:
            raise NotReplaced(causes)
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()
    return [folder / name for name in contents]


def remove_drafts(path: Path) -> None:
    """Delete the drafts of `path` that a killed process left. Nobody else may be writing it."""
    for draft in path.parent.glob(f"{glob.escape(_draft_prefix(path))}.*.tmp"):
        draft.unlink(missing_ok=True)


def _new_draft(path: Path) -> Path:
    """A name beside `path` that no other writer will choose."""
    random_tag = uuid.uuid4().hex[:_TAG_DIGITS]
    return path.with_name(f"{_draft_prefix(path)}.{random_tag}.tmp")


def _draft_prefix(path: Path) -> str:
    """How the names of a file's drafts begin. A hash tells apart long names that begin alike."""
    name_hash = uuid.uuid5(uuid.NAMESPACE_OID, ascii(path.name)).hex[:_TAG_DIGITS]
    return f".{path.name[:_NAME_CHARACTERS]}.{name_hash}"


def _is_same_file(first: Path, second: Path) -> bool:
    return os.path.exists(first) and os.path.exists(second) and first.samefile(second)
