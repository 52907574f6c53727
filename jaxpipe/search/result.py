"""What every method returns, and the checks that methods make of their arguments."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxpipe.evaluation.calling.arguments import as_designs, check_range, require_problem
from jaxpipe.evaluation.cautions import cautions_for
from jaxpipe.evaluation.confirm import confirm
from jaxpipe.evaluation.confirm_split import as_laid
from jaxpipe.evaluation.day_check import DayCheck, check_day
from jaxpipe.evaluation.design import Design
from jaxpipe.evaluation.envelope import Envelope, envelope_of
from jaxpipe.evaluation.limit_checks import LimitCheck, tightest_limits
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.rule_checks import rule_checks
from jaxpipe.evaluation.snapshots import Snapshot, snapshots
from jaxpipe.network.model import Network
from jaxpipe.problem.decisions.as_built import as_built_designs
from jaxpipe.problem.decisions.equipment_designs import build_equipment
from jaxpipe.problem.decisions.segments import SplitDesign
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import Faults, InputError
from jaxpipe.runtime.devices import current_device
from jaxpipe.runtime.session import Interrupted, Session, Stop

KEEP = 20  # designs in a result
MAX_SEED = 2**63 - 1  # the largest int64

_GOVERNING_SLACK = 0.5  # m; a case governs if it has at most this much more than the tightest

_is_one_step = ContextVar("is_one_step", default=False)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The designs that a method found, and how its search went.

    `designs` are distinct, feasible and cheapest first. If the method found no feasible design,
    `designs` holds only the one that came nearest.
    """

    method: ClassVar[str]  # the name of the function that made the result

    problem: Problem
    designs: tuple[Design, ...]
    evaluations: int  # designs really solved, in all stages
    seconds: float  # without start-up and compilation
    device: str  # the platform, such as "cpu"
    stopped: Stop  # why the search ended
    settings: dict[str, Any] = field(default_factory=dict)
    resumed: bool = False  # from a checkpoint
    # If the problem checks only instants of a network that changes: the best design over a day.
    day_check: DayCheck | None = None

    @property
    def best(self) -> Design:
        """The cheapest feasible design, or else the one that came nearest to feasible."""
        return self.designs[0]

    @property
    def feasible(self) -> bool:
        """Whether there is a design that meets every limit."""
        return bool(self.designs) and self.best.feasible

    @cached_property
    def cases(self) -> tuple[Snapshot, ...]:
        """The best design's heads and flows in each load case."""
        if self._with_joints:
            return self._with_joints.cases
        return tuple(snapshots(self.problem, self._options))

    @cached_property
    def _with_joints(self) -> Self | None:
        if not (self.designs and self.best.segments):
            return None
        problem, design = as_laid(self.problem, self.best)
        return replace(self, problem=problem, designs=(design,))

    @property
    def _as_laid(self) -> Self:
        """The same result, with each segment of a split pipe as a pipe, as in design.inp."""
        return self._with_joints or self

    @property
    def _options(self) -> tuple[int, ...]:
        return self.best.options if self.designs else ()

    @cached_property
    def _network(self) -> Network:
        """The network with the best design's pumps, tanks, valves and tariff, and its own pipes."""
        return build_equipment(self.problem, self._options).network

    @cached_property
    def _envelope(self) -> Envelope | None:
        if self._with_joints:
            return self._with_joints._envelope
        return envelope_of(self.problem, self._options)

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        """What EPANET or an engineer would warn of in the best design, or in a network as it is."""
        if self._with_joints:
            return self._with_joints.cautions
        is_shown = self.feasible or self.method == "simulate"
        if not (is_shown and self._envelope):
            return ()
        return cautions_for(self.problem, self._options, self._envelope)

    @cached_property
    def limits(self) -> tuple[LimitCheck, ...]:
        """The limits that the best design breaks, then those that it comes nearest to."""
        if self._with_joints:
            return self._with_joints.limits
        of_rules = rule_checks(self.problem, self._options, self._envelope)
        return tightest_limits(self.problem, self._options, self.cases, others=of_rules)

    @cached_property
    def governing_cases(self) -> tuple[str, ...]:
        """The names of the load cases in which the best design fails or comes near a limit.

        The tightest is first, and is listed however much it has to spare. A case without limits is
        never listed.
        """
        tightest_first = sorted(self.cases, key=lambda case: case.slack)
        most_slack = max(tightest_first[0].slack, 0) + _GOVERNING_SLACK
        limited = [case for case in tightest_first if case.slack < np.inf]
        return tuple(case.name for case in limited if case.slack <= most_slack)

    def __repr__(self) -> str:
        if not self.designs:
            outcome = "no design"
        elif self.feasible:
            outcome = f"cost {self.best.cost:,.0f}"
        else:
            outcome = f"cost {self.best.cost:,.0f}, infeasible"
        subject = f"{type(self).__name__} of {self.problem.name!r}"
        return f"<{subject}: {outcome}, {self.evaluations:,} evaluations>"


AnyResult = TypeVar("AnyResult", bound=Result)


