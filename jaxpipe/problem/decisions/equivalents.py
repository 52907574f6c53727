"""Designs that differ only in name: by which of some identical pumps runs, or in what is omitted.

A search need solve only one of them, and a result should list only one.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxpipe.network.connectivity import links_by_node
from jaxpipe.network.model import Link, Pipe
from jaxpipe.network.over_time import operated_links, premises
from jaxpipe.problem.decisions.equipment import (
    PumpVariable,
    ScheduleVariable,
    TriggerVariable,
    column_by_id,
    of_kind,
    schedule_columns,
)
from jaxpipe.problem.limits import LIMIT_KINDS
from jaxpipe.problem.problem import Problem


class Moot(NamedTuple):
    """Variables that change nothing while another omits its pumps or tanks. Each is (pairs,)."""

    column: Any
    omitting_column: Any
    omitting_option: Any


class Equivalents(NamedTuple):
    """Stations are identical pumps in parallel, each on a schedule of its own.

    Each station is the columns (pumps, steps) of their schedules.
    """

    free_stations: tuple[Any, ...]  # only how many pumps run at each speed matters
    limited_stations: tuple[Any, ...]  # it matters which, since their starts are limited
    moot: Moot

    @property
    def stations(self) -> tuple[Any, ...]:
        return (*self.free_stations, *self.limited_stations)

    @property
    def exist(self) -> bool:
        """Whether any two designs are equivalent."""
        return bool(self.stations or len(self.moot.column))

    def without_moot(self, designs: np.ndarray) -> np.ndarray:
        """The designs (n, variables), with the first option wherever the choice changes nothing."""
        designs = designs.copy()
        for column, omitting_column, option in zip(*self.moot, strict=True):
            designs[designs[:, omitting_column] == option, column] = 0
        return designs

    def keys(self, designs: np.ndarray) -> np.ndarray:
        """Rows (n, variables) that are equal for designs with the same flows and the same cost."""
        keys = self.without_moot(designs)
        for station in self.stations:
            keys[:, station] = np.sort(keys[:, station], axis=1)[:, ::-1]
        return keys

    def distinct(self, designs: np.ndarray) -> np.ndarray:
        """The row numbers, rising, of the first of each set of equivalent designs."""
        return np.sort(np.unique(self.keys(designs), axis=0, return_index=True)[1])

    def are_needed(self, designs: Any, arrays: ModuleType = np) -> Any:
        """Mark designs (n,) so that any other has a marked one of the same cost and verdict.

        `arrays` is NumPy or JAX's NumPy.
        """
        is_moot = designs[:, self.moot.omitting_column] == self.moot.omitting_option
        needed = ~(is_moot & (designs[:, self.moot.column] != 0)).any(axis=1)
        for station in self.free_stations:
            needed &= (arrays.diff(designs[:, station], axis=1) <= 0).all(axis=(1, 2))
        for station in self.limited_stations:
            # Only whole schedules can be swapped, so the first step that differs gives the order.
            change = arrays.diff(designs[:, station], axis=1)
            first = (change != 0).argmax(axis=2)[..., None]
            needed &= (arrays.take_along_axis(change, first, axis=2) <= 0).all(axis=(1, 2))
        return needed

    def space(self, option_counts: tuple[int, ...]) -> int:
        """How many designs there are, with the orders of a station's pumps counted as one."""
        space = math.prod(option_counts)
        for is_free, stations in ((True, self.free_stations), (False, self.limited_stations)):
            for station in stations:
                pumps, steps = station.shape
                speeds = option_counts[station[0, 0]]
                in_order = (
                    _choices(speeds, pumps) ** steps if is_free else _choices(speeds**steps, pumps)
                )
                space = space // speeds**station.size * in_order
        return space

    def log_share_needed(self, option_counts: tuple[int, ...]) -> float:
        """The logarithm of the share of all designs that the stations leave to be solved."""
        return math.log(self.space(option_counts)) - math.log(math.prod(option_counts))


def _choices(values: int, places: int) -> int:
    """The ways to put one of some values in each place, if their order does not count."""
    return math.comb(values + places - 1, places)


