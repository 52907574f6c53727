"""A checkpoint as bytes. The format is described in docs/long-runs.md, and later versions must still read it."""

import hashlib
import json
import math
from typing import Any

import numpy as np

from jaxpipe.reading.faults import InputError

Arrays = dict[str, np.ndarray]

MAGIC = b"jaxpipe checkpoint "
FORMAT = 1

_DIGEST_BYTES = 32
_PLAIN_KINDS = "biuf"


def encode(header: dict[str, Any], arrays: Arrays) -> bytes:
    plain = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    if strange := [name for name, array in plain.items() if array.dtype.kind not in _PLAIN_KINDS]:
        raise TypeError(f"a checkpoint holds only arrays of numbers, and {strange[0]} is not one.")
    index = [
        {"name": name, "dtype": array.dtype.str, "shape": array.shape}
        for name, array in plain.items()
    ]
    parts: list[Any] = [
        b"%s%d\n%s\n" % (MAGIC, FORMAT, json.dumps(header | {"arrays": index}).encode())
    ]
    parts += [array.ravel() for array in plain.values()]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return b"".join([*parts, digest.digest()])


def decode(content: bytes) -> tuple[dict[str, Any], Arrays]:
    if not content.startswith(MAGIC):
        raise InputError("this is not a jaxpipe checkpoint. Name a file that does not exist yet.")
    damaged = InputError("this checkpoint is damaged. Restore a copy, or delete it to start again.")
    body = memoryview(content)[:-_DIGEST_BYTES]
    if hashlib.sha256(body).digest() != content[-_DIGEST_BYTES:]:
        raise damaged
    if not content.startswith(first_line := b"%s%d\n" % (MAGIC, FORMAT)):
        raise InputError("this checkpoint is from a newer jaxpipe. Upgrade, or name another file.")
    try:
        offset = content.index(b"\n", len(first_line)) + 1
        header, arrays = json.loads(content[len(first_line) : offset]), {}
        for entry in header.pop("arrays"):
            flat = np.frombuffer(body, entry["dtype"], math.prod(entry["shape"]), offset)
            arrays[entry["name"]] = flat.reshape(entry["shape"]).astype(
                flat.dtype.newbyteorder("=")
            )
            offset += flat.nbytes
    except (ValueError, TypeError, KeyError, AttributeError):
        raise damaged from None
    return header, arrays
