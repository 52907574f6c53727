"""The verdict on a design of split pipes: that on the network with its joints, as in design.inp."""

from dataclasses import replace
from typing import NamedTuple

from jaxpipe.evaluation.confirm import choices_of, confirm
from jaxpipe.evaluation.design import Design
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.problem.decisions.segments import SplitDesign, jointed
from jaxpipe.problem.problem import Problem


class AsLaid(NamedTuple):
    """A confirmed design, and a problem in which each of its pipes has one size."""

    problem: Problem
    design: Design


def confirm_split(problem: Problem, design: SplitDesign) -> Design:
    """Judge a design in float64, and describe it by the problem's own pipes."""
    choices = choices_of(problem, design.options)
    for pipe, segments in design.segments.items():
        choices[pipe] = choices[pipe].in_segments(segments)
    return replace(_laid(problem, design).design, options=design.options, choices=choices)


def as_laid(problem: Problem, design: Design) -> AsLaid:
    """A design with each segment as a pipe of its own. One that has none stays as it is."""
    if not design.segments:
        return AsLaid(problem, design)
    return _laid(problem, SplitDesign(design.options, design.segments))


def _laid(problem: Problem, design: SplitDesign) -> AsLaid:
    """Only the last is kept, since each has a network and tables of its own."""
    last: dict[object, AsLaid] = prepare(problem).cached("as laid", dict)
    key = (design.options, *design.segments.items())
    found = last.get(key)
    if found is None:
        with_joints, options = jointed(problem, design)
        found = AsLaid(with_joints, confirm(with_joints, [options])[0])
        last.clear()
        last[key] = found
    return found
