"""How hard a design's pipes work, from which a search draws economic diameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.envelope import envelope_of
from jaxpipe.evaluation.period.record import record_of
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.pipes import FLOW_EXPONENT
from jaxpipe.problem.problem import Problem


class Duty(NamedTuple):
    """How hard each decision's pipes work in one design, at their worst. Each is (variables,)."""

    power: np.ndarray  # flow times head loss, summed over its pipes
    velocity_ratio: np.ndarray  # the highest, over its limit; 0 if it has none

    @classmethod
    def of_pipes(cls, problem: Problem, *, power: np.ndarray, velocity_ratio: np.ndarray) -> "Duty":
        """Gather the duty of each of the solver's pipes by its decision."""
        preparation = prepare(problem)
        is_decided = preparation.options.has_choice[preparation.links]
        column = preparation.column[is_decided]
        duty = cls(*np.zeros((2, len(problem.variables))))
        np.add.at(duty.power, column, power[is_decided])
        np.maximum.at(duty.velocity_ratio, column, velocity_ratio[is_decided])
        return duty


def duty_in(problem: Problem, design: Sequence[int], load_cases: Sequence[int]) -> Duty:
    """The duty of a design's pipes in these load cases."""
    preparation = prepare(problem)
    power = np.zeros(len(preparation.links))
    ratio = np.zeros(len(preparation.links))
    for case in load_cases:
        if solves := record_of(problem, design, case, may_hurry=True).notable:
            power = np.maximum(power, (abs(solves.flow) * solves.loss).max(axis=0))
            if "max_velocity" in preparation.limits:
                per_bound = preparation.limits["max_velocity"][:, case]
                ratio = np.maximum(ratio, solves.velocity.max(axis=0) * per_bound)
    return Duty.of_pipes(problem, power=power, velocity_ratio=ratio)


def duty_at_highest_flows(problem: Problem, design: np.ndarray) -> Duty | None:
    """The duty of a design's pipes at their highest flows; None if no load case converges."""
    envelope = envelope_of(problem, design.tolist(), may_hurry=True)
    if envelope is None:
        return None
    preparation = prepare(problem)
    chosen = (np.arange(len(preparation.links)), design[preparation.column])
    flow = envelope.pipe_flow.value
    exponent = FLOW_EXPONENT[problem.network.headloss]
    power = preparation.pipes.coefficients.resistance[chosen] * flow ** (exponent + 1)
    per_bound = preparation.limits.get("max_velocity", np.zeros((len(flow), 1))).max(axis=1)
    ratio = flow * preparation.pipes.speed[chosen] * per_bound
    return Duty.of_pipes(problem, power=power, velocity_ratio=ratio)
