"""The decisions on pumps, tanks and valves that a first problem file shows as comments."""

from collections.abc import Callable

import numpy as np

from jaxpipe.network.inp_links import setting_unit
from jaxpipe.network.model import Network, Pump, Tank, Valve

_Quote = Callable[[str], str]  # writes a TOML string

_EXAMPLE_PUMP = (0.03, 50.0)  # m3/s and m, where the file's own has no curve
_EXAMPLE_DIAMETER = 10.0  # m, likewise
_TRIGGER_SHARES = (0.2, 0.4, 0.6, 0.8, 0.95)  # of a tank's range


def equipment_comments(network: Network, *, over_a_day: bool, quote: _Quote) -> str:
    """Tables that a user can uncomment, all together or one at a time. The costs are examples."""
    tables = []
    if network.pumps:
        tables.append(_pump_model(network, network.pumps[0], quote))
    if network.pumps and over_a_day:
        tables.append(_operation(network, quote))
    if network.tanks:
        tables.append(_tank_size(network, network.tanks[0], quote))
    regulating = [valve for valve in network.valves if valve.kind != "GPV" and valve.setting]
    if regulating and tables:
        tables.append(_valve_setting(network, regulating[0], quote))
    if network.pumps and over_a_day:
        tables.append(_energy(network))
    if not tables:
        return ""
    comments = ["".join(f"# {line}\n" for line in table) for table in tables]
    heading = "\n# Pumps, tanks and valves can be decided too. The costs here are EXAMPLES.\n"
    return heading + "\n".join(comments)


def _numbers(values: list[float], unit: float) -> str:
    return ", ".join(f"{float(f'{value / unit:.4g}'):g}" for value in values)


def _pump_model(network: Network, pump: Pump, quote: _Quote) -> list[str]:
    units = network.units
    flow, head = pump.curve[len(pump.curve) // 2] if pump.curve else _EXAMPLE_PUMP
    flow, head = (flow, head) if flow > 0 and head > 0 else _EXAMPLE_PUMP
    point = f"[{_numbers([flow], units.flow)}, {_numbers([head], units.length)}]"
    return [
        "[[decisions]]",
        f"pumps = [{quote(pump.id)}]",
        'actions = ["leave", "size"]  # any of leave, size, duplicate, omit',
        f'models = [{{ name = "new", curve = [{point}], efficiency = 80, cost = 30000 }}]'
        f"  # [{units.flow_name}, {units.length_name}]",
    ]


def _operation(network: Network, quote: _Quote) -> list[str]:
    lines = [
        "[[decisions]]",
        'pumps = "all"',
        'actions = ["schedule"]  # on or off in each hour, in place of their own controls',
    ]
    for tank in network.tanks[:1]:
        levels = np.interp(_TRIGGER_SHARES, (0, 1), (tank.min_level, tank.max_level)).tolist()
        lines.append(
            f'# or actions = ["trigger"], with tank = {quote(tank.id)}'
            f" and levels = [{_numbers(levels, network.units.length)}]"
        )
    return lines


def _tank_size(network: Network, tank: Tank, quote: _Quote) -> list[str]:
    units = network.units
    wider = 1.25 * (tank.diameter if tank.diameter and not tank.volume_curve else _EXAMPLE_DIAMETER)
    return [
        "[[decisions]]",
        f"tanks = [{quote(tank.id)}]",
        'actions = ["leave", "size"]  # any of leave, size, omit',
        f"sizes = [{{ diameter = {_numbers([wider], units.length)}, cost = 200000 }}]"
        f"  # {units.length_name}; each may have an elevation and a max_level",
    ]


def _valve_setting(network: Network, valve: Valve, quote: _Quote) -> list[str]:
    settings = [share * (valve.setting or 0) for share in (0.8, 0.9, 1)]
    return [
        "[[decisions]]",
        f"valves = [{quote(valve.id)}]",
        'actions = ["set"]',
        f"settings = [{_numbers(settings, setting_unit(valve.kind, network.units))}]",
    ]


def _energy(network: Network) -> list[str]:
    lines = [
        "[energy]  # adds its present worth to the cost; with tanks, it needs refill = true",
        "years = 25",
        "discount_rate = 0.05",
    ]
    if not (network.energy.price or any(pump.price for pump in network.pumps)):
        lines.append("price = 0.15  # per kWh, or 24 prices from midnight; the network has none")
    return lines
