"""What is worked out once for a problem, and the models that are made from it for a device."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from threading import RLock
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxpipe.evaluation.kernels.margins import CHECKS, Reading, limit_arrays, run_limit_arrays
from jaxpipe.evaluation.prepared import precision, runs
from jaxpipe.evaluation.prepared.equipment_tables import EquipmentOptions, links_needing_gates
from jaxpipe.evaluation.prepared.extras import build_case_extras, build_extras
from jaxpipe.evaluation.prepared.model import (
    FEWEST_LANES,
    MANY_CASES,
    Cases,
    Model,
    Scenarios,
    in_groups,
)
from jaxpipe.evaluation.prepared.pipe_tables import PipeOptions, PipeValues, Split
from jaxpipe.hydraulics.builders.loads import build_loads, demand_loads
from jaxpipe.hydraulics.builders.modes import ModeTable
from jaxpipe.hydraulics.builders.system import build_system
from jaxpipe.hydraulics.builders.timeline import build_timeline
from jaxpipe.hydraulics.numbering import number_network
from jaxpipe.hydraulics.period.loads import Timeline
from jaxpipe.hydraulics.pipes import roughness_effect
from jaxpipe.hydraulics.sparse.tables import Backend
from jaxpipe.hydraulics.system import Loads, System
from jaxpipe.problem.decisions.equivalents import find_equivalents
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import current_device, device_memory, to_device

T = TypeVar("T")

MOST_DESIGNS_PER_ROUND = 4096  # designs in a tile that the host makes anew for each round
_MOST_CPU_LANES = 512
_MOST_GPU_LANES = 1 << 16
_CPU_TILE_BYTES = 1 << 22  # so that a tile stays in cache
_TILES_IN_GPU_MEMORY = 16  # leaves room for gathered rows, gradients and the float64 model
_ROWS_PER_LINK = 4  # that a solve keeps, roughly
_ROWS_PER_CHAIN = 6
_ROWS_IN_A_RUN = 8  # times as many; and the fewer lanes, the less a step waits for the slowest
_FEWEST_GPU_DESIGNS = 32  # in a tile
_FEWEST_CPU_GROUPS = 4  # of many cases, so that filling up the last group wastes little
# A run in float64 is often wanted for one design alone, and takes hundreds of solves in turn.
_EXACT_RUN_LANES = {"rows": 8, "levels": 1024}


class Freedom(NamedTuple):
    """What a caller of `solve` may read and change, beyond what a problem's designs need."""

    every_head: bool = False  # even behind pipes that are always closed
    dimensions: bool = False  # of a pipe, without those of its duplicate
    closures: bool = False  # of any pipe
    demands: bool = False  # pressure-driven ones, at any junction


_NO_FREEDOM = Freedom()


