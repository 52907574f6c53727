"""What every method returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxpipe.evaluation.design import Design
from jaxpipe.evaluation.evaluate import as_designs, check_range, require_problem
from jaxpipe.evaluation.limit_checks import LimitCheck, tightest_limits
from jaxpipe.evaluation.snapshots import Snapshot, snapshots
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError
from jaxpipe.runtime.devices import current_device
from jaxpipe.runtime.session import Interrupted, Session, Stop

KEEP = 20  # designs in a result
GOVERNING = 0.5  # m more to spare than in the tightest case
MAX_SEED = 2**63 - 1


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """`designs` are distinct, feasible and cheapest first. If none is feasible, it holds the nearest."""

    method: ClassVar[str]

    problem: Problem
    designs: tuple[Design, ...]
    evaluations: int  # designs really solved, in all stages
    seconds: float  # without start-up and compilation
    device: str
    stopped: Stop
    settings: dict[str, Any] = field(default_factory=dict)
    resumed: bool = False  # from a checkpoint

    @property
    def best(self) -> Design:
        return self.designs[0]

    @property
    def feasible(self) -> bool:
        return bool(self.designs) and self.best.feasible

    @cached_property
    def cases(self) -> tuple[Snapshot, ...]:
        """The best design's heads and flows in each load case."""
        return tuple(snapshots(self.problem, self.best.options if self.designs else ()))

    @cached_property
    def limits(self) -> tuple[LimitCheck, ...]:
        """The limits that the best design breaks, then those that it comes nearest to."""
        return tightest_limits(self.problem, self.cases)

    @cached_property
    def governing_cases(self) -> tuple[str, ...]:
        """Those in which the best design fails or comes near a limit, the tightest first; at least one."""
        cases = sorted(self.cases, key=lambda case: case.slack)
        near = max(cases[0].slack, 0) + GOVERNING
        return tuple(case.name for case in cases if case.slack <= near and case.slack < np.inf)

    def __repr__(self) -> str:
        verdict = (
            "no design"
            if not self.designs
            else f"cost {self.best.cost:,.0f}" + ("" if self.feasible else ", infeasible")
        )
        return f"<{type(self).__name__} of {self.problem.name!r}: {verdict}, {self.evaluations:,} evaluations>"


AnyResult = TypeVar("AnyResult", bound=Result)


def conclude(
    kind: type[AnyResult],
    problem: Problem,
    session: Session,
    designs: Iterable[Design],
    **fields: Any,
) -> AnyResult:
    """Make the result of a session. After Ctrl-C, raise it, so that the caller's own loop stops too."""
    result = kind(
        problem=problem,
        designs=tuple(designs),
        evaluations=session.evaluations,
        seconds=session.seconds,
        device=current_device().platform,
        stopped=session.stopped,
        resumed=session.resumed,
        **fields,
    )
    if session.stopped == "interrupted":
        raise Interrupted(result)
    return result


def best_or_nearest(confirmed: list[Design], count: int) -> list[Design]:
    """From the output of `confirm`."""
    return [design for design in confirmed[:count] if design.feasible] or confirmed[:1]


class Unsupported(InputError):
    """A method cannot take this problem, though another may."""


def require_decisions(problem: Problem, uncertain: bool = False) -> None:
    """`uncertain` says whether the method searches under uncertainty."""
    require_problem(problem)
    if not problem.variables:
        raise InputError(
            "the problem has no decisions, so there is nothing to search. Add a [[decisions]] table."
        )
    if problem.uncertainty and not uncertain:
        raise Unsupported(
            "this method does not search under [uncertainty]. Use design, or remove that table."
        )


def one_design(problem: Problem, design: Design | ArrayLike) -> np.ndarray:
    options = as_designs(problem, design.options if isinstance(design, Design) else design)
    if options.ndim != 1:
        raise InputError(
            f"expected one design, not an array of the shape {options.shape}. For many, use evaluate."
        )
    check_range(problem, options[None])
    return options
