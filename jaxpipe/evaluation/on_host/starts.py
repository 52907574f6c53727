"""A better start for Newton's method: the velocities of the network as its file has it.

Most batches vary around that network, and then take one step fewer. Others take as many as before.
The searches do without it, so that a design in a benchmark's file can never touch their course.
"""

from dataclasses import replace

import jax
import numpy as np

from jaxpipe.evaluation.on_host.blends import balance
from jaxpipe.evaluation.on_host.equations import equations_of
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.evaluation.prepared.preparation import Preparation
from jaxpipe.hydraulics.pipes import start_scale_at
from jaxpipe.problem.decisions.as_built import as_built_designs
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import to_device

_LEAST_VELOCITY = 0.3  # m/s; with less, designs far from the network as built would take longer
_TOLERANCE = 0.01  # m
_MOST_STEPS = 30
_MOST_WORK = 40_000  # pipes times options; more would add a second to the first call
_OPTIONS_PER_SOLVE = 4  # that take the host as long to tabulate as a pipe takes it to solve


def started_as_built(problem: Problem, preparation: Preparation, model: Model) -> Model:
    """One of the preparation's models, with that start if the problem suits it."""
    scale = preparation.cached("as-built start", lambda: _start_scale(problem, preparation))
    if scale is None:
        return model
    scale = np.where(np.isnan(scale), np.asarray(model.system.start_scale), scale)
    return replace(model, system=replace(model.system, start_scale=to_device(scale, model.dtype)))


def _start_scale(problem: Problem, preparation: Preparation) -> np.ndarray | None:
    """The scale (looped pipes, 1), with NaN for a pipe that is not there or is closed."""
    network = problem.network
    slots = preparation.numbering.pipes[: preparation.numbering.looped]
    # Pipes of one size are placeholders. Other load cases, or other hours, have other velocities.
    is_sized = len({network.pipes[slot.link].diameter for slot in slots}) > 1
    if not is_sized or len(problem.load_cases) > 1 or problem.runs_over_time:
        return None
    is_quick = len(network.pipes) * (preparation.options.width + _OPTIONS_PER_SOLVE) <= _MOST_WORK
    equations = equations_of(problem) if is_quick else None
    if equations is None:
        return None

    design = as_built_designs(problem.variables)[0]
    options = equations.options_of(np.append(design, 0))  # there may be no variable
    shares = np.eye(equations.cost.shape[1])[options]
    with np.errstate(all="ignore"):
        solved = balance(
            equations, equations.moments[0], shares, tolerance=_TOLERANCE, most_steps=_MOST_STEPS
        )
    if solved is None:
        return None

    rows = np.arange(len(slots))
    links = preparation.links[rows]
    pipes = jax.tree.map(lambda table: table[rows, options[links]], preparation.pipes)
    flow = np.hypot(solved.flow[links], _LEAST_VELOCITY / pipes.speed)
    scale = start_scale_at(network.headloss, pipes.coefficients, flow)
    is_absent = solved.is_shut[links] | [slot.duplicate for slot in slots]
    return np.where(is_absent, np.nan, scale)[:, None]
