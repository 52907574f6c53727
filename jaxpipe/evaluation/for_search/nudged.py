"""Whether designs still hold when their pipes are nudged by about as much as EPANET differs.

A control that fires a second later can change the rest of a long run. Among thousands of designs,
a search would find those that hold only by the luck of such a rounding.
"""

from dataclasses import replace

import numpy as np

from jaxpipe.evaluation.kernels.margins import holds
from jaxpipe.evaluation.period.exact import run_exactly
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import to_device

_NUDGE = 2e-5  # of every pipe's resistance, up and then down


def hold_when_nudged(problem: Problem, designs: np.ndarray) -> np.ndarray:
    """Mark the designs (n,), at most a tile of the exact model, that hold in every run so."""
    preparation = prepare(problem)
    model = preparation.hurried(preparation.model(exact=True))
    laws = preparation.pipes.coefficients
    runs = [number for number, case in enumerate(problem.load_cases) if case.period]
    held = np.ones(len(designs), bool)
    for factor in (1 + _NUDGE, 1 - _NUDGE):
        pipes = preparation.pipes._replace(
            coefficients=laws._replace(resistance=factor * laws.resistance)
        )
        nudged = replace(model, pipes=to_device(preparation.split(pipes), np.float64))
        for case in runs:
            held &= holds(
                run_exactly(nudged, designs, case, keep=lambda solves: None).margins.slack
            )
    return held
