"""A run over time in tables: its tanks, its pumps, and its lowest pressure as time passes."""

import math

from jaxpipe.evaluation.period.history import History, LowestPressure, PumpHistory
from jaxpipe.evaluation.snapshots import Snapshot
from jaxpipe.network.model import Network, Tank
from jaxpipe.network.over_time import regular_solves
from jaxpipe.problem.limits import DRY_DEPTH
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.clock import HOUR, MINUTE, hours_and_minutes, in_hours
from jaxpipe.report.blocks import Blocks, Heading, Table
from jaxpipe.report.case_pressures import tightest_first
from jaxpipe.report.formatting import MISSING, counted, measure, money
from jaxpipe.search.result import Result

MOST_RUNS = 3  # load cases that are shown over time, the tightest first

_MOST_TIMES = 25  # rows of the table by time
_MOST_TANK_COLUMNS = 8
_MOST_PUMP_RUNS = 4  # that are listed for one pump
_VERY_MANY_SOLVES = 20  # times the regular number


def shown_runs(result: Result) -> list[Snapshot]:
    """The load cases that have a history to show, the tightest first."""
    if not result.problem.runs_over_time:
        return []
    return [result.cases[case] for case in tightest_first(result) if result.cases[case].period][
        :MOST_RUNS
    ]


def run_title(case: Snapshot) -> str:
    assert case.period
    return f"Over {in_hours(case.period.end)}: {case.name}"


def runs_for_terminal(result: Result, *, by_time: bool) -> Blocks:
    """The tightest runs: their tanks and pumps, and with `by_time` a row for each hour too."""
    for case in shown_runs(result):
        assert case.period
        yield Heading(run_title(case))
        if by_time:
            yield table_by_time(result.problem.network, case.period)
        yield from run_summary(result, case)


def built_tanks(result: Result) -> list[Tank]:
    """The tanks as the best design has them, without those that it omits."""
    choices = result.best.tanks if result.designs else {}
    omitted = {name for name, choice in choices.items() if choice.action == "omit"}
    return [tank for tank in result._network.tanks if tank.id not in omitted]


def run_summary(result: Result, case: Snapshot) -> Blocks:
    """One run's tanks, its pumps with their energy, and any remark on its steps."""
    network = result._network
    history = case.period
    assert history
    tanks = built_tanks(result)
    if tanks:
        yield _tanks_table(network, tanks, history)
    if any(_runs_dry(tank, history) for tank in tanks):
        yield (
            "A tank runs dry. From then on a rounding error can change the run, in EPANET too,"
            " so the two may differ."
        )
    if network.pumps:
        yield _pumps_table(history)
        yield _energy_in_words(result.problem, history)
    if history.solves > _VERY_MANY_SOLVES * regular_solves(network, history.end):
        yield (
            f"This run took {counted(history.solves, 'solve')}, as it does in EPANET. The usual"
            " cause is tanks that are nearly full, and shut each other's inlets in turn. Controls"
            " that stop their pumps would end that."
        )


def table_by_time(network: Network, history: History) -> Table:
    """The levels at some report times, and the lowest pressure at a demand until the next."""
    units = network.units
    tanks = list(history.levels)[:_MOST_TANK_COLUMNS]
    stride = max(1, math.ceil((len(history.times) - 1) / (_MOST_TIMES - 1)))
    rows = []
    for first in range(0, len(history.times), stride):
        lowest = min(history.lowest_by_time[first : first + stride], key=_height)
        levels = [measure(history.levels[tank][first], units.length) for tank in tanks]
        is_cut_off = lowest.junction and lowest.pressure is None
        pressure = "cut off" if is_cut_off else measure(lowest.pressure, units.pressure)
        rows.append(
            [hours_and_minutes(history.times[first]), pressure, lowest.junction or MISSING, *levels]
        )
    headings = [
        "From",
        f"Lowest pressure ({units.pressure_name})",
        "At",
        *(f"{tank} ({units.length_name})" for tank in tanks),
    ]
    return Table(headings, rows, left_aligned=(2,))


def _height(lowest: LowestPressure) -> float:
    """A key by which a demand that is cut off comes first, and a time without any demand last."""
    if lowest.pressure is not None:
        return lowest.pressure
    return -math.inf if lowest.junction else math.inf


def _runs_dry(tank: Tank, history: History) -> bool:
    return history.level_range[tank.id].lowest < tank.min_level + DRY_DEPTH


def _tanks_table(network: Network, tanks: list[Tank], history: History) -> Table:
    unit = network.units.length
    rows = []
    runs_dry = []
    for row, tank in enumerate(tanks):
        lowest, highest, final = history.level_range[tank.id]
        levels = (tank.level, final, lowest, highest, tank.min_level, tank.max_level)
        rows.append([tank.id, *(measure(level, unit) for level in levels)])
        if _runs_dry(tank, history):
            runs_dry.append(row)
    first = f"Initial level ({network.units.length_name})"
    headings = ("Tank", first, "Final", "Lowest", "Highest", "Empty at", "Full at")
    return Table(headings, rows, alarming_rows=runs_dry)


def _pumps_table(history: History) -> Table:
    rows = [
        [
            name,
            f"{pump.seconds_running / HOUR:.1f}",
            f"{pump.starts:,}",
            f"{pump.energy:,.1f}",
            money(pump.energy_cost),
            _runs_in_words(pump),
        ]
        for name, pump in history.pumps.items()
    ]
    headings = ("Pump", "Hours", "Starts", "Energy (kWh)", "Energy cost", "Runs")
    total = ("Total", "", "", f"{history.energy:,.1f}", money(history.energy_cost), "")
    return Table(headings, rows, left_aligned=(0, 5), total=total if len(rows) > 1 else ())


def _runs_in_words(pump: PumpHistory) -> str:
    def to_the_minute(time: int) -> str:
        return hours_and_minutes(MINUTE * round(time / MINUTE))

    runs = [
        f"{to_the_minute(start)}-{to_the_minute(stop)}"
        for start, stop in pump.runs[:_MOST_PUMP_RUNS]
    ]
    more = len(pump.runs) - len(runs)
    return ", ".join(runs) + (f" and {more:,} more" if more else "") or "never"


def _energy_in_words(problem: Problem, history: History) -> str:
    words = f"The pumps draw at most {history.peak_power:,.1f} kW together"
    if rate := problem.network.energy.demand_charge:
        words += f", for a demand charge of {money(rate * history.peak_power)}"
    if problem.energy:
        return f"{words}."
    return f"{words}. Energy is priced as in the network file, and is no part of a design's cost."
