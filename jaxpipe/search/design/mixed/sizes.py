"""Moves on all that is not a schedule: pipes, pump models, tanks, triggers and valve settings.

Designs are arrays (n, variables) of option numbers.
"""

import numpy as np

from jaxpipe.evaluation.for_search.duty import duty_at_highest_flows
from jaxpipe.problem.decisions.equipment import ScheduleVariable, TriggerVariable
from jaxpipe.problem.decisions.variable import Variable
from jaxpipe.problem.problem import Problem
from jaxpipe.search.common.economic import EconomicDesigns
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.neighbourhoods import Neighbourhoods, closest, draw_columns

_NEAR = 0.35  # the chance that a change goes to the most like option; and so on, of the rest
_ANY_OPTION = 0.15  # the chance that it goes to any at all
_BY_DUTY_SHARE = 0.3  # of the moves on pipes
_LARGEST_DISTRICT = 0.1  # of the pipes, that one move changes
_FALLS_AND_RISES = np.array([(1, 0), (1, 0), (0, 1), (1, 1)], bool)  # a move is any one of these
_ONE_RUNG = 0.55  # the chance that a pipe goes no further


class EquipmentMoves:
    """Changes of one pump, tank, trigger or valve, as a rule to an option that is like its own."""

    def __init__(self, problem: Problem, random: np.random.Generator) -> None:
        self._random = random
        variables = {
            column: variable
            for column, variable in enumerate(problem.variables)
            if not (variable.pipes or isinstance(variable, ScheduleVariable))
            if len(variable.options) > 1
        }
        self.columns = np.array(list(variables), int)
        self._by_likeness = [_options_by_likeness(variable) for variable in variables.values()]

    def fresh(self, count: int) -> np.ndarray:
        """Any options (count, its columns)."""
        counts = [len(table) for table in self._by_likeness]
        return self._random.integers(counts, size=(count, len(counts)))

    def moved(self, designs: np.ndarray) -> np.ndarray:
        random = self._random
        designs = designs.copy()
        chosen = random.integers(len(self.columns), size=len(designs))
        near = random.geometric(_NEAR, len(designs)) - 1
        far = random.integers(np.iinfo(np.int32).max, size=len(designs))
        rank = np.where(random.random(len(designs)) < _ANY_OPTION, far, near)
        for place in np.unique(chosen).tolist():
            rows, column, table = chosen == place, self.columns[place], self._by_likeness[place]
            designs[rows, column] = table[designs[rows, column], rank[rows] % table.shape[1]]
        return designs


def _options_by_likeness(variable: Variable) -> np.ndarray:
    """For each option, the others (options, options - 1), with the most like it first."""
    count = len(variable.options)
    if isinstance(variable, TriggerVariable):
        points = np.array(variable.triggers)
    else:
        points = np.arange(count)[:, None]  # by cost, or by setting
    distance = abs(points[:, None] - points).sum(axis=2)
    return distance.argsort(axis=1, kind="stable")[:, 1:]


class PipeMoves:
    """Changes of pipes: a rung up or down, by district, or to their economic diameters."""

    def __init__(
        self, problem: Problem, neighbourhoods: Neighbourhoods, random: np.random.Generator
    ) -> None:
        self._problem = problem
        self._neighbourhoods = neighbourhoods
        self._random = random
        self.is_pipe = np.array([bool(variable.pipes) for variable in problem.variables])
        self._counts = np.array(problem.option_counts)
        offer = [
            (np.arange(n) == 0) | own for n, own in zip(self._counts, self.is_pipe, strict=True)
        ]
        self._ladders = Ladders(problem, offer=offer)
        # (variables, options) The rung of each option, or else the next one up.
        every_option = np.minimum(np.arange(self._counts.max())[:, None], self._counts - 1)
        self._rung_of = self._ladders.rungs(every_option).T
        self._economic: EconomicDesigns | None = None
        self._power = np.ones(len(self.is_pipe))

    def follow(self, design: np.ndarray) -> None:
        """Let the flows of this design (variables,) guide the moves from now on."""
        if duty := duty_at_highest_flows(self._problem, design):
            (rungs,) = self._rungs(design[None])
            self._economic = EconomicDesigns(self._ladders, self._neighbourhoods, rungs, duty)
            self._power = duty.power

    def levelled(self, designs: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """The designs with all their pipes equally far up their ladders, from 0 to 1."""
        rungs = self._ladders.clip(heights[:, None] * self._ladders.top + 0.5)
        return np.where(self.is_pipe, self._ladders.designs(rungs), designs)

    def economic(self, designs: np.ndarray) -> np.ndarray:
        """The designs with those changes that economic diameters make to the one it follows."""
        if self._economic is None:
            return designs
        drawn = self._economic.draw(len(designs), self._random)
        changes = self.is_pipe & (drawn != self._economic.rungs)
        return np.where(changes, self._ladders.designs(drawn), designs)

    def moved(self, designs: np.ndarray) -> np.ndarray:
        random = self._random
        by_duty = random.random(len(designs)) < _BY_DUTY_SHARE
        moved = self._stepped(designs)
        if by_duty.any() and self._economic:
            moved[by_duty] = self.economic(designs[by_duty])
        # A few go to any option at all, since some are on no rung.
        rows = np.flatnonzero(random.random(len(designs)) < _ANY_OPTION / 3)
        columns = random.choice(np.flatnonzero(self.is_pipe), len(rows))
        moved[rows, columns] = random.integers(self._counts[columns])
        return moved

    def one_rung_lower(self, design: np.ndarray) -> np.ndarray:
        """Each design (n, variables) that has one pipe a rung below this one's."""
        (rungs,) = self._rungs(design[None])
        lower = self._ladders.designs(self._ladders.clip(rungs - 1))
        columns = np.flatnonzero(self.is_pipe & (rungs > 0))
        return np.where(np.arange(len(design)) == columns[:, None], lower, design)

    def _stepped(self, designs: np.ndarray) -> np.ndarray:
        """Take a pipe or its district down, or one that loses much power up, or both."""
        random = self._random
        count = len(designs)
        rungs = self._rungs(designs)
        can_fall = self.is_pipe & (rungs > 0)
        can_rise = self.is_pipe & (rungs < self._ladders.top)
        falls, rises = _FALLS_AND_RISES[random.integers(len(_FALLS_AND_RISES), size=count)].T
        down = self._district(can_fall, chances=can_fall) & falls[:, None]
        weight = np.sqrt(self._power / (self._power.max() or 1))
        up = self._district(can_rise, chances=can_rise * weight) & rises[:, None]
        # Where the first rung builds nothing, the next may be worth less than one further on.
        depth, height = random.geometric(_ONE_RUNG, (2, count, 1))
        stepped = self._ladders.clip(rungs - down * depth + up * height)
        return np.where(stepped != rungs, self._ladders.designs(stepped), designs)

    def _district(self, is_open: np.ndarray, *, chances: np.ndarray) -> np.ndarray:
        """Mark one of the open pipes in each design, and often some more that lie near it."""
        centres = draw_columns(chances, self._random)
        distance = np.where(
            is_open, self._neighbourhoods.distances_from(centres, self._random), np.inf
        )
        most = max(_LARGEST_DISTRICT * self.is_pipe.sum(), 3)
        return is_open & closest(distance, most ** (self._random.random(len(centres)) ** 2))

    def _rungs(self, designs: np.ndarray) -> np.ndarray:
        return self._rung_of[np.arange(designs.shape[1]), designs]
