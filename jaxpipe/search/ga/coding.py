"""Binary strings to option numbers, as in the paper's Table 1."""

from collections.abc import Sequence
from functools import reduce
from itertools import groupby

import jax.numpy as jnp
import numpy as np
from jax import Array

_MOST_RUNS = 8


def substring_widths(option_counts: Sequence[int]) -> list[int]:
    return [max(1, (count - 1).bit_length()) for count in option_counts]


def decode(strings: Array, option_counts: Sequence[int]) -> Array:
    """Option numbers (..., variables) of strings (..., bits), most significant bit first.

    Where the options are not a power of two, code c of b bits means option floor(c * options / 2^b):
    the order by cost is kept, and the options that get two codes are spread evenly.
    """
    widths = substring_widths(option_counts)
    runs = [(width, len(list(same))) for width, same in groupby(widths)]
    if len(runs) > _MOST_RUNS:
        # A gather is slower than a reshape, but compiles once however the widths alternate.
        places = np.cumsum(widths)[:, None] - np.arange(max(widths), 0, -1)
        inside = np.arange(max(widths), 0, -1) <= np.array(widths)[:, None]
        blocks = [strings[..., np.where(inside, places, 0)] & inside]
    else:
        parts = jnp.split(
            strings, np.cumsum([width * count for width, count in runs])[:-1], axis=-1
        )
        blocks = [
            part.reshape(*part.shape[:-1], count, width)
            for part, (width, count) in zip(parts, runs, strict=True)
        ]
    codes = [
        reduce(
            lambda code, bit: 2 * code + bit,
            (block[..., k].astype(jnp.int32) for k in range(block.shape[-1])),
        )
        for block in blocks
    ]
    return jnp.concatenate(codes, axis=-1) * np.array(option_counts, np.int32) >> np.array(
        widths, np.int32
    )
