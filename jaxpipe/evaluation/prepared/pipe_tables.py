"""What each option does to each of the solver's pipes, tabulated on the host.

A design changes numbers and never the topology. So the solver has a slot for every pipe that any
design may lay, and a design only picks one entry from each slot's row of these tables.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxpipe.hydraulics import pipes as laws
from jaxpipe.hydraulics.numbering import Slot, closed_links, gated_pipes
from jaxpipe.hydraulics.pipes import Coefficients
from jaxpipe.network.model import Network, Pipe
from jaxpipe.problem.problem import Problem

T = TypeVar("T")

THIN = 0.25  # of the smallest size; stands for an absent pipe where diameters are continuous
_HAIRLINE = 0.01  # of the median diameter; files use such pipes as placeholders


class Split(NamedTuple, Generic[T]):
    """Something about the pipes in loops, and the same about the pipes in branches.

    They are kept apart because the demands alone fix the flow in a branched pipe.
    """

    looped: T
    branched: T


class PipeValues(NamedTuple):
    """What a solve needs to know of some pipes.

    Each array is (pipes, options) in a table and (pipes, lanes) in a solve.
    """

    coefficients: Coefficients  # of the head-loss law
    speed: Any  # velocity / flow; of the faster, where a duplicate is merged with its pipe


class BuiltPipe(NamedTuple):
    """One of the network's pipes as an option leaves it."""

    pipe: Pipe  # `closed` means that the option omits it
    duplicate: Pipe | None


class _Dimensions(NamedTuple):
    """What a head-loss law is made from: numbers for one pipe, or tables (slots, options)."""

    diameter: Any
    roughness: Any
    minor_loss: Any
    closed: Any  # 1 or 0 in a table


# Ones keep the arithmetic finite; the result is not used.
_NO_DUPLICATE = _Dimensions(diameter=1, roughness=1, minor_loss=0, closed=True)