class Preparation:
    """What is worked out once for a problem, as NumPy arrays, and the models made from it.

    It holds no reference to the problem, so both can be freed.
    """

    def __init__(self, problem: Problem, freedom: Freedom = _NO_FREEDOM) -> None:
        states = [case.state for case in problem.load_cases]
        network = problem.solved_network
        optional = links_needing_gates(problem)
        self.options = PipeOptions(
            problem,
            optional=optional,
            apart=freedom.dimensions or freedom.closures,
            all_weak=freedom.closures,
        )
        draws = None
        if problem.runs_over_time:
            draws = np.any([case.draws(network) for case in problem.load_cases], axis=0)
        self.numbering = number_network(
            network,
            states,
            self.options.slots,
            draws_over_time=draws,
            optional=optional,
            any_may_draw=freedom.demands,
            every_head=freedom.every_head,
        )
        self.pipes = self.options.tabulate(self.numbering.pipes)
        # For each of the solver's pipes: the network's pipe, and the variable that decides it.
        self.links = np.array([slot.link for slot in self.numbering.pipes], int)
        self.column = self.options.column[self.links]
        self.limits = limit_arrays(problem, self.numbering)
        self.costs = _cost_table(problem, self.options.width)
        self.every_case = Scenarios(case=np.arange(len(problem.load_cases)))
        self.run_limits = run_limit_arrays(problem, self.numbering)
        self.extras = build_extras(problem, self.numbering, self.options)
        if self.extras.round_off is not None and "floor" in self.limits:
            self.limits["floor"] = self.limits["floor"] + self.extras.round_off
        self._case_extras = build_case_extras(problem, self.extras)
        self.equivalents = find_equivalents(problem)
        decides_equipment = problem.decides_equipment and bool(self.numbering.equipment)
        self.modes = None
        self.runs = None
        self.equipment = None
        self.closed_modes = None  # (equipment, 1) where a run's pipes may be closed
        if problem.runs_over_time or decides_equipment:
            self.modes = ModeTable(self.numbering)
            if problem.runs_over_time:
                self.runs = runs.build_run_cases(problem, self.modes)
            if problem.runs_over_time and freedom.closures:
                self.closed_modes = self.modes.closed()
            if decides_equipment:
                self.equipment = EquipmentOptions(problem, self.numbering, self.modes)
        self._case_equipment = self.equipment.by_case() if self.equipment else None
        self._cache: dict[Any, Any] = {}
        self._lock = RLock()

    def cached(self, key: Any, make: Callable[[], T]) -> T:
        """What `make()` gave the first time that this key was asked for, by any thread."""
        with self._lock:
            if key not in self._cache:
                self._cache[key] = make()
        return self._cache[key]

    def model(
        self, exact: bool = False, backend: Backend | None = None, dtype: type | None = None
    ) -> Model:
        """The fast model, or the `exact` float64 one.

        By default the device chooses the backend, and the problem the fast model's type of float.
        """
        device = current_device()
        backend = backend or default_backend()
        if dtype is None:
            dtype = np.float64 if exact or not self.suits_float32 else np.float32
        make = partial(self._make_model, exact, backend, dtype)
        return self.cached((exact, backend, dtype, device), make)

    def hurried(self, model: Model, *, patience: int = 1) -> Model:
        """A model of all the load cases, with its runs hurried as the fast model's are.

        They may take `patience` times as many solves.
        """
        assert model.cases.run and self.runs
        limits = (self.runs.unhurried_solves, self.runs.most_solves)
        grouped = [in_groups(patience * np.asarray(most), model.cases_per_tile) for most in limits]
        unhurried, most = to_device(grouped, np.int32)
        run = model.cases.run._replace(unhurried_solves=unhurried, most_solves=most)
        return replace(model, cases=model.cases._replace(run=run))

    def with_scenarios(
        self, model: Model, scenarios: Scenarios, per_tile: int | None = None
    ) -> Model:
        """The model with these scenarios as its cases, `per_tile` of them in each group.

        As many scenarios again give the same shapes, so nothing compiles anew.
        """
        if per_tile is None:
            per_tile = _cases_per_tile(model.system.backend, model.lanes, len(scenarios.case))
        return with_cases(model, self.cases_of(scenarios, exact=model.system.exact), per_tile)

    def on_rungs(self, model: Model, options: np.ndarray) -> Model:
        """The model that takes rungs for option numbers, for a search that breeds on the host.

        `options` (variables, rungs) holds the option number of each rung.
        """
        costs = np.take_along_axis(self.costs, options, axis=1)
        costs = np.pad(costs, ((0, 0), (0, 1)), constant_values=np.inf)
        return replace(
            model,
            pipes=to_device(self.split(self.pipes_on_rungs(options)), model.dtype),
            costs=to_device(costs, np.float64),
            extras=to_device(self.extras.on_rungs(options), model.dtype),
            designs_per_tile=min(model.designs_per_tile, MOST_DESIGNS_PER_ROUND),
        )

    def pipes_on_rungs(self, options: np.ndarray) -> PipeValues:
        """The pipes' values (pipes, rungs), given the option numbers (variables, rungs)."""
        by_pipe = options[self.column]
        return jax.tree.map(lambda table: np.take_along_axis(table, by_pipe, axis=1), self.pipes)

    def split(self, arrays: T) -> Split[T]:
        """Divide arrays (pipes, ...), in the solver's order, into looped and branched pipes."""
        looped = self.numbering.looped
        return Split(
            looped=jax.tree.map(lambda rows: rows[:looped], arrays),
            branched=jax.tree.map(lambda rows: rows[looped:], arrays),
        )

    def limits_on(self, reading: Reading) -> list[np.ndarray]:
        """The arrays of the checks that the problem makes on a reading."""
        return [array for name, array in self.limits.items() if CHECKS[name].reads == reading]

    @cached_property
    def loads(self) -> Loads:
        """The problem's own load cases, as arrays (rows, cases)."""
        return build_loads(self.numbering, precision.EXACT_TOLERANCE)

    @cached_property
    def suits_float32(self) -> bool:
        """Whether the fast model is float32. If rounding could mislead, it is float64 too."""
        if self.runs:
            return False  # its tanks need float64; but see `_runs_suit_float32`
        return precision.suits_float32(self.numbering, self.pipes, self.loads)

    @cached_property
    def _runs_suit_float32(self) -> bool:
        if not self.runs:
            return False
        most = int(self.runs.most_solves.max())
        return precision.runs_suit_float32(self.numbering, self.pipes, self.loads, most_solves=most)

    @cached_property
    def _fast_tolerance(self) -> float:
        return precision.fast_tolerance(
            self.numbering,
            self.pipes,
            loss_limits=self.limits_on("loss"),
            velocity_limits=self.limits_on("velocity"),
        )

    def _make_model(self, exact: bool, backend: Backend, dtype: type) -> Model:
        system = self._system(backend, dtype)
        widest = precision.linear_dtype(self.numbering, dtype)
        lanes = _lanes_per_tile(system, widest, over_time=self.runs is not None)
        case_count = len(self.every_case.case)
        per_tile = _cases_per_tile(backend, lanes, case_count)
        if self.runs and (exact or np.ptp(self.runs.duration) > 0):
            per_tile = 1  # or the shorter cases would wait for the longest
        if self.runs and exact:
            lanes = _EXACT_RUN_LANES[backend]
        cases = _grouped(self.cases_of(self.every_case, exact=exact), per_tile)
        return Model(
            system=replace(system, exact=exact),
            cases=to_device(cases, dtype),
            pipes=to_device(self.split(self.pipes), dtype),
            column=to_device(self.split(self.column), dtype),
            costs=to_device(self.costs, np.float64),
            extras=to_device(self.extras, dtype),
            case_count=case_count,
            cases_per_tile=per_tile,
            designs_per_tile=lanes // per_tile,
            timeline=self._timeline(backend),
            equipment=to_device(self.equipment.tables, dtype) if self.equipment else None,
            runs_in_float32=not exact and self._runs_suit_float32,
        )

    def _timeline(self, backend: Backend) -> Timeline | None:
        """The tables of the runs over time on the device, if there are any such runs."""

        def make() -> Timeline | None:
            if self.modes is None or self.runs is None:
                return None
            return to_device(build_timeline(self.numbering, self.modes, backend), np.float64)

        return self.cached(("timeline", backend), make)

    def _system(self, backend: Backend, dtype: type) -> System:
        """The solver's tables on the device. Where both models are float64, they share them."""

        def make() -> System:
            linear_dtype = precision.linear_dtype(self.numbering, dtype)
            system = build_system(self.numbering, backend, linear_dtype)
            if self.equipment and system.equipment:
                equipment = replace(system.equipment, kinds=self.equipment.kinds)
                system = replace(system, equipment=equipment)
            linear = to_device(system.linear, linear_dtype)
            return replace(to_device(system, dtype), linear=linear)

        return self.cached((backend, dtype), make)

    def cases_of(self, scenarios: Scenarios, *, exact: bool) -> Cases:
        """The scenarios as NumPy arrays (rows, scenarios), for the fast model or the exact."""
        tolerance = precision.exact_tolerance(self.numbering) if exact else self._fast_tolerance
        closed_by_case: Any = self.numbering.closed_by_case
        every_case = Cases(
            loads=self.loads,
            limits=self.limits,
            closed=closed_by_case if closed_by_case.any() else None,
            roughness=None,
            run=runs.for_exact_model(self.runs) if self.runs and exact else self.runs,
            run_limits=self.run_limits,
            extras=self._case_extras,
            equipment=self._case_equipment,
        )
        cases = jax.tree.map(lambda array: array[:, scenarios.case], every_case)

        if scenarios.demands is not None:
            own = np.stack([state.demands for state in self.numbering.states], axis=1)
            demands = own[:, scenarios.case] * scenarios.demands
            loads = cases.loads._replace(**demand_loads(self.numbering, demands))
            cases = cases._replace(loads=loads)
            if (wells := cases.extras.well_demands) is not None:
                extras = cases.extras._replace(well_demands=wells * scenarios.demands)
                cases = cases._replace(extras=extras)
            if cases.run:
                cases = cases._replace(run=runs.with_sampled_demands(cases.run, scenarios.demands))
        if scenarios.roughness is not None:
            cases = cases._replace(roughness=self._sampled_roughness(scenarios.roughness))
        tolerances = np.full((1, len(scenarios.case)), tolerance)
        return cases._replace(loads=cases.loads._replace(tolerance=tolerances))

    def _sampled_roughness(self, factors: np.ndarray) -> np.ndarray:
        """What the factors of `Scenarios.roughness` do to the laws (solver's pipes, scenarios)."""
        is_duplicate = [int(slot.duplicate) for slot in self.numbering.pipes]
        return roughness_effect(self.numbering.network.headloss, factors[is_duplicate, self.links])