def conclude(
    kind: type[AnyResult],
    problem: Problem,
    session: Session,
    designs: Iterable[Design],
    **fields: Any,
) -> AnyResult:
    """Make a session's result, of the class `kind`, with any further `fields` that it has.

    After Ctrl-C the result is raised within `Interrupted`, so that the caller's own loop stops too.
    """
    designs = tuple(designs)
    seconds = session.seconds
    result = kind(
        problem=problem,
        designs=designs,
        evaluations=session.evaluations,
        seconds=seconds,
        day_check=day_check_for(problem, designs, session.stopped),
        device=current_device().platform,
        stopped=session.stopped,
        resumed=session.resumed,
        **fields,
    )
    if session.stopped == "interrupted":
        raise Interrupted(result)
    if not _is_one_step.get():
        for caution in result.cautions:
            Faults().warn(caution)
    return result


@contextmanager
def as_one_step() -> Iterator[None]:
    """Run methods within the block as steps of another, whose result alone the user is shown."""
    token = _is_one_step.set(True)
    try:
        yield
    finally:
        _is_one_step.reset(token)


def day_check_for(problem: Problem, designs: Sequence[Design], stopped: Stop) -> DayCheck | None:
    """Run a result's best design over a day that its problem does not check, and warn of that."""
    if not designs or stopped == "interrupted" or _is_one_step.get():
        return None
    laid_problem, laid_design = as_laid(problem, designs[0])
    return check_day(laid_problem, laid_design.options)


def best_or_nearest(confirmed: list[Design], count: int) -> list[Design]:
    """Up to `count` of the cheapest feasible designs, or the nearest alone if none is feasible.

    `confirmed` must be in the order that `confirm` gives.
    """
    feasible = [design for design in confirmed[:count] if design.feasible]
    return feasible or confirmed[:1]


def confirm_or_as_built(problem: Problem, designs: Iterable[Any]) -> list[Design]:
    """Confirm a search's designs. If none holds, the file's own pipes are the last resort."""
    confirmed = confirm(problem, designs)
    if confirmed[0].feasible:
        return confirmed
    as_built = confirm(problem, as_built_designs(problem.variables))
    return as_built if as_built[0].feasible else confirmed


class Unsupported(InputError):
    """A method cannot take this problem, though another may."""


def require_decisions(
    problem: Problem, uncertain: bool = False, *, without: Sequence[str] = ()
) -> None:
    """Raise unless the problem is one that a method can search.

    It must have decisions. It may have an uncertainty only if `uncertain` says that the method
    searches under one. It must be `without` these rules of practice.
    """
    require_problem(problem)
    if not problem.variables:
        raise InputError(
            "the problem has no decisions, so there is nothing to search."
            " Add a [[decisions]] table."
        )
    if problem.uncertainty and not uncertain:
        raise Unsupported(
            "this method does not search under [uncertainty]. Use design, or remove that table."
        )
    for rule in without:
        if getattr(problem.limits, rule):
            raise Unsupported(
                f"this method does not search under {rule}. Use design, or remove it."
            )


def require_no_uncertain_equipment(problem: Problem) -> None:
    """Raise if a problem has an uncertainty, and decides equipment or counts energy too."""
    if problem.uncertainty and (problem.decides_equipment or problem.energy):
        raise Unsupported(
            "no method searches under [uncertainty] with [energy], or with pumps, tanks or valves"
            " to decide. Use simulate to check a design under it, or remove that table."
        )


def require_only_pipes(problem: Problem, *, counts_energy: bool = False) -> None:
    """Raise unless a method that works on diameters, and perhaps `counts_energy`, can take this."""
    if problem.decides_equipment:
        raise Unsupported(
            "this method decides only pipes, and no pumps, tanks or valves."
            " Use design, ga or enumerate."
        )
    if problem.energy and not counts_energy:
        raise Unsupported("this method does not count [energy]. Use design, ga or enumerate.")


def space_of(problem: Problem) -> int:
    """How many designs a search has before it. Identical pumps do not multiply them."""
    return prepare(problem).equivalents.space(problem.option_counts)


def without_equivalents(problem: Problem, designs: Sequence[Design]) -> list[Design]:
    """The first of each set of designs that differ only in name."""
    equivalents = prepare(problem).equivalents
    if not (designs and equivalents.exist):
        return list(designs)
    options = np.array([design.options for design in designs])
    return [designs[row] for row in equivalents.distinct(options).tolist()]


def one_design(problem: Problem, design: Design | SplitDesign | ArrayLike) -> np.ndarray:
    """Check that a caller gave one design of this problem, and return its options (variables,)."""
    if isinstance(design, Design | SplitDesign) and design.segments:
        raise InputError(
            "this design has pipes in two sizes, which only simulate takes."
            " Give one with one size to a pipe."
        )
    given = design.options if isinstance(design, Design | SplitDesign) else design
    options = as_designs(problem, given)
    if options.ndim != 1:
        raise InputError(
            f"expected one design, not an array of the shape {options.shape}."
            " For many, use evaluate."
        )
    check_range(problem, options[None])
    return options
