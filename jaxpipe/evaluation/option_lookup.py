"""From a tile's option numbers to the values of its pipes, inside a traced program."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.pipe_tables import PipeValues, Split
from jaxpipe.hydraulics.tables import take

_MOST_SELECTED = 32  # options; among more, a gather is quicker than a tree of selects


class Tile(NamedTuple):
    """The pipes of the designs that are solved together."""

    pipes: Split[PipeValues]  # (pipes, designs)
    options: Array | None  # (variables, designs); None where the diameters are continuous

    @property
    def design_count(self) -> int:
        """How many designs it holds."""
        return self.pipes.looped.speed.shape[1]


def table_entries(table: Array, row: Array, option: Array, last: int) -> Array:
    """`table[row, option]` for each design. An option number out of range reads column `last`.

    Either `row` is () and `option` is (designs,), or they are (rows,) and (rows, designs).
    """
    if not len(table):
        return jnp.zeros(option.shape, table.dtype)
    option = jnp.minimum(_as_unsigned(option), last)
    if row.ndim == 0 and last < _MOST_SELECTED:
        return _select_by_bits(list(take(table, row)[: last + 1]), option)
    place = option.astype(jnp.int32) + table.shape[1] * row[..., None]
    return table.ravel().at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _as_unsigned(option: Array) -> Array:
    """Option numbers as uint32, in which one that is negative, or does not fit, is huge."""
    if option.dtype.itemsize > jnp.dtype(jnp.int32).itemsize:
        fits = option == option.astype(jnp.int32)
        option = jnp.where(fits, option, -1)
    return lax.bitcast_convert_type(option.astype(jnp.int32), jnp.uint32)


def _select_by_bits(values: list[Array], option: Array) -> Array:
    """`values[option]` as a tree of selects, which XLA vectorises where it does not a gather.

    Each bit of the option number, from the lowest, picks one of every pair of the values left.
    """
    last = len(values) - 1
    for bit in range(last.bit_length()):
        is_odd = (option & (1 << bit)) != 0
        if len(values) % 2:
            values = [*values, values[-1]]
        pairs = zip(values[::2], values[1::2], strict=True)
        values = [jnp.where(is_odd, odd, even) for even, odd in pairs]
    (selected,) = values
    return jnp.broadcast_to(selected, option.shape)
