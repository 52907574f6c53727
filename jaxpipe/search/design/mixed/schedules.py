"""Moves on pump schedules, and the sharing of a station's starts among its identical pumps.

Schedules are arrays (designs, pumps, steps) of option numbers, which rise with the speed. Their
steps form a cycle. Within a station the first pump runs whenever any does, and so on, so that the
moves change only how many run.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.network.over_time import prices_of
from jaxpipe.problem.decisions.equipment import ScheduleVariable, of_kind
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.clock import DAY
from jaxpipe.search.common.neighbourhoods import draw_columns

_AWAY_FROM_AN_EDGE = 0.15  # the chance of a step within a block, against one at its edge
_MOST_FIRST_BLOCKS = 4  # in a pump's random schedule
_FIRST_SHARES = (0.15, 1.0)  # of the day for which it runs


class Rota(NamedTuple):
    """The schedules that have the same steps."""

    columns: np.ndarray  # (pumps, steps)
    top: np.ndarray  # (pumps, 1) the highest option number
    can_stop: np.ndarray  # (pumps, 1) option 0 is a speed of 0
    most_starts: np.ndarray  # (pumps,) in one cycle; infinite if there is no limit
    dearness: np.ndarray  # (pumps, steps) the price over its mean

    def starts(self, schedules: np.ndarray) -> np.ndarray:
        """How often each pump starts (designs, pumps)."""
        return _starts((schedules > 0) | ~self.can_stop)


def find_rotas(problem: Problem) -> list[Rota]:
    """Gather a problem's schedules by their step."""
    variables = of_kind(problem.variables, ScheduleVariable)
    by_step: dict[int, dict[tuple[str, ...], list[int]]] = defaultdict(lambda: defaultdict(list))
    for column, variable in variables.items():
        by_step[variable.step][variable.ids].append(column)

    rotas = []
    for schedules in by_step.values():
        rows = [[variables[column] for column in own] for own in schedules.values()]
        rotas.append(
            Rota(
                columns=np.array(list(schedules.values())),
                top=np.array([[len(row[0].speeds) - 1] for row in rows]),
                can_stop=np.array([[row[0].speeds[0] == 0] for row in rows]),
                most_starts=np.array([_most_starts(problem, row) for row in rows]),
                dearness=np.array([_dearness(problem, row) for row in rows]),
            )
        )
    return rotas