def find_equivalents(problem: Problem) -> Equivalents:
    """Find which of a problem's designs are equivalent."""
    variables = of_kind(problem.variables, ScheduleVariable)
    columns = schedule_columns(problem.variables)
    alike: dict[tuple[Hashable, bool], list[list[int]]] = defaultdict(list)
    for name, branch in _pump_branches(problem, columns).items():
        first = variables[columns[name][0]]
        if len(first.ids) == 1:
            is_limited = bool(np.isfinite(branch.most_starts).any())
            alike[(branch, first.step, first.speeds), is_limited].append(columns[name])

    def stations(*, limited: bool) -> tuple[np.ndarray, ...]:
        return tuple(
            np.array(own, np.int32)
            for (_, is_limited), own in alike.items()
            if len(own) > 1 and is_limited == limited
        )

    return Equivalents(
        free_stations=stations(limited=False),
        limited_stations=stations(limited=True),
        moot=_find_moot(problem),
    )


class _Branch(NamedTuple):
    """A pump with the pipes that lead only to it and from it. Like pumps have equal branches."""

    pump: str  # all but its ID, spelt out
    most_starts: tuple[float, ...]  # in each load case
    suction: tuple[Hashable, ...]  # each pipe and junction, and then the ID of the node beyond
    delivery: tuple[Hashable, ...]


def _pump_branches(problem: Problem, pumps: Collection[str]) -> dict[str, _Branch]:
    """The branches of those of these pumps that no decision, case or rule tells from another."""
    if not pumps:
        return {}
    network = problem.solved_network
    cases = problem.load_cases
    own_links = {*column_by_id(problem.variables, PumpVariable), *operated_links(network)}
    own_links |= {pipe.id for variable in problem.variables for pipe in variable.pipes}
    own_links |= {premise.id for premise in premises(network) if premise.subject == "link"}
    own_links = own_links.union(*(case.state.out_of_service for case in cases))
    watched = {premise.id for premise in premises(network) if premise.subject == "node"}
    watched |= {control.node for control in network.controls if control.node}
    idle = {junction.id for junction in network.junctions} - watched - problem.customers
    links_at = links_by_node(network)

    def bounds(element: str, row: int) -> tuple[float, ...]:
        names = [name for name, kind in LIMIT_KINDS.items() if kind.element == element]
        return tuple(case.limits[name][row] for name in names for case in cases)

    def beyond(link: Link, node: str) -> Iterator[Hashable]:
        """Go on from a link's end for as long as only one plain pipe leads further."""
        while node in idle and len(links_at[node]) == 2:
            (link,) = (other for other in links_at[node] if other is not link)
            if not isinstance(link, Pipe) or link.id in own_links:
                break
            row = network.node_index[node]
            yield network.junctions[row].elevation, bounds("junction", row)
            yield _nameless(link), link.start == node, bounds("pipe", network.link_index[link.id])
            node = link.end if link.start == node else link.start
        yield node

    return {
        pump.id: _Branch(
            pump=_nameless(pump),
            most_starts=bounds("pump", row),
            suction=tuple(beyond(pump, pump.start)),
            delivery=tuple(beyond(pump, pump.end)),
        )
        for row, pump in enumerate(network.pumps)
        if pump.id in pumps and pump.id not in own_links
    }


def _nameless(link: Link) -> str:
    return repr(replace(link, id="", tag=None, start="", end=""))


def _find_moot(problem: Problem) -> Moot:
    """The variables of the pipes that an omission takes away, and of its pumps' operation."""
    pairs = []
    for omitting_column, links in problem.removals.items():
        actions = [option.action for option in problem.variables[omitting_column].options]
        for column, variable in enumerate(problem.variables):
            is_free = variable.pipes or isinstance(variable, ScheduleVariable | TriggerVariable)
            if is_free and links.issuperset(variable.ids):
                pairs.append((column, omitting_column, actions.index("omit")))
    return Moot(*np.array(pairs, np.int32).reshape(-1, 3).T)
