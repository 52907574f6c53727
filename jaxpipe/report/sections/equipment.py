"""The best design's pumps, tanks and valves, its schedule against the tariff, and its cost."""

import math
from itertools import groupby

from jaxpipe.network.over_time import prices_of
from jaxpipe.problem.energy import days_counted
from jaxpipe.problem.parts import EnergyCost
from jaxpipe.reading.clock import DAY, hours_and_minutes
from jaxpipe.report.blocks import Blocks, Heading, Table
from jaxpipe.report.equipment_items import cost_of_pipes, equipment_items
from jaxpipe.report.formatting import cost_heading, money, span
from jaxpipe.search.result import Result


def equipment_and_cost(result: Result) -> Blocks:
    """All three parts, as far as the problem has them."""
    if not result.designs:
        return
    if result.problem.decides_equipment:
        yield _equipment_table(result)
    if any(pump.schedule and pump.action != "omit" for pump in result.best.pumps.values()):
        yield Heading("Schedule")
        yield _schedule_table(result)
    if result.problem.energy:
        yield Heading("Whole-life cost")
        yield from _split_of_cost(result, result.problem.energy)


def _equipment_table(result: Result) -> Table:
    items = equipment_items(result.problem.network, result.best)
    rows = [(item.name, item.words, money(item.cost) if item.cost else "") for item in items]
    headings = ("Equipment", "Choice", cost_heading(result.problem.currency))
    width = len(headings) if any(cost for *_, cost in rows) else -1
    return Table(headings[:width], [row[:width] for row in rows], left_aligned=(0, 1))


def _schedule_table(result: Result) -> Table:
    """A row for each stretch of the first day in which no speed and no price changes."""
    network = result.problem.solved_network
    pumps = {
        name: pump
        for name, pump in result.best.pumps.items()
        if pump.schedule and pump.action != "omit"
    }
    tariffs = [prices_of(network, pump) for pump in network.pumps if pump.id in pumps]
    steps = [pump.step or DAY for pump in pumps.values()]
    end = max(len(pump.schedule) * (pump.step or DAY) for pump in pumps.values())
    tick = math.gcd(*steps, network.pattern_step, network.pattern_start)

    def cells_at(time: int) -> list[str]:
        period = (time + network.pattern_start) // network.pattern_step
        prices = [tariff[period % len(tariff)] for tariff in tariffs]
        price = span(f"{min(prices):.4g}", f"{max(prices):.4g}", joined_by=" to ")
        return [price, *(_speed(pump.speed_at(time)) for pump in pumps.values())]

    rows = []
    for cells, stretch in groupby(range(0, end, tick), key=cells_at):
        times = list(stretch)
        hours = f"{hours_and_minutes(times[0])}-{hours_and_minutes(times[-1] + tick)}"
        clock = hours_and_minutes((times[0] + network.start_clocktime) % DAY)
        rows.append([clock, hours, *cells])
    headings = ["Clock", "Hours of the run", "Price per kWh", *pumps]
    first = 0 if network.start_clocktime else 1  # a run from midnight needs no other clock
    return Table(headings[first:], [row[first:] for row in rows])


def _speed(speed: float) -> str:
    if speed == 1:
        return "on"
    return f"{speed:g}" if speed else "-"


def _split_of_cost(result: Result, energy: EnergyCost) -> Blocks:
    best = result.best
    problem = result.problem
    assert best.energy_cost is not None and problem.energy_case is not None
    items = list(equipment_items(problem.network, best))
    parts = {"Pipes": cost_of_pipes(problem.network, best)} if best.choices else {}
    for element in ("pump", "tank"):
        if cost := sum(item.cost for item in items if item.element == element):
            parts[f"{element.capitalize()}s"] = cost

    case = result.cases[problem.energy_case]
    days = days_counted(energy)
    rate = problem.network.energy.demand_charge
    demand_charge = days * rate * case.period.peak_power if case.period else 0.0
    parts["Energy"] = best.energy_cost - demand_charge
    if demand_charge:
        parts["Demand charge"] = demand_charge

    rows = [(name, money(cost), f"{cost / (best.cost or 1):.0%}") for name, cost in parts.items()]
    headings = ("Part", cost_heading(problem.currency), "Share")
    yield Table(headings, rows, total=("Total", money(best.cost), ""))
    daily = f"A day of the case '{case.name}' costs {money(best.energy_cost / days)} to pump"
    yield f"{daily}, and counts {life_in_words(energy)}."


def life_in_words(energy: EnergyCost) -> str:
    """For how long energy counts, as words that follow "counts"."""
    if energy.days is not None:
        return "once" if energy.days == 1 else f"{energy.days:,g} times"
    assert energy.discount_rate is not None
    return (
        f"{days_counted(energy):,.0f} times: the present worth of {energy.years:g} years"
        f" at {100 * energy.discount_rate:g}%"
    )
