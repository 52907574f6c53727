"""Arrays of the solver whose rows a design chooses, tabulated on the host.

A row may depend on two variables, as a control's volume does on its level and on its tank's size.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np


class Row(NamedTuple):
    """What one row may be."""

    variants: Sequence[Any]  # for each option of the first variable, and within it of the second
    columns: tuple[int, int] = (0, 0)  # of those variables
    second_count: int = 1  # of the second's options

    @classmethod
    def fixed(cls, value: Any) -> "Row":
        return cls([value])

    @classmethod
    def by_option(cls, values: Sequence[Any], column: int) -> "Row":
        return cls(values, columns=(column, 0))

    def with_each(self, other: "Row") -> "Row":
        """The row of pairs of variants, from two rows that each depend on at most one variable."""
        pairs = list(product(self.variants, other.variants))
        return Row(pairs, (self.columns[0], other.columns[0]), second_count=len(other.variants))


class Variants(NamedTuple):
    """The variants of all the rows, end to end."""

    values: Any  # a tree of arrays (..., variants, 1)
    first: Any  # (rows, 1) where each row's variants begin
    columns: Any  # (2, rows)
    counts: Any  # (2, rows, 1) of the options of those variables

    @classmethod
    def of(cls, rows: Sequence[Row], build: Callable[[list[Any]], Any]) -> "Variants":
        """Tabulate rows. `build` makes arrays with a row for each item of a list."""
        lengths = np.array([len(row.variants) for row in rows], np.int32)
        second_counts = np.array([row.second_count for row in rows], np.int32)
        return cls(
            values=build([variant for row in rows for variant in row.variants]),
            first=(np.cumsum(lengths, dtype=np.int32) - lengths)[:, None],
            columns=np.array([row.columns for row in rows], np.int32).reshape(-1, 2).T,
            counts=np.stack([lengths // second_counts, second_counts])[..., None],
        )

    def chosen(self, options: Any) -> Any:
        """The arrays (..., rows, designs) for option numbers (variables, designs).

        It works on NumPy's arrays and on JAX's. An option number out of range reads the nearest.
        """
        first, second = options[self.columns].astype(np.int32).clip(0, self.counts - 1)
        place = self.first + first * self.counts[1] + second
        return jax.tree.map(lambda values: values[..., 0][..., place], self.values)
