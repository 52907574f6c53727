"""Compiled programs as files, so that a later command need neither trace nor compile them.

JAX's own cache on disk finds a program by its trace, and tracing takes most of a short command.
This one finds it by the package's source and the shapes of the arguments.

A file holds a SHA-256 digest and then the pickled executable. The cache never raises: without it
every run compiles, and is no less right.
"""

import hashlib
import os
import pickle
import platform
import re
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
from jax.experimental import serialize_executable

from jaxpipe.runtime.devices import Devices, current_device

_MOST_CACHED_BYTES = 512 * 2**20
_DIGEST_BYTES = 32  # of SHA-256
_SUFFIX = ".program"
_MEMORY_ADDRESS = r" at 0x\w+"  # in the repr of a function; it changes from run to run


def file_for(folder: Path, function_name: str, key: object) -> Path | None:
    """Where the function belongs when compiled for `key`, or None if it cannot be cached.

    The `repr` of `key` must hold all that the code depends on, apart from the source and machine.
    """
    identity = (function_name, key, current_device().device_kind, _environment())
    description = re.sub(_MEMORY_ADDRESS, "", repr(identity))
    if "<locals>" in description or "<lambda>" in description:
        return None  # a caller's function, which its name does not identify
    return folder / f"{hashlib.sha256(description.encode()).hexdigest()}{_SUFFIX}"


def load(file: Path, devices: Devices) -> Any:
    """The executable in `file`, ready to run on `devices`, or None if it is missing or damaged."""
    with suppress(Exception):  # whatever is wrong with the file, compiling again mends it
        content = file.read_bytes()
        digest = content[:_DIGEST_BYTES]
        pickled = content[_DIGEST_BYTES:]
        if hashlib.sha256(pickled).digest() == digest:
            file.touch()  # so that `_trim` takes it for recent
            code, input_tree, output_tree = pickle.loads(pickled)
            return serialize_executable.deserialize_and_load(
                code, input_tree, output_tree, backend=devices[0].client, execution_devices=devices
            )
    return None


def store(file: Path, executable: Any) -> None:
    """Save an executable if that can be done, and keep the folder within its size.

    `writing.replace_files` does not suit here. It would make a missing folder without its private
    permissions, and wait for the disk, which the digest makes needless.
    """
    # The draft has the suffix too, so that `_trim` in time removes one that a kill left.
    draft = file.with_name(f"{uuid.uuid4().hex}{_SUFFIX}")
    with suppress(Exception):  # a full disk, or a platform that cannot save its code
        pickled = pickle.dumps(serialize_executable.serialize(executable))
        draft.write_bytes(hashlib.sha256(pickled).digest() + pickled)
        draft.replace(file)
        _trim(file.parent)


def _trim(folder: Path) -> None:
    """Keep the programs that were used last, up to `_MOST_CACHED_BYTES`, and delete the others."""
    newest_first = sorted(folder.glob(f"*{_SUFFIX}"), key=lambda file: -file.stat().st_mtime)
    total_bytes = 0
    for file in newest_first:
        total_bytes += file.stat().st_size
        if total_bytes > _MOST_CACHED_BYTES:
            file.unlink()


@cache
def _environment() -> tuple[Any, ...]:
    """Everything but its arguments that a compiled program depends on."""
    package = Path(__file__).parents[1]
    source = b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))
    names = sorted(name for name in os.environ if name.startswith(("XLA_", "JAX_")))
    variables = [(name, os.environ[name]) for name in names]
    versions = jax.__version__, jaxlib.version.__version__, current_device().client.platform_version
    return hashlib.sha256(source).hexdigest(), _processor(), variables, versions


def _processor() -> str:
    """The processor's instruction sets or, where Linux does not list them, the machine's name."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):  # on x86, and on ARM
                return line
    return f"{platform.node()} {platform.machine()}"
