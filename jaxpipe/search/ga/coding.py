"""From binary strings to option numbers, as in the paper's Table 1.

A string has one substring for each variable. The number that a substring spells, with its most
significant bit first, is its code.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_MOST_STRETCHES = 8  # that are reshaped one by one, since each adds to the compilation


class _Stretch(NamedTuple):
    """Consecutive substrings of the same width."""

    substrings: int
    width: int  # bits


def substring_widths(option_counts: Sequence[int]) -> list[int]:
    """The number of bits in each variable's substring: enough for its options, and at least 1."""
    return [max(1, (count - 1).bit_length()) for count in option_counts]


def string_length(option_counts: Sequence[int]) -> int:
    """The number of bits in a whole string."""
    return sum(substring_widths(option_counts))


def decode(strings: Array, option_counts: Sequence[int]) -> Array:
    """The option numbers (..., variables) that boolean strings (..., bits) stand for.

    Where the options are not a power of two, code c of b bits means the option
    floor(c * options / 2^b). That keeps the order by cost, and spreads evenly the options that get
    two codes.
    """
    widths = substring_widths(option_counts)
    stretches = [_Stretch(len(list(same)), width) for width, same in groupby(widths)]
    if len(stretches) <= _MOST_STRETCHES:
        blocks = _reshape_substrings(strings, stretches)
    else:
        # A gather is slower than a reshape, but compiles once however the widths alternate.
        blocks = [_gather_substrings(strings, widths)]
    codes = jnp.concatenate([_read_codes(block) for block in blocks], axis=-1)
    return (codes * np.array(option_counts, np.int32)) >> np.array(widths, np.int32)


def _reshape_substrings(strings: Array, stretches: list[_Stretch]) -> list[Array]:
    """Cut the strings into a block (..., substrings, width) for each stretch."""
    ends = np.cumsum([stretch.substrings * stretch.width for stretch in stretches])
    parts = jnp.split(strings, ends[:-1], axis=-1)
    return [
        part.reshape(*part.shape[:-1], stretch.substrings, stretch.width)
        for part, stretch in zip(parts, stretches, strict=True)
    ]


def _gather_substrings(strings: Array, widths: list[int]) -> Array:
    """All the substrings as one block (..., variables, widest), padded with leading zeros."""
    before_end = np.arange(max(widths), 0, -1)  # how far each column is from its substring's end
    places = np.cumsum(widths)[:, None] - before_end
    is_inside = before_end <= np.array(widths)[:, None]
    return strings[..., np.where(is_inside, places, 0)] & is_inside


def _read_codes(block: Array) -> Array:
    """The numbers (..., substrings) that a block (..., substrings, width) spells."""
    code = block[..., 0].astype(jnp.int32)
    for place in range(1, block.shape[-1]):
        bit = block[..., place].astype(jnp.int32)
        code = 2 * code + bit
    return code
