"""From a tile's option numbers to the values of its pipes, inside a traced program."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.evaluation.prepared.pipe_tables import PipeValues, Split
from jaxpipe.hydraulics.sparse.tables import fold_rows, map_rows, take

_LARGEST_INT8 = np.iinfo(np.int8).max
_MOST_SELECTED = 32  # options; among more, a gather is quicker than a tree of selects


class Tile(NamedTuple):
    """The pipes of the designs that are solved together."""

    pipes: Split[PipeValues]  # (pipes, designs)
    options: Array | None  # (variables, designs); None where the diameters are continuous
    chosen: dict[str, Array]  # (rows, designs) of the model's extras; empty if there are no options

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


def option_dtype(model: Model) -> Any:
    """The narrowest type of integer for the model's option numbers."""
    return np.int8 if model.most_options < _LARGEST_INT8 else np.int16


def look_up(model: Model, table: Array, options: Array, column: Array) -> Array:
    """Each row's entry (rows, designs) in a table (rows, options), for each design.

    `options` is (variables, designs), and `column` (rows,) says which variable decides each row.
    An option number out of range reads as the last; `design_cost` is what notices it.
    """

    def of_row(row: Array) -> Array:
        option = take(options, take(column, row))
        return table_entries(table, row, option, last=model.most_options - 1)

    return map_rows(model.system.backend, of_row, len(table))


def discrete_tile(model: Model, options: Array) -> Tile:
    """The pipes of designs given as option numbers (variables, designs)."""
    if not len(options):
        # Undecided pipes read variable 0, so there must be one.
        options = jnp.zeros((1, options.shape[1]), options.dtype)

    def chosen(tables: PipeValues, column: Array) -> PipeValues:
        return jax.tree.map(lambda table: look_up(model, table, options, column), tables)

    pipes = Split(
        looped=chosen(model.pipes.looped, model.column.looped),
        branched=chosen(model.pipes.branched, model.column.branched),
    )
    of_extras = {
        name: look_up(model, table, options, column)
        for name, (table, column) in model.extras.by_option.items()
    }
    return Tile(pipes, options, chosen=of_extras)


def design_cost(model: Model, options: Array) -> Array:
    """The capital cost (designs,) of options (variables, designs); infinite if out of range."""

    def of_variable(variable: Array) -> Array:
        option = take(options, variable)
        return table_entries(model.costs, variable, option, last=model.most_options)

    cost = fold_rows(model.system.backend, "sum", of_variable, len(options))
    if model.equipment and model.equipment.absences:
        cost -= model.equipment.absences.saving(options)
    return cost
