"""Writes files so that none is ever left half written, and no input is overwritten."""

import os
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from jaxpipe.reading.faults import Fault, InputError


def check_folder(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Refuse a folder that cannot take these files. Cheap, so a command can ask before its work."""
    for source in inputs:
        for name in names:
            if (
                os.path.exists(folder / name)
                and os.path.exists(source)
                and source.samefile(folder / name)
            ):
                raise InputError(
                    Fault(
                        "this is an input, and would be overwritten. Choose another folder.", source
                    )
                )
    existing = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if os.path.exists(path)
    )
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(
            Fault("this is not a folder that can be written to. Choose another.", existing)
        )


def write_files(folder: Path, contents: Mapping[str, bytes]) -> list[Path]:
    """All the files are complete on the disk before any takes its name."""
    drafts = {folder / name: folder / f".{name}.{uuid.uuid4().hex}.tmp" for name in contents}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for draft, content in zip(drafts.values(), contents.values(), strict=True):
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(
            Fault(f"cannot write here ({error.strerror}). Choose another folder.", folder)
        ) from None
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()
    return list(drafts)
