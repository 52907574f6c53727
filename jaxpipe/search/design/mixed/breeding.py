"""New designs, from none or from parents. Designs are arrays (n, variables) of option numbers."""

from collections.abc import Callable

import numpy as np

from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.problem.decisions.as_built import as_built_designs
from jaxpipe.problem.problem import Problem
from jaxpipe.search.common.neighbourhoods import Neighbourhoods
from jaxpipe.search.design.mixed.schedules import ScheduleMoves, find_rotas, with_starts_shared
from jaxpipe.search.design.mixed.sizes import EquipmentMoves, PipeMoves

_LEVELLED_SHARE = 0.75  # of the fresh designs
_CROSSED_SHARE = 0.3  # of the children
_ONE_MORE_MOVE = 0.4  # the chance of it, after each
_MOST_MOVES = 4

_Move = Callable[[np.ndarray], np.ndarray]


class Breeder:
    """Makes designs in the standard form of `with_starts_shared`."""

    def __init__(self, problem: Problem, random: np.random.Generator) -> None:
        self._problem = problem
        self._random = random
        self._equivalents = prepare(problem).equivalents
        self._neighbourhoods = Neighbourhoods(problem)
        self._schedules = [ScheduleMoves(rota, random) for rota in find_rotas(problem)]
        self._equipment = EquipmentMoves(problem, random)
        self.pipes = None
        if any(variable.pipes for variable in problem.variables):
            self.pipes = PipeMoves(problem, self._neighbourhoods, random)
        # It runs every scheduled pump all day, so it holds nothing of the file's own schedule.
        self.as_built = as_built_designs(problem.variables)[-1].astype(np.int16)

        # Each kind of move, and how many variables it has to work on.
        self._moves: list[tuple[_Move, int]] = [
            (_on_whole_designs(moves), moves.rota.columns.size) for moves in self._schedules
        ]
        if self._equipment.columns.size:
            self._moves.append((self._equipment.moved, len(self._equipment.columns)))
        if self.pipes:
            self._moves.append((self.pipes.moved, self.pipes.is_pipe.sum()))

    def fresh(self, count: int) -> np.ndarray:
        """Designs of random schedules and equipment, with pipes of one height or as built."""
        random = self._random
        designs = np.tile(self.as_built, (count, 1))
        for moves in self._schedules:
            designs[:, moves.rota.columns] = moves.fresh(count)
        columns = self._equipment.columns
        is_changed = random.random((count, len(columns))) < random.random((count, 1))
        designs[:, columns] = np.where(
            is_changed, self._equipment.fresh(count), designs[:, columns]
        )
        if self.pipes:
            levelled = self.pipes.levelled(designs, heights=random.random(count))
            designs = np.where(random.random((count, 1)) < _LEVELLED_SHARE, levelled, designs)
        return self.in_standard_form(designs)

    def children(self, parents: np.ndarray, mates: np.ndarray) -> np.ndarray:
        """A child of each parent. Some have a part of its mate, and the rest have a few moves."""
        random = self._random
        children = self._equivalents.keys(parents)
        is_crossed = random.random(len(children)) < _CROSSED_SHARE
        if is_crossed.any():
            mates = self._equivalents.keys(mates[is_crossed])
            children[is_crossed] = self._crossed(children[is_crossed], mates)

        move_counts = random.geometric(1 - _ONE_MORE_MOVE, len(children)) - is_crossed
        chances = np.sqrt([size for _, size in self._moves])
        for turn in range(_MOST_MOVES if self._moves else 0):
            kinds = random.choice(len(chances), len(children), p=chances / chances.sum())
            for kind, (move, _) in enumerate(self._moves):
                if (rows := np.flatnonzero((kinds == kind) & (move_counts > turn))).size:
                    children[rows] = move(children[rows])
        return self.in_standard_form(children)

    def in_standard_form(self, designs: np.ndarray) -> np.ndarray:
        return with_starts_shared(self._problem, designs.astype(np.int16))

    def within_starts(self, designs: np.ndarray) -> np.ndarray:
        """Mark the designs (n,) that are worth solving, since no pump is set to start too often."""
        is_within = np.ones(len(designs), bool)
        for rota in (moves.rota for moves in self._schedules):
            is_within &= (rota.starts(designs[:, rota.columns]) <= rota.most_starts).all(axis=1)
        return is_within

    def _crossed(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The first designs with a district of the second, and a part of the day."""
        has_only_schedules = len(self._moves) == len(self._schedules)
        crossed = first.copy()
        if not has_only_schedules:
            crossed = self._neighbourhoods.crossed(first, second, self._random)
        for moves in self._schedules:
            columns = moves.rota.columns
            crossed[:, columns] = moves.crossed(first[:, columns], second[:, columns])
        return crossed


def _on_whole_designs(moves: ScheduleMoves) -> _Move:
    def move(designs: np.ndarray) -> np.ndarray:
        moved = designs.copy()
        moved[:, moves.rota.columns] = moves.moved(designs[:, moves.rota.columns])
        return moved

    return move
