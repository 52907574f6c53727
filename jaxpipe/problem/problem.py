"""A design problem, checked and resolved when it is made."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from pathlib import Path

from jaxpipe.network.checks import check_network
from jaxpipe.network.model import Network
from jaxpipe.problem.case_checks import check_case, check_limits, check_uncertainty
from jaxpipe.problem.cases import CaseResolver, LoadCase
from jaxpipe.problem.decisions.pipes import resolve_variables
from jaxpipe.problem.decisions.variable import Variable
from jaxpipe.problem.digest import problem_digest
from jaxpipe.problem.limits import Limits
from jaxpipe.problem.parts import Case, Decision, Uncertainty
from jaxpipe.reading.faults import Faults


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A network, what may be done to its pipes, and the limits that must hold in every load case.

    A design is one option number for each of `variables`. Raises an InputError that lists every fault.
    """

    network: Network
    decisions: Sequence[Decision] = ()
    limits: Limits = field(default_factory=Limits)
    cases: Sequence[Case] = ()
    _: KW_ONLY
    uncertainty: Uncertainty | None = None
    name: str = ""
    currency: str = ""
    files: tuple[Path, ...] = ()  # read to make it; no output may replace one
    variables: tuple[Variable, ...] = field(init=False)
    load_cases: tuple[LoadCase, ...] = field(init=False)
    uncovered: tuple[str, ...] = field(
        init=False
    )  # `each_closed` skips these pipes: no design covers their loss

    def __post_init__(self) -> None:
        faults = Faults()
        check_network(self.network, faults)
        faults.raise_any()
        variables = resolve_variables(self.network, self.decisions, faults)
        check_limits(self.network, self.limits, faults, ("limits",))
        for index, case in enumerate(self.cases):
            check_case(self.network, case, faults, ("cases", index))
        if self.uncertainty:
            check_uncertainty(self.uncertainty, faults)
        faults.raise_any()
        duplicable = {
            pipe.id
            for variable in variables
            if any(option.action == "duplicate" for option in variable.options)
            for pipe in variable.pipes
        }
        resolved = CaseResolver(self.network, self.limits, self.cases or [Case()], duplicable)
        object.__setattr__(self, "variables", variables)
        object.__setattr__(self, "load_cases", tuple(resolved.load_cases))
        object.__setattr__(self, "uncovered", tuple(resolved.uncovered))

    @cached_property
    def option_counts(self) -> tuple[int, ...]:
        return tuple(len(variable.options) for variable in self.variables)

    @property
    def space(self) -> int:
        """The number of designs."""
        return math.prod(self.option_counts)

    @property
    def work(self) -> int:
        """Links times load cases: a measure of what it takes to solve one design."""
        return len(self.network.links) * len(self.load_cases)

    @cached_property
    def digest(self) -> str:
        """A hash of everything that a result depends on, and not of how its files were saved."""
        return problem_digest(
            network=self.network,
            decisions=self.decisions,
            variables=self.variables,
            cases=self.cases,
            load_cases=self.load_cases,
            uncertainty=self.uncertainty,
        )

    def __repr__(self) -> str:
        counts = f"{len(self.variables)} decisions, {len(self.load_cases)} load cases"
        return f"<Problem {self.name!r}: {counts}, {len(self.network.links)} links>"
