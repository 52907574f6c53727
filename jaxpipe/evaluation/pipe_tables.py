"""What each option does to each of the solver's pipes, tabulated on the host."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxpipe.hydraulics import pipes as laws
from jaxpipe.hydraulics.numbering import Slot, closed_links, gated_pipes
from jaxpipe.hydraulics.pipes import Coefficients
from jaxpipe.network.model import Network, Pipe
from jaxpipe.problem.problem import Problem

T = TypeVar("T")
Built = list[tuple[Pipe, Pipe | None]]  # for each option: the pipe and its duplicate

_HAIRLINE = 0.01  # of the median diameter; files use such pipes as placeholders
THIN = 0.25  # of the smallest size; stands for an absent pipe where diameters are continuous


class PipeValues(NamedTuple):
    """Each array is (pipes, options) in a table and (pipes, lanes) in a solve."""

    coefficients: Coefficients
    speed: Any  # velocity / flow, in the faster of a merged pair


class PipeOptions:
    """Every pipe of a problem under each of its options."""

    def __init__(self, problem: Problem) -> None:
        network = self.network = problem.network
        self.width = max(problem.option_counts, default=1)
        self.column = np.zeros(len(network.pipes), np.int32)  # the variable that decides each pipe
        self.built: list[Built] = [[(replace(pipe, closed=False), None)] for pipe in network.pipes]
        for column, variable in enumerate(problem.variables):
            for pipe in variable.pipes:
                link = network.link_index[pipe.id]
                # `closed` then means omitted; whether the file closes a pipe is the load case's affair.
                opened = self.built[link][0][0]
                self.column[link] = column
                self.built[link] = [variable.build(opened, option) for option in variable.options]
        ever_closed = closed_links(network, [case.state for case in problem.load_cases]).sum(1) > 0
        self.slots = self._find_slots(
            ever_closed | bool(problem.uncertainty and problem.uncertainty.roughness_cv)
        )
        self.separate = {slot.link for slot in self.slots if slot.duplicate}

    def _find_slots(self, apart: np.ndarray) -> list[Slot]:
        """A duplicate adds to its pipe's conductance where that is exact, and is a second link elsewhere.

        It is never exact for the links that a load case sets `apart` from their duplicates.
        """
        network, gated = self.network, gated_pipes(self.network)
        hairline = _HAIRLINE * np.median(
            [max(pipe.diameter for pipe, _ in built) for built in self.built] or [0]
        )
        slots = []
        for link, built in enumerate(self.built):
            slots.append(
                Slot(link, weak=any(pipe.closed or pipe.diameter < hairline for pipe, _ in built))
            )
            alike = network.headloss != "D-W" and not network.pipes[link].minor_loss
            if any(duplicate for _, duplicate in built) and (
                not alike or apart[link] or link in gated
            ):
                slots.append(Slot(link, duplicate=True, weak=True))
        return slots

    def tabulate(self, slots: Sequence[Slot], thin_for_closed: bool = False) -> PipeValues:
        first = np.ones((len(slots), self.width, 4))  # diameter, roughness, minor loss, closed
        second = np.ones(
            (len(slots), self.width, 3)
        )  # a merged duplicate's diameter, roughness, presence
        for row, slot in enumerate(slots):
            built = self.built[slot.link]
            pipes = [duplicate if slot.duplicate else pipe for pipe, duplicate in built]
            present = [pipe for pipe in pipes if pipe and not pipe.closed] or [built[0][0]]
            smallest = min(present, key=lambda pipe: pipe.diameter)
            absent = (
                smallest.diameter * THIN,
                smallest.roughness,
                smallest.minor_loss,
                not thin_for_closed,
            )
            values = [
                (p.diameter, p.roughness, p.minor_loss, False) if p and not p.closed else absent
                for p in pipes
            ]
            merged = [None if slot.link in self.separate else duplicate for _, duplicate in built]
            first[row], second[row] = values[-1], (1, 1, 0)
            first[row, : len(built)] = values
            if any(merged):
                second[row, : len(built)] = [
                    (p.diameter, p.roughness, 1) if p else (1, 1, 0) for p in merged
                ]

        diameter, roughness, minor_loss, closed = np.moveaxis(first, -1, 0)
        length = np.array([self.network.pipes[slot.link].length for slot in slots]).reshape(-1, 1)
        own = friction(self.network, length, diameter, roughness)
        other = friction(self.network, length, second[..., 0], second[..., 1])
        share = flow_share(self.network, own.resistance, other.resistance) ** second[..., 2]
        coefficients = own._replace(
            resistance=own.resistance * share ** laws.FLOW_EXPONENT[self.network.headloss],
            minor=laws.minor_resistance(minor_loss, diameter) if minor_loss.any() else None,
            closed=closed > 0 if closed.any() else None,
        )
        speeds = (
            share * laws.speed_per_flow(diameter),
            (1 - share) * laws.speed_per_flow(second[..., 0]),
        )
        return PipeValues(coefficients, np.maximum(*speeds))


def friction(network: Network, length: Any, diameter: Any, roughness: Any) -> Coefficients:
    return laws.coefficients(network.headloss, network.viscosity, length, diameter, roughness)


def flow_share(network: Network, resistance: Any, other_resistance: Any) -> Any:
    """The part of the flow that the first of two parallel pipes carries."""
    return 1 / (1 + (resistance / other_resistance) ** (1 / laws.FLOW_EXPONENT[network.headloss]))


class Split(NamedTuple, Generic[T]):
    """Something about the pipes in loops, and the same about the pipes of fixed flow."""

    looped: T
    branched: T