_preparations: WeakKeyDictionary[Problem, dict[Freedom, Preparation]] = WeakKeyDictionary()


def prepare(problem: Problem, freedom: Freedom = _NO_FREEDOM) -> Preparation:
    """The problem's Preparation, which is made on first use and lasts as long as the problem."""
    made = _preparations.setdefault(problem, {})
    if freedom not in made:
        made[freedom] = Preparation(problem, freedom)
    return made[freedom]


def default_backend() -> Backend:
    """The way of running tables that suits the current device."""
    return "rows" if current_device().platform == "cpu" else "levels"


def with_cases(model: Model, cases: Cases, per_tile: int) -> Model:
    """The model under these cases, NumPy arrays (rows, cases), with `per_tile` in each group."""
    return replace(
        model,
        cases=to_device(_grouped(cases, per_tile), model.dtype),
        case_count=cases.loads.rise.shape[1],
        cases_per_tile=per_tile,
        designs_per_tile=model.lanes // per_tile,
    )


def with_most_solves(model: Model, most: np.ndarray) -> Model:
    """The model with no run hurried, and each given up after so many solves (cases,)."""
    assert model.cases.run
    solves = to_device(in_groups(most[None], model.cases_per_tile), np.int32)
    run = model.cases.run._replace(unhurried_solves=solves, most_solves=solves)
    return replace(model, cases=model.cases._replace(run=run))


