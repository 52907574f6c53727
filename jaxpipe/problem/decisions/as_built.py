"""The designs that come nearest to the network as its file has it."""

import math
from collections.abc import Sequence

import numpy as np

from jaxpipe.problem.decisions.variable import Variable

_SAME_DIAMETER = 1e-9  # relative; a change of units must not make a pipe the next size up


def as_built_designs(variables: Sequence[Variable]) -> np.ndarray:
    """One or two designs (n, variables): with the nearest sizes, and with none that is narrower."""
    nearest = [_as_built(variable, may_narrow=True) for variable in variables]
    no_narrower = [_as_built(variable, may_narrow=False) for variable in variables]
    return np.array([nearest] if nearest == no_narrower else [nearest, no_narrower], int)


def _as_built(variable: Variable, *, may_narrow: bool) -> int:
    """The option that leaves the pipes, or else sizes them as they are, or else does least."""
    actions = [option.action for option in variable.options]
    if "leave" in actions:
        return actions.index("leave")

    own = max(pipe.diameter for pipe in variable.pipes)
    growths = {
        number: math.log(option.size.bore / own)
        for number, option in enumerate(variable.options)
        if option.action == "size" and option.size
    }
    if not growths:
        return next((number for number, action in enumerate(actions) if action != "omit"), 0)

    def distance(number: int) -> tuple[bool, float]:
        is_barred = not may_narrow and growths[number] < -_SAME_DIAMETER
        return is_barred, abs(growths[number])

    return min(growths, key=distance)
