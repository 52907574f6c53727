"""A problem prepared for a device: the solver's tables, the load cases, the limits and the costs.

`preparation.py` makes it, and the kernels take it. They solve a tile of designs under one group of
cases at a time, with a lane for each design in each case.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpipe.evaluation.kernels.margins import LimitArrays
from jaxpipe.evaluation.prepared.equipment_tables import CaseEquipment, EquipmentTables
from jaxpipe.evaluation.prepared.extras import CaseExtras, Extras
from jaxpipe.evaluation.prepared.pipe_tables import PipeValues, Split
from jaxpipe.hydraulics.period.loads import RunCase, Timeline
from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.system import Loads, System

MANY_CASES = 16  # from here on, a CPU tile holds several cases of fewer designs
FEWEST_LANES = 128  # in a tile; LLVM unrolls a shorter row, and then does not vectorise it


class InflowLimit(NamedTuple):
    """Stands in for a run's limits on levels, at an instant that is held. Each has a row a tank."""

    least: Any  # m3/s
    metres_per_flow: Any  # how far a level moves over the run, if its inflow changes throughout

    def margin(self, inflow: Array) -> Array:
        return self.metres_per_flow * (inflow - self.least)


class Cases(NamedTuple):
    """Load cases as the solver takes them.

    Each array is (groups, rows, cases in a tile) in a Model, and (rows, lanes) in a solve.
    """

    loads: Loads
    limits: LimitArrays
    closed: Array | None  # a row for each pipe; None if no case closes one
    roughness: Array | None  # a row for each pipe, of a sample's factors on its head-loss law
    run: RunCase | None  # None if all the cases are instants
    run_limits: LimitArrays
    extras: CaseExtras
    inflow_limit: InflowLimit | None = None
    equipment: CaseEquipment | None = None  # where pumps, tanks or valves are decided


class Scenarios(NamedTuple):
    """Load cases by number, each with factors of its own if it is a sample."""

    case: np.ndarray  # (scenarios,)
    demands: np.ndarray | None = None  # (junctions, scenarios)
    roughness: np.ndarray | None = None  # (2, pipes, scenarios) for the pipe and for its duplicate

    def pick(self, numbers: Any) -> "Scenarios":
        """The scenarios with these numbers, in this order."""
        return jax.tree.map(lambda array: array[..., numbers], self)


@pytree
class Model:
    """Everything on the device that it takes to score a design."""

    system: System
    cases: Cases
    pipes: Split[PipeValues]  # (pipes, options)
    column: Split[Array]  # (pipes,) the variable that decides each
    costs: Array  # (variables, options + 1) float64; infinite past a variable's last option
    extras: Extras
    case_count: int = static()
    cases_per_tile: int = static()
    designs_per_tile: int = static()
    runs_in_float32: bool = static()  # a run's pipes and junctions, where it is only scored
    # () If given, only so many groups of cases are solved, and the rest count as holding.
    groups_solved: Array | None = None
    timeline: Timeline | None = None  # if the problem has a run over time
    equipment: EquipmentTables | None = None  # if it decides pumps, tanks or valves

    @property
    def lanes(self) -> int:
        """How many lanes a tile has."""
        return self.designs_per_tile * self.cases_per_tile

    @property
    def dtype(self) -> type:
        """The type of float in which it is solved."""
        return self.pipes.looped.speed.dtype.type

    @property
    def most_options(self) -> int:
        """How many options the variable with the most has."""
        return self.costs.shape[1] - 1


def in_groups(array: np.ndarray, cases_per_tile: int) -> np.ndarray:
    """Cut (rows, cases) into (groups, rows, cases in a tile), filling up with the last case."""
    rows, cases = array.shape
    groups = math.ceil(cases / cases_per_tile)
    padding = groups * cases_per_tile - cases
    padded = np.pad(array, ((0, 0), (0, padding)), mode="edge")
    return padded.reshape(rows, groups, cases_per_tile).swapaxes(0, 1)
