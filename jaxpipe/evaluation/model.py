"""A problem prepared for a device: the solver's tables, the load cases, the limits and the costs."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from threading import RLock
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax import Array

from jaxpipe.evaluation.margins import CHECKS, LimitArrays, Reading, limit_arrays
from jaxpipe.evaluation.pipe_tables import PipeOptions, PipeValues, Split
from jaxpipe.hydraulics.build import build_loads, build_system
from jaxpipe.hydraulics.numbering import number_network
from jaxpipe.hydraulics.pipes import FLOW_EXPONENT, roughness_effect
from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.system import Loads, System
from jaxpipe.hydraulics.tables import Backend
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import current_device, device_memory, to_device

T = TypeVar("T")

# Metres of imbalance in the worst loop. Closed links and walls are too steep for the tightest.
_FAST_TOLERANCE, _EXACT_TOLERANCE, _EXACT_TOLERANCE_WITH_NON_PIPES = 3e-4, 1e-9, 1e-6
_LARGEST_ROUNDING = 1e-3  # m
_CPU_TILE_BYTES = 1 << 22
_TILES_IN_GPU_MEMORY = 16  # leaves room for gathered rows, gradients and the float64 model
_CPU_LANES, _GPU_LANES = (128, 512), (128, 1 << 16)  # XLA does not vectorise a row of 64
MOST_BRED = 4096  # designs in a tile that the host makes anew for each round
MANY_CASES = 16  # from here on, a CPU tile holds several cases of fewer designs


class Cases(NamedTuple):
    """Load cases. In a Model each array is (groups, rows, cases in a tile)."""

    loads: Loads
    limits: LimitArrays
    closed: Array | None  # (pipes, lanes)
    roughness: Array | None  # (pipes, lanes) in a sample


class Scenarios(NamedTuple):
    """Load cases by number, each with its own factors if it is a sample. The last axis is the scenario."""

    case: np.ndarray
    demands: np.ndarray | None = None  # (junctions, scenarios)
    roughness: np.ndarray | None = None  # (2, pipes, scenarios) for the pipe and for its duplicate

    def pick(self, numbers: Any) -> "Scenarios":
        return jax.tree.map(lambda array: array[..., numbers], self)


@pytree
class Model:
    system: System
    cases: Cases
    pipes: Split[PipeValues]  # (pipes, options)
    column: Split[Array]  # (pipes,) the variable that decides each
    costs: Array  # (variables, options + 1) float64; infinite past a variable's last option
    case_count: int = static()
    cases_per_tile: int = static()
    designs_per_tile: int = static()
    groups: Array | None = (
        None  # () solve only so many groups of cases, and take the others to hold
    )

    @property
    def lanes(self) -> int:
        return self.designs_per_tile * self.cases_per_tile

    @property
    def dtype(self) -> type:
        return self.pipes.looped.speed.dtype.type

    def in_groups(self, array: np.ndarray) -> np.ndarray:
        """(rows, cases) as (groups, rows, cases in a tile). Copies of the last case fill the last group."""
        padded = np.pad(
            array,
            ((0, 0), (0, -self.case_count % self.cases_per_tile)),
            "edge" if len(array) else "empty",
        )
        return padded.reshape(
            len(array), padded.shape[1] // self.cases_per_tile, self.cases_per_tile
        ).swapaxes(0, 1)


class Preparation:
    """What is worked out once for a problem. It holds no reference to the problem, so both can be freed."""

    def __init__(self, problem: Problem) -> None:
        self.options = PipeOptions(problem)
        self.numbering = number_network(
            problem.network, [case.state for case in problem.load_cases], self.options.slots
        )
        self.pipes = self.options.tabulate(self.numbering.pipes)
        self.links = np.array([slot.link for slot in self.numbering.pipes], int)
        self.limits = limit_arrays(problem, self.numbering)
        self.costs = np.full((len(problem.variables), self.options.width + 1), np.inf)
        for row, variable in zip(self.costs, problem.variables, strict=True):
            row[: len(variable.options)] = [option.cost for option in variable.options]
        self.every_case = Scenarios(np.arange(len(problem.load_cases)))
        self._cache: dict[Any, Any] = {}
        self._lock = RLock()

    def cached(self, key: Any, make: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._cache:
                self._cache[key] = make()
        return self._cache[key]

    def model(self, exact: bool = False, backend: Backend | None = None) -> Model:
        """The fast model, or the float64 one. The device chooses the schedule."""
        device = current_device()
        chosen: Backend = backend or ("rows" if device.platform == "cpu" else "levels")
        return self.cached((exact, chosen, device), lambda: self._model(exact, chosen))

    def _model(self, exact: bool, backend: Backend) -> Model:
        numbering, dtype = (
            self.numbering,
            np.float64 if exact or not self.suits_float32 else np.float32,
        )
        system = self.cached(
            (backend, dtype), lambda: to_device(build_system(numbering, backend, dtype), dtype)
        )
        without_cases = Model(
            replace(system, exact=exact),
            None,  # type: ignore[arg-type]
            to_device(self.split(self.pipes), dtype),
            to_device(self.split(self.options.column[self.links]), dtype),
            to_device(self.costs, np.float64),
            case_count=0,
            cases_per_tile=1,
            designs_per_tile=_lanes(system, backend, dtype),
        )
        return self.under(without_cases, self.every_case)

    def under(self, model: Model, scenarios: Scenarios, per_tile: int | None = None) -> Model:
        """The model with other cases. As many again are the same shapes, so nothing compiles anew."""
        count, lanes = len(scenarios.case), model.lanes
        if per_tile is None and model.system.backend == "levels":
            per_tile = math.ceil(count / math.ceil(count / (lanes // 32)))
        elif per_tile is None:
            per_tile = 1 if count < MANY_CASES else min(lanes, 2 ** int(math.log2(count / 4)))
        model = replace(
            model, case_count=count, cases_per_tile=per_tile, designs_per_tile=lanes // per_tile
        )
        cases = jax.tree.map(model.in_groups, self._cases(scenarios, model))
        return replace(model, cases=to_device(cases, model.dtype))

    def on_rungs(self, model: Model, options: np.ndarray) -> Model:
        """The model in which a variable's option k is `options[variable, k]`, for a search that breeds on the host."""
        costs = np.pad(
            np.take_along_axis(self.costs, options, 1), ((0, 0), (0, 1)), constant_values=np.inf
        )
        return replace(
            model,
            pipes=to_device(self.split(self.pipes_on_rungs(options)), model.dtype),
            costs=to_device(costs, np.float64),
            designs_per_tile=min(model.designs_per_tile, MOST_BRED),
        )

    def pipes_on_rungs(self, options: np.ndarray) -> PipeValues:
        chosen = options[self.options.column[self.links]]
        return jax.tree.map(lambda table: np.take_along_axis(table, chosen, 1), self.pipes)

    def _cases(self, scenarios: Scenarios, model: Model) -> Cases:
        numbering = self.numbering
        tightest = _EXACT_TOLERANCE_WITH_NON_PIPES if numbering.has_non_pipes else _EXACT_TOLERANCE
        tolerance = tightest if model.system.exact else max(tightest, self._fast_tolerance)
        closed: Any = numbering.closed_by_case if numbering.closed_by_case.any() else None
        cases = jax.tree.map(
            lambda array: array[:, scenarios.case], Cases(self.loads, self.limits, closed, None)
        )
        if scenarios.demands is not None:
            states = [numbering.states[case] for case in scenarios.case]
            pairs = zip(states, scenarios.demands.T, strict=True)
            states = [replace(state, demands=state.demands * factors) for state, factors in pairs]
            cases = cases._replace(loads=build_loads(replace(numbering, states=states), tolerance))
        if scenarios.roughness is not None:
            factors = scenarios.roughness[
                [int(slot.duplicate) for slot in numbering.pipes], self.links
            ]
            cases = cases._replace(roughness=roughness_effect(numbering.network.headloss, factors))
        return cases._replace(
            loads=cases.loads._replace(tolerance=np.full((1, len(scenarios.case)), tolerance))
        )

    def split(self, arrays: T) -> Split[T]:
        looped = self.numbering.looped
        return Split(
            jax.tree.map(lambda rows: rows[:looped], arrays),
            jax.tree.map(lambda rows: rows[looped:], arrays),
        )

    @cached_property
    def loads(self) -> Loads:
        return build_loads(self.numbering, _EXACT_TOLERANCE)

    def limits_on(self, reading: Reading) -> list[np.ndarray]:
        """The arrays of the checks that the problem makes on a reading."""
        return [array for name, array in self.limits.items() if CHECKS[name].reads == reading]

    @cached_property
    def _fast_tolerance(self) -> float:
        """A limit on a pipe needs its flow, which an imbalance as large as its loss would leave open."""
        formula = self.numbering.network.headloss
        looped = slice(self.numbering.looped)
        tolerance = _FAST_TOLERANCE
        for per_loss in self.limits_on("loss"):
            tolerance = min(tolerance, 5e-4 / np.max(per_loss[looped], initial=1e-9))
        for per_velocity in self.limits_on("velocity"):
            per_flow = self.pipes.speed * np.max(per_velocity, axis=1, keepdims=True)
            per_loss = per_flow ** FLOW_EXPONENT[formula] / self.pipes.coefficients.resistance
            tolerance = min(
                tolerance,
                1e-3 / np.max(per_loss[looped] * (100 if formula == "D-W" else 1), initial=1e-9),
            )
        return float(tolerance)

    @cached_property
    def suits_float32(self) -> bool:
        """False where rounding could move a head by a millimetre; the fast model is then float64 too."""
        numbering = self.numbering
        resistance = self.pipes.coefficients.resistance
        if (
            numbering.has_non_pipes
            or not numbering.topology.weak_links_are_private
            or resistance.max(initial=0) > 1e30
        ):
            return False
        # A large starting flow leaves its rounding error in a pipe that a design may make narrow.
        rounding = np.finfo(np.float32).eps / 2 * abs(np.asarray(self.loads.looped_flow)).max(1)
        lowest = min(junction.elevation for junction in numbering.network.junctions)
        head = min(max(numbering.datum - lowest, 10.0), 100.0)
        demands = abs(np.stack([state.demands for state in numbering.states]))
        slope = (
            2
            * head
            / np.maximum(
                np.sqrt(head / resistance[: numbering.looped].max(1)),
                demands[demands > 0].min(initial=1),
            )
        )
        return bool((rounding * slope).max(initial=0) < _LARGEST_ROUNDING)


_preparations: WeakKeyDictionary[Problem, Preparation] = WeakKeyDictionary()


def prepare(problem: Problem) -> Preparation:
    if problem not in _preparations:
        _preparations[problem] = Preparation(problem)
    return _preparations[problem]


def _lanes(system: System, backend: Backend, dtype: type) -> int:
    """On a CPU a tile should stay in cache. On a GPU it should be as wide as memory allows, to hide launches."""
    rows = (
        4 * len(system.tree.node)
        + 6 * system.linear.chains
        + len(system.linear.transposition)
        + system.tree.nodes
    )
    budget = _CPU_TILE_BYTES if backend == "rows" else device_memory() / _TILES_IN_GPU_MEMORY
    fewest, most = _CPU_LANES if backend == "rows" else _GPU_LANES
    return int(
        np.clip(
            2 ** int(math.log2(max(1, budget / (rows * np.dtype(dtype).itemsize)))), fewest, most
        )
    )
