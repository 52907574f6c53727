"""Linear programs, put together block by block and solved by SciPy's HiGHS."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array

# HiGHS sometimes ends with no answer, and then another of its methods may have one.
_ATTEMPTS = (("highs-ds", False), ("highs-ds", True), ("highs-ipm", True))  # (method, presolve)
_OPTIMAL = 0
_OUT_OF_TIME = 1
_LEAST_SECONDS = 0.5


class Solution(NamedTuple):
    """The optimum of a linear program."""

    objective: float
    values: np.ndarray  # (columns,)
    prices: np.ndarray  # (rows,) the rise of the objective with each row's right side


class LinearProgram:
    """The least cost of bounded columns, under rows that are equations."""

    def __init__(self) -> None:
        self.column_count = 0
        self._row_count = 0
        self._columns: list[np.ndarray] = []  # each is (cost, lower bound, upper bound)
        self._right_sides: list[np.ndarray] = []
        self._entries: list[list[np.ndarray]] = []  # each is (row, column, value)

    def columns(
        self, cost: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = np.inf
    ) -> np.ndarray:
        """Add columns, and return their numbers in the shape that the arguments broadcast to."""
        block = np.array(np.broadcast_arrays(cost, low, high), float)
        numbers = self.column_count + np.arange(block[0].size).reshape(block[0].shape)
        self._columns.append(block.reshape(3, -1))
        self.column_count += numbers.size
        return numbers

    def rows(self, right_side: np.ndarray) -> np.ndarray:
        """Add rows, and return their numbers in the shape of their right sides."""
        numbers = self._row_count + np.arange(right_side.size).reshape(right_side.shape)
        self._right_sides.append(right_side.ravel())
        self._row_count += numbers.size
        return numbers

    def add(self, rows: np.ndarray, columns: np.ndarray, values: ArrayLike) -> None:
        """Add entries to the matrix. The three broadcast together."""
        self._entries.append([part.ravel() for part in np.broadcast_arrays(rows, columns, values)])

    def soften(self, rows: np.ndarray, *, price: float) -> None:
        """Let these rows be missed either way, at a price for each unit."""
        for side in (1, -1):
            self.add(rows, self.columns(np.full(rows.shape, price)), side)

    def solve(self, *, seconds: float = np.inf) -> Solution | None:
        """The optimum, or None if HiGHS finds none in about so many seconds."""
        # Importing this is slow and adds a filter of warnings, and most commands never need it.
        from scipy.optimize import linprog

        cost, low, high = np.concatenate(self._columns, axis=1)
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = coo_array((values, (rows, columns)), shape=(self._row_count, self.column_count))
        for method, presolve in _ATTEMPTS:
            found = linprog(
                cost,
                A_eq=matrix,
                b_eq=np.concatenate(self._right_sides),
                bounds=np.column_stack([low, high]),
                method=method,
                options={"presolve": presolve, "time_limit": max(seconds, _LEAST_SECONDS)},
            )
            if found.status == _OPTIMAL:
                return Solution(found.fun, values=found.x, prices=found.eqlin.marginals)
            if found.status == _OUT_OF_TIME:
                break
        return None