def _most_starts(problem: Problem, steps: list[ScheduleVariable]) -> float:
    """The starts in one cycle beyond which a schedule is sure to break a limit."""
    last = steps[-1]
    is_own = [pump.id in last.ids for pump in problem.solved_network.pumps]
    most = np.inf
    for case in problem.load_cases:
        runs_it_all = case.period and case.period.duration > last.start
        if case.period and runs_it_all and case.state.out_of_service.isdisjoint(last.ids):
            cycles = max(case.period.duration // DAY, 1)
            most = min(most, case.limits["max_starts"][is_own].min() / cycles)
    return most


def _dearness(problem: Problem, steps: list[ScheduleVariable]) -> np.ndarray:
    network = problem.solved_network
    (pump,) = (pump for pump in network.pumps if pump.id == steps[0].ids[0])
    periods = [(one.start + network.pattern_start) // network.pattern_step for one in steps]
    prices = np.take(prices_of(network, pump), periods, mode="wrap")
    return prices / prices.mean() if prices.min() > 0 else np.ones(len(steps))


def _starts(is_running: np.ndarray) -> np.ndarray:
    return np.count_nonzero(is_running & ~np.roll(is_running, 1, axis=-1), axis=-1)


def with_starts_shared(problem: Problem, designs: np.ndarray) -> np.ndarray:
    """The designs (n, variables) in one standard form, with each station's pumps taking turns."""
    equivalents = prepare(problem).equivalents
    designs = equivalents.keys(designs)
    for station in equivalents.limited_stations:
        designs[:, station] = _in_turns(designs[:, station])
    return designs


def _in_turns(stacked: np.ndarray) -> np.ndarray:
    """Give each start to the pump that has rested longest, and each stop to the one that has not.

    Where some pumps are needed all day, it may be better that those never stop.
    """
    _, pumps, steps = stacked.shape
    running = np.count_nonzero(stacked, axis=1)
    # Counting from the quietest step leaves the fewest pumps to hand over as the cycle closes.
    stops = np.cumsum(np.maximum(np.roll(running, 1, axis=1) - running, 0), axis=1)
    is_before_quietest = np.arange(steps) < running.argmin(axis=1)[:, None]
    stops = (stops + is_before_quietest * stops[:, -1:])[:, None]
    pump = np.arange(pumps)[:, None]

    def shared(steady: np.ndarray | int) -> np.ndarray:
        taking_turns = steady + (pump - steady - stops) % np.maximum(pumps - steady, 1)
        return np.take_along_axis(stacked, np.where(pump < steady, pump, taking_turns), axis=1)

    among_all = shared(steady=0)
    among_the_rest = shared(steady=running.min(axis=1)[:, None, None])
    is_fewer = _starts(among_all > 0).max(axis=1) < _starts(among_the_rest > 0).max(axis=1)
    return np.where(is_fewer[:, None, None], among_all, among_the_rest)


class ScheduleMoves:
    """Random schedules for one rota, and random changes to them."""

    def __init__(self, rota: Rota, random: np.random.Generator) -> None:
        self.rota = rota
        self._random = random
        self._pumps, self._steps = rota.columns.shape
        self._moves: dict[Callable[[np.ndarray], np.ndarray], float] = {
            self._move_a_start_or_stop: 2,
            self._trade_hours: 4,
            self._shift_a_block: 2,
            self._set_a_block: 1,
            self._exchange_times: 1,
            self._exchange_pumps: 0.5,
        }

    def fresh(self, count: int) -> np.ndarray:
        """Schedules of a few random blocks, with no more starts than the limit."""
        random = self._random
        shape = (count, self._pumps, 1)
        most_blocks = np.clip(self.rota.most_starts, 1, _MOST_FIRST_BLOCKS).astype(int)[:, None]
        blocks = random.integers(1, most_blocks + 1, shape)
        share = random.uniform(*_FIRST_SHARES, shape)
        schedules = np.zeros((count, self._pumps, self._steps), np.int16)
        for block in range(_MOST_FIRST_BLOCKS):
            length = 2 * random.random(shape) * share * self._steps / blocks
            within = self._window(random.integers(self._steps, size=shape), length)
            speed = np.ceil(np.sqrt(random.random(shape)) * self.rota.top).astype(np.int16)
            schedules = np.where(within & (block < blocks), speed, schedules)
        return schedules

    def moved(self, schedules: np.ndarray) -> np.ndarray:
        """The schedules, each after one move."""
        chances = np.array(list(self._moves.values()))
        kinds = self._random.choice(len(chances), len(schedules), p=chances / chances.sum())
        moved = schedules.copy()
        for kind, move in enumerate(self._moves):
            if (rows := np.flatnonzero(kinds == kind)).size:
                moved[rows] = move(schedules[rows])
        return moved

    def crossed(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The first schedules, with a part of the day from the second."""
        length = self._random.uniform(0, self._steps, (len(first), 1, 1))
        return np.where(self._window(self._any_step(len(first)), length), second, first)

    def _move_a_start_or_stop(self, schedules: np.ndarray) -> np.ndarray:
        return self._nudged(schedules, self._random.choice((-1, 1), (len(schedules), 1, 1)))

    def _trade_hours(self, schedules: np.ndarray) -> np.ndarray:
        """Pump less in one step and more in another, which may be another pump's or tariff's."""
        return self._nudged(self._nudged(schedules, -1), +1)

    def _nudged(self, schedules: np.ndarray, direction: np.ndarray | int) -> np.ndarray:
        """One step a speed up or down: as a rule at a block's edge, and so as to cost less."""
        before, after = (np.roll(schedules, shift, axis=2) for shift in (1, -1))
        is_edge = (direction * (before - schedules) > 0) | (direction * (after - schedules) > 0)
        nudged = schedules + direction
        is_possible = (nudged >= 0) & (nudged <= self.rota.top)
        by_price = self.rota.dearness ** (-0.5 * direction)
        chances = is_possible * np.where(is_edge, 1, _AWAY_FROM_AN_EDGE) * by_price
        return np.where(self._one_cell(chances) & is_possible, nudged, schedules)

    def _shift_a_block(self, schedules: np.ndarray) -> np.ndarray:
        """Take a part of the day a step earlier or later, for one pump or for all."""
        count = len(schedules)
        length = 1 + self._random.uniform(0, self._steps / 2, (count, 1, 1))
        within = self._window(self._any_step(count), length)
        within = within & (self._one_pump(count) | (self._random.random((count, 1, 1)) < 0.5))
        is_later = self._random.random((count, 1, 1)) < 0.5
        shifted = np.where(is_later, np.roll(schedules, 1, axis=2), np.roll(schedules, -1, axis=2))
        return np.where(within, shifted, schedules)

    def _set_a_block(self, schedules: np.ndarray) -> np.ndarray:
        count = len(schedules)
        within = self._window(self._any_step(count), self._short_length(count))
        speed = self._random.integers(self.rota.top + 1, size=(count, self._pumps, 1))
        return np.where(within & self._one_pump(count), speed, schedules)

    def _exchange_times(self, schedules: np.ndarray) -> np.ndarray:
        """Let two parts of the day change places."""
        count = len(schedules)
        first, second, length = (
            self._any_step(count),
            self._any_step(count),
            self._short_length(count),
        )
        step = np.arange(self._steps)
        source = np.where(self._window(first, length), step + second - first, step)
        source = np.where(self._window(second, length), step + first - second, source)
        return np.take_along_axis(schedules, source % self._steps, axis=2)

    def _exchange_pumps(self, schedules: np.ndarray) -> np.ndarray:
        """Let the pumps take over each other's work for a part of the day."""
        order = self._random.random((len(schedules), self._pumps, 1)).argsort(axis=1)
        others = np.minimum(np.take_along_axis(schedules, order, axis=1), self.rota.top)
        return self.crossed(schedules, others)

    def _window(self, first: np.ndarray, length: np.ndarray) -> np.ndarray:
        return np.asarray((np.arange(self._steps) - first) % self._steps < length)

    def _any_step(self, count: int) -> np.ndarray:
        return self._random.integers(self._steps, size=(count, 1, 1))

    def _short_length(self, count: int) -> np.ndarray:
        return self._random.exponential(self._steps / 12, (count, 1, 1))

    def _one_pump(self, count: int) -> np.ndarray:
        chosen = self._random.integers(self._pumps, size=(count, 1, 1))
        return np.asarray(np.arange(self._pumps)[:, None] == chosen)

    def _one_cell(self, chances: np.ndarray) -> np.ndarray:
        """Mark one pump's step in each schedule, drawn by these chances."""
        cell = draw_columns(chances.reshape(len(chances), -1), self._random)
        return np.asarray(np.arange(chances[0].size) == cell[:, None]).reshape(chances.shape)
