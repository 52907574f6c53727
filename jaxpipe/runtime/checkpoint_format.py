"""A checkpoint as bytes: a line that names the format, a line of JSON, the arrays, and a digest.

docs/long-runs.md describes the format, which later versions must still read.
"""

import hashlib
import json
import math
from typing import Any

import numpy as np

from jaxpipe.reading.faults import InputError

Arrays = dict[str, np.ndarray]

MAGIC = b"jaxpipe checkpoint "  # how every checkpoint begins, whatever its format
FORMAT = 1

_FIRST_LINE = b"%s%d\n" % (MAGIC, FORMAT)
_DIGEST_BYTES = 32  # of SHA-256
_NUMBER_KINDS = "biuf"  # NumPy's letters for Booleans, integers with and without a sign, and floats
_DAMAGED = "this checkpoint is damaged. Restore a copy, or delete it to start again."


def encode(header: dict[str, Any], arrays: Arrays) -> bytes:
    """The content of a checkpoint that holds these arrays, and a header that JSON can hold."""
    by_rows = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    index = []
    for name, array in by_rows.items():
        if array.dtype.kind not in _NUMBER_KINDS:
            raise TypeError(f"a checkpoint holds only arrays of numbers, and {name} is not one.")
        index.append({"name": name, "dtype": array.dtype.str, "shape": array.shape})
    header_line = json.dumps(header | {"arrays": index}).encode() + b"\n"

    # The digest is taken part by part, so that the arrays are copied only once.
    parts: list[Any] = [_FIRST_LINE, header_line]
    parts += [array.ravel() for array in by_rows.values()]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return b"".join([*parts, digest.digest()])


def decode(content: bytes) -> tuple[dict[str, Any], Arrays]:
    """The header and arrays that `encode` was given. Any other content is an `InputError`."""
    if not content.startswith(MAGIC):
        raise InputError("this is not a jaxpipe checkpoint. Name a file that does not exist yet.")
    body = memoryview(content)[:-_DIGEST_BYTES]
    if hashlib.sha256(body).digest() != content[-_DIGEST_BYTES:]:
        raise InputError(_DAMAGED)
    if not content.startswith(_FIRST_LINE):
        raise InputError("this checkpoint is from a newer jaxpipe. Upgrade, or name another file.")
    try:
        header_start = len(_FIRST_LINE)
        header_end = content.index(b"\n", header_start) + 1
        header = json.loads(content[header_start:header_end])
        arrays = _read_arrays(body, index=header.pop("arrays"), offset=header_end)
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError(_DAMAGED) from None
    return header, arrays


def _read_arrays(body: memoryview, index: list[dict[str, Any]], offset: int) -> Arrays:
    """Copies of the arrays that follow each other from `offset`, in this machine's byte order."""
    arrays = {}
    for entry in index:
        shape = entry["shape"]
        flat = np.frombuffer(body, dtype=entry["dtype"], count=math.prod(shape), offset=offset)
        native_dtype = flat.dtype.newbyteorder("=")
        arrays[entry["name"]] = flat.reshape(shape).astype(native_dtype)
        offset += flat.nbytes
    return arrays
