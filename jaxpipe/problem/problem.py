"""A design problem, checked and resolved when it is made."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Literal

import numpy as np

from jaxpipe.network.checks import check_network
from jaxpipe.network.inp_reader import as_network
from jaxpipe.network.model import Network
from jaxpipe.problem.case_checks import check_case, check_limits, check_uncertainty
from jaxpipe.problem.cases import LoadCase, resolve_cases
from jaxpipe.problem.decisions.candidates import (
    for_parallel_pumps,
    links_taken_away,
    parallel_pump_ids,
    with_candidates,
)
from jaxpipe.problem.decisions.equipment import EquipmentVariable, of_kind
from jaxpipe.problem.decisions.pipes import duplicable_pipes
from jaxpipe.problem.decisions.resolve import resolve_decisions
from jaxpipe.problem.decisions.variable import Variable
from jaxpipe.problem.digest import problem_digest
from jaxpipe.problem.energy import check_energy, warn_of_tariff, with_tariff
from jaxpipe.problem.limits import Limits
from jaxpipe.problem.parts import Case, Decision, EnergyCost, Size, Uncertainty
from jaxpipe.problem.periods import longest_duration
from jaxpipe.problem.time_checks import check_needs_no_day, check_time
from jaxpipe.reading.faults import Faults, InputError

Duration = int | Literal["file"] | None  # seconds, or the network's own

_FULL_DELIVERY = Limits(min_delivery=1.0)


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A network, what may be done to it, and the limits that must hold in every load case.

    A design is one option number for each of `variables`. Making a problem raises an InputError
    that lists every fault.
    """

    network: Network
    decisions: Sequence[Decision] = ()
    limits: Limits = field(default_factory=Limits)
    cases: Sequence[Case] = ()  # with none, there is one load case: the network at its start
    _: KW_ONLY
    uncertainty: Uncertainty | None = None
    energy: EnergyCost | None = None  # without it, energy is reported and not counted
    name: str = ""
    currency: str = ""
    files: tuple[Path, ...] = ()  # read to make it; no output may replace one

    # These follow from the fields above.
    variables: tuple[Variable, ...] = field(init=False)
    # As the solver takes it: with the tariff and every parallel pump, and without the controls that
    # decisions replace. The load cases are states of this one.
    solved_network: Network = field(init=False)
    load_cases: tuple[LoadCase, ...] = field(init=False)
    # The pipes that `each_closed` skips, since no design covers their loss.
    uncovered: tuple[str, ...] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "network", as_network(self.network))

        # Each stage relies on the one before it, so its faults are raised before the next begins.
        faults = Faults()
        check_network(self.network, faults)
        faults.raise_any()

        longest_run = longest_duration(self.cases, self.network)
        variables = resolve_decisions(self.network, self.decisions, faults, longest_run=longest_run)
        if self.energy:
            check_energy(self.energy, faults)
        if not longest_run:
            check_needs_no_day(self.decisions, self.energy, faults)
        check_limits(self.network, self.limits, faults, key=("limits",))
        for index, case in enumerate(self.cases):
            check_case(self.network, case, faults, key=("cases", index))
        if self.uncertainty:
            check_uncertainty(self.uncertainty, faults)
        faults.raise_any()

        check_time(
            self.network, faults, decisions=self.decisions, limits=self.limits, cases=self.cases
        )
        faults.raise_any()

        priced = with_tariff(self.network, self.energy)
        if self.energy:
            warn_of_tariff(self.network, priced, faults)
        elif any(decision.operation for decision in self.decisions):
            faults.warn("without [energy], one way to run the pumps costs the same as any other.")
        solved_network = with_candidates(priced, variables)
        parallel = parallel_pump_ids(self.network, variables)
        cases = [
            replace(case, limits=for_parallel_pumps(case.limits, parallel))
            for case in self.cases or [Case()]
        ]
        limits = for_parallel_pumps(self.limits, parallel)
        resolved = resolve_cases(
            solved_network,
            (_FULL_DELIVERY if self.sets_requirements else Limits()) | limits,
            cases=cases,
            duplicable=duplicable_pipes(variables),
        )
        # The class is frozen, so plain assignment would be refused.
        object.__setattr__(self, "variables", variables)
        object.__setattr__(self, "solved_network", solved_network)
        object.__setattr__(self, "load_cases", resolved.load_cases)
        object.__setattr__(self, "uncovered", resolved.uncovered)

    @cached_property
    def option_counts(self) -> tuple[int, ...]:
        """The number of options of each variable."""
        return tuple(len(variable.options) for variable in self.variables)

    @property
    def space(self) -> int:
        """The number of designs."""
        return math.prod(self.option_counts)

    @cached_property
    def sets_requirements(self) -> bool:
        """Whether it has a decision or a limit, and so is more than a network to simulate."""
        limits = [self.limits, *(case.limits for case in self.cases)]
        return bool(self.decisions) or any(stated != Limits() for stated in limits)

    @cached_property
    def decides_equipment(self) -> bool:
        """Whether any decision is on pumps, tanks or valves."""
        return bool(of_kind(self.variables, EquipmentVariable))

    @cached_property
    def parallel_pumps(self) -> dict[str, str]:
        """For each pump that some design duplicates, the ID of the pump beside it."""
        return parallel_pump_ids(self.network, self.variables)

    @cached_property
    def customers(self) -> set[str]:
        """The IDs of the junctions that draw or give water in any case, or else need a source."""
        needs = [case.draws(self.network) | case.state.customers for case in self.load_cases]
        return {one.id for one in compress(self.network.junctions, np.any(needs, axis=0))}

    @cached_property
    def removals(self) -> dict[int, frozenset[str]]:
        """By the column of each variable that may omit pumps or tanks: the links that then go."""
        return {
            column: links_taken_away(
                self.solved_network,
                variable,
                customers=self.customers,
                parallel=self.parallel_pumps,
            )
            for column, variable in of_kind(self.variables, EquipmentVariable).items()
            if any(option.action == "omit" for option in variable.options)
        }

    @cached_property
    def costs_of_removable_pipes(self) -> dict[str, tuple[int, list[float]]]:
        """For each decided pipe that may go with a pump or a tank: its column, and its costs."""
        removable = set().union(*self.removals.values())
        return {
            pipe.id: (column, [variable.cost_of(pipe, option) for option in variable.options])
            for column, variable in enumerate(self.variables)
            for pipe in variable.pipes
            if pipe.id in removable
        }

    @cached_property
    def least_costs(self) -> list[np.ndarray]:
        """For each variable, the least that each option (options,) adds to a design's cost."""
        costs = [np.array([option.cost for option in one.options]) for one in self.variables]
        for column, of_pipe in self.costs_of_removable_pipes.values():
            costs[column] = np.maximum(costs[column] - of_pipe, 0)
        return costs

    @cached_property
    def energy_case(self) -> int | None:
        """The number of the load case whose energy is part of the cost, if any is."""
        runs = (n for n, case in enumerate(self.load_cases) if case.period and case.period.duration)
        return next(runs) if self.energy else None

    def has_limit(self, name: str) -> bool:
        """Whether a kind of limit, such as "min_velocity", applies anywhere."""
        return any(np.isfinite(case.limits[name]).any() for case in self.load_cases)

    @cached_property
    def sizes(self) -> tuple[Size, ...]:
        """The sizes that a design may buy, each once."""
        options = (option for variable in self.variables for option in variable.options)
        return tuple(dict.fromkeys(option.size for option in options if option.size))

    @cached_property
    def has_bores(self) -> bool:
        """Whether any size has an internal diameter of its own."""
        return any(size.internal_diameter is not None for size in self.sizes)

    @cached_property
    def has_products(self) -> bool:
        """Whether a catalogue names products, so that a design must name them too."""
        return any(size.product for size in self.sizes)

    @cached_property
    def has_ratings(self) -> bool:
        """Whether any size has a pressure rating."""
        return any(size.pressure_rating is not None for size in self.sizes)

    @cached_property
    def runs_over_time(self) -> bool:
        """Whether any load case is a run over time, and not an instant."""
        return any(case.period for case in self.load_cases)

    @cached_property
    def work(self) -> int:
        """Links times solves in all load cases: a measure of what it takes to judge one design."""
        solves = sum(case.solves(self.network) for case in self.load_cases)
        return len(self.network.links) * solves

    @cached_property
    def digest(self) -> str:
        """A hash of everything that a result depends on, and not of how its files were saved."""
        return problem_digest(
            network=self.network,
            decisions=self.decisions,
            variables=self.variables,
            limits=self.limits,
            cases=self.cases,
            load_cases=self.load_cases,
            uncertainty=self.uncertainty,
            energy=self.energy,
        )

    def __repr__(self) -> str:
        counts = f"{len(self.variables)} decisions, {len(self.load_cases)} load cases"
        return f"<Problem {self.name!r}: {counts}, {len(self.network.links)} links>"


def as_it_stands(network: Network, time: int | None, duration: Duration = None) -> Problem:
    """A network as a problem with no decisions or limits: at a `time`, or for a `duration`."""
    refuse_time_and_duration(time, duration)
    name = network.file.path.name if network.file else ""
    return Problem(network, cases=[Case(time=time or 0, duration=duration)], name=name)


def refuse_time_and_duration(time: int | None, duration: Duration) -> None:
    """Raise an InputError if a caller gives both."""
    if time is not None and duration is not None:
        raise InputError("a run with a duration starts at time 0. Give a time or a duration.")
