"""Finds the file that a name means: a user's own, one that ships with jaxpipe, or one of epyt's."""

import importlib.util
import os
from pathlib import Path
from typing import Literal

from jaxpipe.reading.faults import Fault, InputError, unknown

FileKind = Literal["problem", "sweep"]

_PACKAGE = Path(__file__).parents[1]
# A wheel holds configs/ inside the package, and a checkout beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
EPYT_PREFIX = "epyt:"  # before the name of a network that comes with the epyt package


def bundled_names(kind: FileKind) -> list[str]:
    """The names of the problems, or of the sweeps, that ship with jaxpipe."""
    return sorted(path.stem for path in _bundled_folder(kind).glob("*.toml"))


def locate(kind: FileKind, source: str | os.PathLike[str]) -> Path:
    """Find the file that a user means by `source`.

    That is the file itself if there is one, then the bundled file of that name, and then the
    problem.toml or sweep.toml in that folder.
    """
    path = Path(source)
    if os.path.isfile(path):
        return path

    name = str(source).lower()
    if name in bundled_names(kind):
        return _bundled_folder(kind) / f"{name}.toml"

    in_folder = path / f"{kind}.toml"
    if os.path.isfile(in_folder):
        return in_folder

    is_bare_name = not path.suffix and len(path.parts) == 1
    if is_bare_name and not os.path.exists(path):
        cause = unknown(f"bundled {kind}", str(source), bundled_names(kind))
        raise InputError(f"no such file, and {cause}")
    return path  # reading it will say what is wrong


def beside(file: Path, name: str) -> Path:
    """The path that `file` means by `name`: one relative to its own folder, or one in epyt."""
    if name.startswith(EPYT_PREFIX):
        return _epyt_networks() / name.removeprefix(EPYT_PREFIX)
    return file.parent / name.replace("\\", "/")


def _bundled_folder(kind: FileKind) -> Path:
    return CONFIGS / f"{kind}s"


def _epyt_networks() -> Path:
    """The folder of the networks that come with the epyt package."""
    # Found without importing it: epyt loads Matplotlib and pandas.
    spec = importlib.util.find_spec("epyt")
    if spec is None or spec.origin is None:
        message = (
            "this problem's network comes with the epyt package."
            ' Install it with: pip install epyt, or pip install ".[benchmarks]" in a checkout.'
        )
        raise InputError(Fault(message, key=("network",)))
    return Path(spec.origin).parent / "networks"
