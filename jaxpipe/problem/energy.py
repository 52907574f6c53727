"""A problem's energy: its checks, its tariff as the network holds one, and its present worth."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from jaxpipe.network.inp_edits import unused_id
from jaxpipe.network.model import Network
from jaxpipe.network.over_time import longest_step
from jaxpipe.problem.decisions.equipment_checks import is_between
from jaxpipe.problem.parts import EnergyCost
from jaxpipe.reading.clock import DAY, HOUR, hours_and_minutes
from jaxpipe.reading.faults import Fault, Faults

_DAYS_IN_A_YEAR = 365
_HOURS = DAY // HOUR
_MOST_YEARS = 1000


def days_counted(energy: EnergyCost) -> float:
    """What one day's energy is multiplied by: so many days, or the present worth of the years."""
    if energy.days is not None:
        return energy.days
    assert energy.years is not None and energy.discount_rate is not None
    rate = energy.discount_rate
    worth = -math.expm1(-energy.years * math.log1p(rate)) / rate if rate else energy.years
    return _DAYS_IN_A_YEAR * worth


def check_energy(energy: EnergyCost, faults: Faults) -> None:
    """Add to `faults` what is wrong with an energy cost."""
    for fault in (*_life_faults(energy), *_tariff_faults(energy)):
        faults.add(fault.message, key=("energy", *fault.key))


def _life_faults(energy: EnergyCost) -> Iterator[Fault]:
    has_years = energy.years is not None or energy.discount_rate is not None
    if energy.days is not None and not has_years:
        if not is_between(energy.days, 0, _MOST_YEARS * _DAYS_IN_A_YEAR) or not energy.days:
            yield Fault("days must be a positive number, such as 365.", key=("days",))
    elif energy.days is not None or energy.years is None or energy.discount_rate is None:
        yield Fault("say for how long energy counts: give either days, or years and discount_rate.")
    else:
        if not is_between(energy.years, 0, _MOST_YEARS) or not energy.years:
            yield Fault("years must be a positive number, such as 25.", key=("years",))
        if not is_between(energy.discount_rate, 0, 1) or energy.discount_rate == 1:
            message = "discount_rate is a fraction from 0 to below 1. Write 0.05 for 5%."
            yield Fault(message, key=("discount_rate",))


def _tariff_faults(energy: EnergyCost) -> Iterator[Fault]:
    if energy.price is not None:
        prices = _hourly(energy.price)
        if len(prices) != _HOURS:
            message = (
                f"price has {len(prices)} values. Give one number, or {_HOURS} from midnight on."
            )
            yield Fault(message, key=("price",))
        elif not all(is_between(price, 0) for price in prices):
            yield Fault("a price must be a number from zero up.", key=("price",))
    efficiency = energy.efficiency
    if efficiency is not None and (not is_between(efficiency, 1, 100) or efficiency == 1):
        message = "efficiency is in percent, above 1 and up to 100. Write 75 for 0.75."
        yield Fault(message, key=("efficiency",))


def _hourly(price: float | Sequence[float]) -> list[float]:
    return [price] * _HOURS if isinstance(price, int | float) else list(price)


def with_tariff(network: Network, energy: EnergyCost | None) -> Network:
    """The network with the problem's price and efficiency, where it has them, for every pump."""
    if energy and energy.efficiency is not None:
        network = replace(
            network,
            energy=replace(network.energy, efficiency=energy.efficiency),
            pumps=tuple(replace(pump, efficiency_curve=()) for pump in network.pumps),
        )
    if not energy or energy.price is None:
        return network

    prices = _hourly(energy.price)
    pumps = tuple(replace(pump, price=0.0, price_pattern=None) for pump in network.pumps)
    if len(set(prices)) == 1:
        flat = replace(network.energy, price=float(prices[0]), price_pattern=None)
        return replace(network, pumps=pumps, energy=flat)

    midnight = network.pattern_start - network.start_clocktime  # s into the patterns
    changes = [midnight + hour * HOUR for hour in range(_HOURS) if prices[hour] != prices[hour - 1]]
    step = math.gcd(network.pattern_step, DAY, *changes)
    repeats = network.pattern_step // step
    patterns = {
        name: tuple(factor for factor in factors for _ in range(repeats))
        for name, factors in network.patterns.items()
    }
    name = unused_id("tariff", "", patterns)
    hours = [(time - midnight) % DAY // HOUR for time in range(0, DAY, step)]
    patterns[name] = tuple(float(prices[hour]) for hour in hours)
    return replace(
        network,
        pumps=pumps,
        patterns=patterns,
        pattern_step=step,
        energy=replace(network.energy, price=1.0, price_pattern=name),
    )


def warn_of_tariff(network: Network, priced: Network, faults: Faults) -> None:
    """Warn if energy that is to count costs nothing, or if its tariff shortens the steps."""
    if not priced.pumps:
        faults.warn("[energy] adds nothing to the cost, since the network has no pump.")
    elif not (priced.energy.price or any(pump.price for pump in priced.pumps)):
        faults.warn("the network file gives energy no price. Add price to [energy], per kWh.")
    if longest_step(priced) < longest_step(network):
        faults.warn(
            f"the price changes within a time step, so steps of"
            f" {hours_and_minutes(longest_step(priced))} are taken, in design.inp too."
        )
