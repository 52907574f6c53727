"""Designs in which some pipes are laid in two sizes, and the ordinary problem that each becomes."""

import warnings
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jaxpipe.network.joints import cut_pipes, with_duplicates, with_joints
from jaxpipe.network.model import Network
from jaxpipe.problem.decisions.pipe_designs import build_pipes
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


class Separated(NamedTuple):
    """A problem in which some of a design's duplicates are pipes to size, and that design of it."""

    problem: Problem
    options: tuple[int, ...]
    names: dict[str, str]  # the ID of each such duplicate, by that of the pipe beside it


def jointed(problem: Problem, design: SplitDesign) -> Jointed:
    """The same problem with a joint in each split pipe. No limit applies at a joint."""
    for variable in problem.variables:
        if design.segments.keys() & variable.ids:
            require_splittable(problem, variable)
    problem, own_options, names = separated(problem, design.options, pipes=design.segments)
    segments = {names.get(pipe, pipe): parts for pipe, parts in design.segments.items()}

    columns = {name: column for column, one in enumerate(problem.variables) for name in one.ids}
    cuts = cut_pipes(problem.network, {name: parts[0].length for name, parts in segments.items()})
    options = list(own_options)
    of_second_parts = []
    for cut in cuts:
        column = columns[cut.whole.id]
        variable = problem.variables[column]
        first, second = (option_of(variable, "size", part) for part in segments[cut.whole.id])
        options[column] = first
        size = variable.options[second].size
        assert size
        of_second_parts.append(Decision([cut.second.id], ["size"], [size]))

    with_cuts = _with_more_pipes(
        problem,
        with_joints(problem.network, cuts),
        decisions=of_second_parts,
        new_pipes={cut.whole.id: cut.second.id for cut in cuts},
        are_duplicates=False,
    )
    return Jointed(with_cuts, options=(*options, *[0] * len(cuts)))


def separated(problem: Problem, design: Sequence[int], *, pipes: Container[str]) -> Separated:
    """Make a pipe of each duplicate that a design lays beside one of these, outside any group."""
    network = problem.network
    laid = build_pipes(problem, design).duplicates
    duplicates = {}
    decisions = []
    options = []
    of_duplicates = []
    for variable, number in zip(problem.variables, design, strict=True):
        name, *others = variable.ids
        if others or name not in laid or name not in pipes:
            options.append(number)
            continue
        sizes = {
            each: size
            for each, (action, size, _) in enumerate(variable.options)
            if action == "duplicate" and size
        }
        duplicates[name] = replace(laid[name], roughness=variable.pipes[0].roughness)
        decisions.append(Decision([laid[name].id], ["size"], list(sizes.values())))
        of_duplicates.append(list(sizes).index(number))
    if not duplicates:
        return Separated(problem, tuple(design), names={})

    names = {name: duplicate.id for name, duplicate in duplicates.items()}
    expanded = _with_more_pipes(
        problem,
        with_duplicates(network, duplicates),
        decisions=decisions,
        new_pipes=names,
        are_duplicates=True,
    )
    return Separated(expanded, options=(*options, *of_duplicates), names=names)


def rejoined(problem: Problem, apart: Separated, design: SplitDesign) -> SplitDesign:
    """A design of the separated problem as one of the problem that it was made from."""
    pairs = zip(apart.problem.variables, design.options, strict=True)
    chosen = {variable.ids[0]: (variable, number) for variable, number in pairs}
    options = []
    for variable in problem.variables:
        name = variable.ids[0]
        own, number = chosen[apart.names.get(name, name)]
        if name in apart.names and (size := own.options[number].size):
            number = option_of(variable, "duplicate", Segment.of(size, length=0))
        options.append(number)
    beside = {duplicate: name for name, duplicate in apart.names.items()}
    segments = {beside.get(pipe, pipe): parts for pipe, parts in design.segments.items()}
    return SplitDesign(tuple(options), segments)


def option_of(variable: Variable, action: str, segment: Segment) -> int:
    """The number of the option that lays a whole pipe, or a duplicate, in a segment's size."""
    for number, option in enumerate(variable.options):
        is_its_size = option.size and Segment.of(option.size, segment.length) == segment
        if option.action == action and is_its_size:
            return number
    raise InputError(f"a segment of pipe {variable.ids[0]} has a size that is not on offer for it.")


def _with_more_pipes(
    problem: Problem,
    network: Network,
    *,
    decisions: list[Decision],
    new_pipes: Mapping[str, str],
    are_duplicates: bool,
) -> Problem:
    """The problem on a network that has `new_pipes`, by the ID of the one that each belongs to.

    Each has that one's limits. A duplicate also takes over its decision, and is closed in its turn.
    """

    def named(all_or_ids: str | Sequence[str]) -> Sequence[str]:
        is_all = isinstance(all_or_ids, str)
        return [pipe.id for pipe in problem.network.pipes] if is_all else all_or_ids

    duplicates = new_pipes if are_duplicates else {}
    earlier = [
        replace(decision, pipes=[name for name in named(decision.pipes) if name not in duplicates])
        for decision in problem.decisions
    ]
    cases = []
    for case in problem.cases:
        closed = [
            one for name in named(case.each_closed or ()) for one in (name, duplicates.get(name))
        ]
        each_closed = list(filter(None, closed)) or None
        cases.append(replace(case, limits=_copied(case.limits, new_pipes), each_closed=each_closed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # the user's own problem gave these
        return replace(
            problem,
            network=network,
            decisions=[*(one for one in earlier if one.pipes), *decisions],
            limits=_copied(problem.limits, new_pipes),
            cases=cases,
        )


def _copied(limits: Limits, new_pipes: Mapping[str, str]) -> Limits:
    """The limits, with each pipe's own given to its new pipe too."""
    changes: dict[str, Any] = {}
    for kind in LIMIT_KINDS.values():
        if kind.element == "pipe" and (own := getattr(limits, kind.name_at)):
            copied = {new: own[name] for name, new in new_pipes.items() if name in own}
            changes[kind.name_at] = {**own, **copied}
    return replace(limits, **changes)