class PipeOptions:
    """Every pipe of a problem under each of its options.

    `width` is the most options that any variable has.
    `column` (pipes,) is the variable that decides each pipe, or 0 if none does.
    `built[pipe][option]` is what an option makes of a pipe. An undecided pipe has one option.
    `has_choice` (pipes,) marks those that have more than one.
    `slots` are the pipes that the solver needs: the network's own, and some duplicates.
    `optional` are the IDs of the links that a decision on a pump or a tank may close.
    With `apart`, no duplicate is merged with its pipe. With `all_weak`, any pipe may be closed.
    """

    def __init__(
        self,
        problem: Problem,
        optional: Collection[str] = (),
        *,
        apart: bool = False,
        all_weak: bool = False,
    ) -> None:
        network = problem.network
        self.network = network
        self.width = max(problem.option_counts, default=1)

        # Whether the file closes a pipe is the load case's affair, so here all start open.
        opened = [replace(pipe, closed=False) for pipe in network.pipes]
        self.column = np.zeros(len(network.pipes), np.int32)
        self.built = [[BuiltPipe(pipe, duplicate=None)] for pipe in opened]
        for column, variable in enumerate(problem.variables):
            for pipe in variable.pipes:
                link = network.link_index[pipe.id]
                self.column[link] = column
                self.built[link] = [
                    BuiltPipe(*variable.build(opened[link], option)) for option in variable.options
                ]

        self.has_choice = np.array([len(options) > 1 for options in self.built], bool)
        can_merge = [can and not apart for can in _can_merge_duplicates(problem, optional)]
        self.slots = self._find_slots(can_merge)
        if all_weak:
            self.slots = [slot._replace(weak=True) for slot in self.slots]
        self._with_separate_duplicate = {slot.link for slot in self.slots if slot.duplicate}

    def _find_slots(self, can_merge: Sequence[bool]) -> list[Slot]:
        """A slot for each pipe, and one for each duplicate that cannot be merged with its pipe."""
        largest = [max(built.pipe.diameter for built in options) for options in self.built]
        hairline = _HAIRLINE * np.median(largest or [0])
        slots = []
        for link, options in enumerate(self.built):
            weak = any(built.pipe.closed or built.pipe.diameter < hairline for built in options)
            slots.append(Slot(link, weak=weak))
            if not can_merge[link] and any(built.duplicate for built in options):
                slots.append(Slot(link, duplicate=True, weak=True))
        return slots

    def tabulate(self, slots: Sequence[Slot], thin_for_closed: bool = False) -> PipeValues:
        """The values (slots, options) of these slots, with any merged duplicate counted in.

        A slot that an option leaves empty holds a thin pipe, closed unless `thin_for_closed`.
        """
        own = self.own_dimensions(slots, thin_for_closed)
        merged = self._merged_dimensions(slots)
        network = self.network
        length = np.array([network.pipes[slot.link].length for slot in slots]).reshape(-1, 1)
        own_law = friction(network, length, own.diameter, own.roughness)
        merged_law = friction(network, length, merged.diameter, merged.roughness)

        # A merged pair loses what the pipe alone does with its share of the flow.
        share_of_pair = flow_share(network, own_law.resistance, merged_law.resistance)
        share = np.where(merged.closed, 1.0, share_of_pair)
        resistance = own_law.resistance * share ** laws.FLOW_EXPONENT[network.headloss]

        # A term that no pipe has stays None, so that the solver compiles no code for it.
        coefficients = own_law._replace(resistance=resistance)
        if own.minor_loss.any():
            minor = laws.minor_resistance(own.minor_loss, own.diameter)
            coefficients = coefficients._replace(minor=minor)
        if own.closed.any():
            coefficients = coefficients._replace(closed=own.closed > 0)

        own_speed = share * laws.speed_per_flow(own.diameter)
        merged_speed = (1 - share) * laws.speed_per_flow(merged.diameter)
        return PipeValues(coefficients, speed=np.maximum(own_speed, merged_speed))

    def own_dimensions(self, slots: Sequence[Slot], thin_for_closed: bool = False) -> _Dimensions:
        """Tables of the pipe in each slot. Its last option is repeated to fill its row."""
        table = np.empty((len(slots), self.width, len(_Dimensions._fields)))
        for row, slot in zip(table, slots, strict=True):
            options = self.built[slot.link]
            pipes = [built.duplicate if slot.duplicate else built.pipe for built in options]
            laid = [pipe for pipe in pipes if pipe and not pipe.closed]
            smallest = min(laid, key=lambda pipe: pipe.diameter, default=options[0].pipe)
            absent = _Dimensions(
                diameter=smallest.diameter * THIN,
                roughness=smallest.roughness,
                minor_loss=smallest.minor_loss,
                closed=not thin_for_closed,
            )
            values = [_dimensions_or(absent, pipe) for pipe in pipes]
            row[:] = values[-1]
            row[: len(values)] = values
        return _Dimensions(*np.moveaxis(table, -1, 0))

    def _merged_dimensions(self, slots: Sequence[Slot]) -> _Dimensions:
        """Tables of the duplicate that is merged into each slot; closed where there is none."""
        table = np.empty((len(slots), self.width, len(_Dimensions._fields)))
        table[:] = _NO_DUPLICATE
        for row, slot in zip(table, slots, strict=True):
            duplicates = [built.duplicate for built in self.built[slot.link]]
            if any(duplicates) and slot.link not in self._with_separate_duplicate:
                values = [_dimensions_or(_NO_DUPLICATE, pipe) for pipe in duplicates]
                row[: len(values)] = values
        return _Dimensions(*np.moveaxis(table, -1, 0))


def _dimensions_or(absent: _Dimensions, pipe: Pipe | None) -> _Dimensions:
    """The pipe's dimensions, or `absent` if it is not laid."""
    if pipe is None or pipe.closed:
        return absent
    return _Dimensions(pipe.diameter, pipe.roughness, pipe.minor_loss, closed=False)


def _can_merge_duplicates(problem: Problem, optional: Collection[str]) -> list[bool]:
    """For each pipe, whether it is exact to add a duplicate's conductance to its own.

    The two must follow one power law, and nothing may close or roughen one without the other.
    """
    network = problem.solved_network
    roughness_varies = problem.uncertainty and problem.uncertainty.roughness_cv
    # A merged pair has only the velocity of the faster.
    if network.headloss == "D-W" or roughness_varies or problem.has_limit("min_velocity"):
        return [False] * len(network.pipes)

    states = [case.state for case in problem.load_cases]
    cases_closed = closed_links(network, states).sum(axis=1)
    gated = gated_pipes(network, over_time=problem.runs_over_time, optional=optional)
    return [
        not (pipe.minor_loss or cases_closed[link] or link in gated)
        for link, pipe in enumerate(network.pipes)
    ]


def friction(network: Network, length: Any, diameter: Any, roughness: Any) -> Coefficients:
    """The coefficients of the network's head-loss formula, for pipes of these SI dimensions."""
    return laws.coefficients(network.headloss, network.viscosity, length, diameter, roughness)


def flow_share(network: Network, resistance: Any, other_resistance: Any) -> Any:
    """The part of the flow that the first of two parallel pipes carries."""
    exponent = laws.FLOW_EXPONENT[network.headloss]
    other_flow_per_own = (resistance / other_resistance) ** (1 / exponent)
    return 1 / (1 + other_flow_per_own)