def _grouped(cases: Cases, per_tile: int) -> Cases:
    return jax.tree.map(lambda array: in_groups(array, per_tile), cases)


def _cost_table(problem: Problem, most_options: int) -> np.ndarray:
    """Each option's cost (variables, most options + 1); infinite past a variable's last option."""
    costs = np.full((len(problem.variables), most_options + 1), np.inf)
    for row, variable in zip(costs, problem.variables, strict=True):
        row[: len(variable.options)] = [option.cost for option in variable.options]
    return costs


def _lanes_per_tile(system: System, dtype: type, *, over_time: bool) -> int:
    """How wide a tile is: a power of two.

    On a CPU it should stay in cache. On a GPU it is as wide as memory allows, to hide launches.
    """
    if system.backend == "rows":
        budget: float = _CPU_TILE_BYTES
        most = _MOST_CPU_LANES
    else:
        budget = device_memory() / _TILES_IN_GPU_MEMORY
        most = _MOST_GPU_LANES

    link_rows = _ROWS_PER_LINK * len(system.tree.node)
    chain_rows = _ROWS_PER_CHAIN * system.linear.chains
    matrix_rows = len(system.linear.transposition)
    rows = link_rows + chain_rows + matrix_rows + system.tree.nodes
    if over_time:
        rows *= _ROWS_IN_A_RUN
    affordable = budget / (rows * np.dtype(dtype).itemsize)
    return min(max(power_of_two_below(affordable), FEWEST_LANES), most)


def _cases_per_tile(backend: Backend, lanes: int, case_count: int) -> int:
    """How many load cases lie side by side in a tile of so many lanes."""
    if backend == "levels":
        # As few groups as leave room for the designs, and of even size.
        groups = math.ceil(case_count / (lanes // _FEWEST_GPU_DESIGNS))
        return math.ceil(case_count / groups)
    if case_count < MANY_CASES:
        return 1
    return min(lanes, power_of_two_below(case_count / _FEWEST_CPU_GROUPS))


def power_of_two_below(number: float) -> int:
    """The largest power of two that does not exceed the number, and at least 1."""
    return 2 ** int(math.log2(max(1, number)))
