"""A design problem, checked and resolved when it is made."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from jaxpipe.network.checks import check_network
from jaxpipe.network.model import Network
from jaxpipe.problem.case_checks import check_case, check_limits, check_uncertainty
from jaxpipe.problem.cases import LoadCase, resolve_cases
from jaxpipe.problem.decisions.pipes import duplicable_pipes, pipe_variables
from jaxpipe.problem.decisions.variable import Variable
from jaxpipe.problem.digest import problem_digest
from jaxpipe.problem.limits import Limits
from jaxpipe.problem.parts import Case, Decision, Size, Uncertainty
from jaxpipe.problem.time_checks import check_time
from jaxpipe.reading.faults import Faults

_FULL_DELIVERY = Limits(min_delivery=1.0)


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A network, what may be done to its pipes, and the limits that must hold in every load case.

    A design is one option number for each of `variables`. Making a problem raises an InputError
    that lists every fault.
    """

    network: Network
    decisions: Sequence[Decision] = ()
    limits: Limits = field(default_factory=Limits)
    cases: Sequence[Case] = ()  # with none, there is one load case: the network at its start
    _: KW_ONLY
    uncertainty: Uncertainty | None = None
    name: str = ""
    currency: str = ""
    files: tuple[Path, ...] = ()  # read to make it; no output may replace one

    # These follow from the fields above.
    variables: tuple[Variable, ...] = field(init=False)
    load_cases: tuple[LoadCase, ...] = field(init=False)
    # The pipes that `each_closed` skips, since no design covers their loss.
    uncovered: tuple[str, ...] = field(init=False)

    def __post_init__(self) -> None:
        # Each stage relies on the one before it, so its faults are raised before the next begins.
        faults = Faults()
        check_network(self.network, faults)
        faults.raise_any()

        variables = pipe_variables(self.network, self.decisions, faults)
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

        resolved = resolve_cases(
            self.network,
            (_FULL_DELIVERY if self.sets_requirements else Limits()) | self.limits,
            cases=self.cases or [Case()],
            duplicable=duplicable_pipes(variables),
        )
        # The class is frozen, so plain assignment would be refused.
        object.__setattr__(self, "variables", variables)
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
        )

    def __repr__(self) -> str:
        counts = f"{len(self.variables)} decisions, {len(self.load_cases)} load cases"
        return f"<Problem {self.name!r}: {counts}, {len(self.network.links)} links>"
