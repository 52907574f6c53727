"""Designs in which some pipes are laid in two sizes, and the ordinary problem that each becomes."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jaxpipe.network.joints import cut_pipes, with_joints
from jaxpipe.problem.decisions.variable import Variable
from jaxpipe.problem.limits import LIMIT_KINDS, Limits
from jaxpipe.problem.parts import Decision, Size
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError, InputWarning


class Segment(NamedTuple):
    """A part of a pipe that is laid in one size."""

    diameter: float  # m, nominal
    length: float  # m
    product: str | None = None  # where the catalogue names one

    @classmethod
    def of(cls, size: Size, length: float) -> "Segment":
        return cls(size.diameter, length=length, product=size.product)


Segments = Mapping[str, tuple[Segment, ...]]  # of each pipe that has two, from its first node


@dataclass(frozen=True)
class SplitDesign:
    """A design with pipes in two sizes. Such a pipe's option is that of its longer segment."""

    options: tuple[int, ...]
    segments: Segments


class Jointed(NamedTuple):
    """A problem in which each segment is a pipe, and the design of it that lays them."""

    problem: Problem
    options: tuple[int, ...]


def require_splittable(problem: Problem, variable: Variable) -> None:
    """Raise unless a variable's pipe may be laid in two sizes."""
    pipe = variable.pipes[0]
    causes = {
        "the pipe is one of a group": len(variable.pipes) > 1,
        "the pipe leaks": pipe.leak_area or pipe.leak_growth,
        "the problem decides pumps, tanks or valves": problem.decides_equipment,
        "the problem has [uncertainty]": problem.uncertainty,
    }
    for cause, applies in causes.items():
        if applies:
            raise InputError(f"pipe {pipe.id} cannot have two sizes, since {cause}. Give it one.")


def jointed(problem: Problem, design: SplitDesign) -> Jointed:
    """The same problem with a joint in each split pipe. No limit applies at a joint."""
    network = problem.network
    columns = {name: column for column, one in enumerate(problem.variables) for name in one.ids}
    cuts = cut_pipes(network, {name: parts[0].length for name, parts in design.segments.items()})
    options = list(design.options)
    of_second_parts = []
    for cut in cuts:
        column = columns[cut.whole.id]
        variable = problem.variables[column]
        require_splittable(problem, variable)
        first, second = (option_of(variable, part) for part in design.segments[cut.whole.id])
        options[column] = first
        size = variable.options[second].size
        assert size
        of_second_parts.append(Decision([cut.second.id], ["size"], [size]))

    pipes = [pipe.id for pipe in network.pipes]
    second_parts = {cut.whole.id: cut.second.id for cut in cuts}
    decisions = [replace(one, pipes=_named(one.pipes, pipes)) for one in problem.decisions]
    cases = [
        replace(
            case,
            limits=_for_second_parts(case.limits, second_parts),
            each_closed=case.each_closed and _named(case.each_closed, pipes),
        )
        for case in problem.cases
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # the user's own problem gave these
        with_cuts = replace(
            problem,
            network=with_joints(network, cuts),
            decisions=[*decisions, *of_second_parts],
            limits=_for_second_parts(problem.limits, second_parts),
            cases=cases,
        )
    return Jointed(with_cuts, options=(*options, *[0] * len(cuts)))


def option_of(variable: Variable, segment: Segment) -> int:
    """The number of the option that lays a whole pipe in a segment's size."""
    for number, (action, size, _) in enumerate(variable.options):
        if action == "size" and size and Segment.of(size, segment.length) == segment:
            return number
    raise InputError(f"a segment of pipe {variable.ids[0]} has a size that is not on offer for it.")


def _named(all_or_ids: str | Sequence[str], every_id: list[str]) -> Sequence[str]:
    return every_id if isinstance(all_or_ids, str) else all_or_ids


def _for_second_parts(limits: Limits, second_parts: Mapping[str, str]) -> Limits:
    """The limits, with each pipe's own given to its second part too."""
    changes: dict[str, Any] = {}
    for kind in LIMIT_KINDS.values():
        if kind.element == "pipe" and (own := getattr(limits, kind.name_at)):
            copied = {second: own[name] for name, second in second_parts.items() if name in own}
            changes[kind.name_at] = {**own, **copied}
    return replace(limits, **changes)
