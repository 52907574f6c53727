"""Each decision's options in the order of their capacity. A place in that order is a rung."""

import numpy as np

from jaxpipe.evaluation.relaxed import Knots, find_knots, option_diameters
from jaxpipe.problem.limits import LIMIT_KINDS
from jaxpipe.problem.problem import Problem


def find_ladders(problem: Problem) -> list[Knots]:
    """Without the options that a cheaper one outdoes, where capacity is all that counts."""

    limited = [
        kind
        for name, kind in LIMIT_KINDS.items()
        if any(np.isfinite(case.limits[name]).any() for case in problem.load_cases)
    ]
    # A dearer and narrower pipe may be what holds a pressure down, and a duplicate what covers a burst.
    capped = any(kind.favours_narrow_pipes for kind in limited)
    actions_matter = any(kind.element == "pipe" for kind in limited) or any(
        case.state.out_of_service for case in problem.load_cases
    )
    ladders = []
    for variable, knots in zip(problem.variables, find_knots(problem), strict=True):
        whole = capped or (
            actions_matter and len({option.action for option in variable.options} - {"omit"}) > 1
        )
        kept = whole | (knots.costs <= np.minimum.accumulate(knots.costs[::-1])[::-1])
        ladders.append(Knots(*(values[kept] for values in knots)))
    return ladders


class Ladders:
    """All of them as arrays (variables, rungs), in which a short ladder repeats its `top` rung."""

    def __init__(self, problem: Problem, whole: bool = False) -> None:
        self._problem, self.knots = problem, find_knots(problem) if whole else find_ladders(problem)
        self.top = np.array([len(ladder.options) - 1 for ladder in self.knots])
        options, diameters, self.costs = (
            np.array([np.pad(row, (0, self.top.max() + 1 - len(row)), "edge") for row in rows])
            for rows in zip(*self.knots, strict=True)
        )
        self.options, self._x, self._columns = (
            options.astype(np.int16),
            np.log(diameters),
            np.arange(len(self.top)),
        )

    def designs(self, rungs: np.ndarray) -> np.ndarray:
        return self.options[self._columns, rungs]

    def cost(self, rungs: np.ndarray) -> np.ndarray:
        return self.costs[self._columns, rungs].sum(-1).round(6)

    def log_diameters(self, rungs: np.ndarray) -> np.ndarray:
        return self._x[self._columns, rungs]

    def places(self, log_diameters: np.ndarray) -> np.ndarray:
        """Fractional rungs (n, variables)."""
        columns = zip(log_diameters.T, self._x, self.top, strict=True)
        return np.column_stack(
            [np.interp(column, x[: top + 1], range(top + 1)) for column, x, top in columns]
        )

    def rungs(self, designs: np.ndarray) -> np.ndarray:
        """Of option numbers (n, variables). An option that is on no rung takes the next one up."""
        x = np.log(
            [
                axis[column]
                for axis, column in zip(option_diameters(self._problem), designs.T, strict=True)
            ]
        )
        return self.clip(np.ceil(self.places(x.T) - 1e-6))

    def clip(self, places: np.ndarray) -> np.ndarray:
        return np.clip(places, 0, self.top).astype(np.int16)

    def levels(self, most: int) -> np.ndarray:
        """Designs whose decisions all stand equally high, from the lowest to the highest."""
        return self.clip(np.linspace(0, 1, min(most, self.top.max() + 1))[:, None] * self.top + 0.5)
