"""What a design does to each pump, tank and valve, in words and with its price."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxpipe.evaluation.design import Design
from jaxpipe.network.inp_links import setting_unit
from jaxpipe.network.model import Network, Tank, Valve
from jaxpipe.network.units import Units, from_si
from jaxpipe.problem.decisions.equipment import as_size
from jaxpipe.problem.decisions.equipment_checks import setting_quantity
from jaxpipe.problem.decisions.equipment_designs import PumpChoice, TankChoice, ValveChoice
from jaxpipe.problem.parts import Action

_NOTHING_BOUGHT = {"leave": "as it is", "omit": "omitted"}


class EquipmentItem(NamedTuple):
    """One pump, tank or valve under decision."""

    element: str  # "pump", "tank" or "valve"
    id: str
    action: Action
    words: str  # what it becomes
    cost: float

    @property
    def name(self) -> str:
        return f"{self.element} {self.id}"


def equipment_items(network: Network, design: Design) -> Iterator[EquipmentItem]:
    """The decided pumps, then the tanks, and then the valves."""
    units = network.units
    for name, pump in design.pumps.items():
        cost = pump.model.cost if pump.model else 0.0
        yield EquipmentItem("pump", name, pump.action, _pump_in_words(pump, units), cost)
    for tank in (tank for tank in network.tanks if tank.id in design.tanks):
        choice = design.tanks[tank.id]
        cost = choice.size.cost if choice.size else 0.0
        yield EquipmentItem(
            "tank", tank.id, choice.action, _tank_in_words(tank, choice, units), cost
        )
    for valve in (valve for valve in network.valves if valve.id in design.valves):
        setting = design.valves[valve.id]
        words = _valve_in_words(valve, setting, units)
        yield EquipmentItem("valve", valve.id, setting.action, words, cost=0.0)


def cost_of_pipes(network: Network, design: Design) -> float:
    """A design's cost without its energy, pumps and tanks."""
    capital = design.cost if design.capital_cost is None else design.capital_cost
    return max(capital - sum(item.cost for item in equipment_items(network, design)), 0.0)


def _length(metres: float, units: Units) -> str:
    return f"{from_si(metres, units.length):g} {units.length_name}"


def _pump_in_words(pump: PumpChoice, units: Units) -> str:
    if pump.action == "omit":
        return _NOTHING_BOUGHT["omit"]
    parts = []
    if pump.model:
        parts.append(f"model {pump.model.name}")
    if pump.duplicate:
        parts[-1] += f" in parallel, as {pump.duplicate}"
    if pump.trigger:
        on, off = (_length(level, units) for level in pump.trigger)
        parts.append(f"on at {on} and off at {off} in {pump.tank}")
    if pump.schedule:
        parts.append("on a schedule" if any(pump.schedule) else "never runs")
    return "; ".join(parts) or _NOTHING_BOUGHT["leave"]


def _tank_in_words(tank: Tank, choice: TankChoice, units: Units) -> str:
    if choice.size is None:
        return _NOTHING_BOUGHT[choice.action]
    built = as_size(tank, choice.size)
    words = f"diameter {_length(choice.size.diameter, units)}"
    if choice.size.max_level is not None:
        words += f", full at {_length(built.max_level, units)}"
    if choice.size.elevation is not None:
        words += f", floor at {_length(built.elevation, units)}"
    return words


def _valve_in_words(valve: Valve, choice: ValveChoice, units: Units) -> str:
    if choice.setting is None:
        return _NOTHING_BOUGHT["leave"]
    names = {"pressure": units.pressure_name, "flow": units.flow_name, "PCV": "% open"}
    setting = from_si(choice.setting, setting_unit(valve.kind, units))
    return f"set to {setting:g} {names.get(setting_quantity(valve), '')}".strip()
