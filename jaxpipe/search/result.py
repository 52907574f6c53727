"""What every method returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, TypeVar

from jaxpipe.evaluation.confirm import Design
from jaxpipe.evaluation.limits import LimitCheck, tightest_limits
from jaxpipe.evaluation.snapshots import Snapshot, snapshots
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError
from jaxpipe.runtime.devices import current_device
from jaxpipe.runtime.session import Interrupted, Session, Stop

KEEP = 20  # designs in a result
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

    def __repr__(self) -> str:
        verdict = (
            "no design"
            if not self.designs
            else f"cost {self.best.cost:,.0f}" + ("" if self.feasible else ", infeasible")
        )
        return f"<{type(self).__name__} of {self.problem.name!r}: {verdict}, {self.evaluations:,} evaluations>"


AnyResult = TypeVar("AnyResult", bound=Result)


def conclude(
    kind: type[AnyResult], problem: Problem, session: Session, designs: Iterable[Design], **fields: Any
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


def require_decisions(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a Problem, not {type(problem).__name__}. Use jaxpipe.load_problem to read one.")
    if not problem.variables:
        raise InputError("the problem has no decisions, so there is nothing to search. Add a [[decisions]] table.")


def require(name: str, value: Any, lowest: float, highest: float, whole: bool = False) -> None:
    is_number = hasattr(value, "__index__") if whole else hasattr(value, "__float__")
    if not (is_number and lowest <= value <= highest):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} must be {kind} from {lowest:,} to {highest:,}, not {value!r}.")
