"""The problems and sweeps that ship with the package."""

import importlib.util
import os
from pathlib import Path

from jaxpipe.reading.faults import Fault, InputError, unknown

_PACKAGE = Path(__file__).parents[1]
# A wheel holds configs/ inside the package, and a checkout beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
EPYT_PREFIX = "epyt:"


def bundled_names(kind: str) -> list[str]:
    """`kind` is "problem" or "sweep"."""
    return sorted(path.stem for path in (CONFIGS / f"{kind}s").glob("*.toml"))


def locate(kind: str, source: str | os.PathLike[str]) -> Path:
    """The file itself if there is one, then the bundled file of that name, then a folder's own."""
    path = Path(source)
    if os.path.isfile(path):
        return path
    if str(source).lower() in bundled_names(kind):
        return CONFIGS / f"{kind}s" / f"{str(source).lower()}.toml"
    if os.path.isfile(path / f"{kind}.toml"):
        return path / f"{kind}.toml"
    if not path.suffix and len(path.parts) == 1 and not os.path.exists(path):
        raise InputError(
            f"no such file, and {unknown(f'bundled {kind}', str(source), bundled_names(kind))}"
        )
    return path


def beside(file: Path, name: str) -> Path:
    """The file that `file` refers to by `name`."""
    if not name.startswith(EPYT_PREFIX):
        return file.parent / name.replace("\\", "/")
    # Found without importing it: epyt loads Matplotlib and pandas.
    spec = importlib.util.find_spec("epyt")
    if spec is None or spec.origin is None:
        remedy = 'Install it with: pip install epyt, or pip install ".[benchmarks]" in a checkout.'
        raise InputError(
            Fault(f"this problem's network comes with the epyt package. {remedy}", key=("network",))
        )
    return Path(spec.origin).parent / "networks" / name.removeprefix(EPYT_PREFIX)
