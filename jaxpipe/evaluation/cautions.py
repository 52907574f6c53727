"""What EPANET would warn of in a design, and what an engineer would, though no limit is broken."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxpipe.evaluation.envelope import Envelope, Extreme, envelope_of
from jaxpipe.evaluation.finer_steps import caution_of_finer_steps
from jaxpipe.evaluation.period.record import record_of
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.rule_checks import case_and_time
from jaxpipe.network.model import Pump
from jaxpipe.network.pump_curves import highest_flow, shutoff_head
from jaxpipe.problem.decisions.as_built import as_built_designs
from jaxpipe.problem.decisions.equipment_designs import build_equipment
from jaxpipe.problem.decisions.pipe_designs import stranded_wells
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.clock import hours_and_minutes
from jaxpipe.reading.faults import NAMES_SHOWN, listed

_NEGLIGIBLE_PRESSURE = 1e-3  # m
_NEGLIGIBLE_FLOW = 1e-6  # m3/s
# A pressure is far above the network's own highest if it is beyond both of these.
_FAR_ABOVE_TIMES = 1.5
_FAR_ABOVE_METRES = 20.0
_MOST_OF_ITS_FLOW = 0.5
_WELL_BELOW = 0.1  # of a tank's range


def cautions_for(problem: Problem, design: Sequence[int], envelope: Envelope) -> tuple[str, ...]:
    """A sentence for each kind of trouble that a design, given as option numbers, has."""
    found = _Cautions(problem, design, envelope)
    cautions = [*found.of_junctions(), *found.of_valves(), *found.of_pumps()]
    if wells := stranded_wells(problem, design):
        cautions.append(
            f"the design cuts off the inflow at {listed(wells)}, so that stops."
            " In design.inp it is zero."
        )
    network = problem.network
    has_wells = any(case.wells(network).any() for case in problem.load_cases)
    # Under gravity alone, no design can raise a pressure above the static one.
    # With other pumps or tanks, no design is the network as built.
    if problem.variables and (network.pumps or has_wells) and not problem.decides_equipment:
        cautions += found.beside_as_built()
    cautions += _of_drained_tanks(problem, design)
    cautions += caution_of_finer_steps(problem, design)
    return tuple(cautions)


def _of_drained_tanks(problem: Problem, design: Sequence[int]) -> Iterator[str]:
    """Tanks that end well below their start, in the run whose energy counts."""
    if problem.energy_case is None:
        return
    solves = record_of(problem, design, problem.energy_case).notable
    if solves is None:
        return
    drained = [
        tank.id
        for tank, final in zip(problem.network.tanks, solves.level[-1], strict=True)
        if tank.level - final > _WELL_BELOW * (tank.max_level - tank.min_level)
    ]
    if drained:
        yield (
            f"these tanks end the run well below their start: {listed(drained)}. The energy to"
            " refill them is no part of the cost. Consider refill = true."
        )


class _Cautions:
    """Words for what one design's envelope shows."""

    def __init__(self, problem: Problem, design: Sequence[int], envelope: Envelope) -> None:
        self._problem = problem
        self._envelope = envelope
        self._network = problem.network
        built = {link.id: link for link in build_equipment(problem, design).network.links}
        numbering = prepare(problem).numbering
        links = [numbering.network.links[slot.link] for slot in numbering.equipment]
        self._equipment = [built.get(link.id, link) for link in links]

    def of_junctions(self) -> Iterator[str]:
        """Demands that are not met in full, or are drawn at a negative pressure."""
        lowest = self._envelope.lowest_pressure
        model = self._network.pressure_demand
        needed = model.required if model else 0.0
        short = np.flatnonzero(lowest.value < needed - _NEGLIGIBLE_PRESSURE)
        if not short.size:
            return
        short = short[np.argsort(lowest.value[short], kind="stable")]
        names = [self._network.junctions[row].id for row in short.tolist()]
        worst = f"{self._pressure(lowest.value[short[0]])}{self._when(lowest, short[0])}"
        if model is None:
            yield f"the pressure is negative at {listed(names)}. At {names[0]} it is {worst}."
            return
        of_span = max(lowest.value[short[0]] - model.minimum, 0) / (model.required - model.minimum)
        yield (
            f"the demand is not met in full at {listed(names)}."
            f" {names[0]} gets {of_span**model.exponent:.1%} of it, at {worst}."
        )

    def of_valves(self) -> Iterator[str]:
        """Valves that are open and still cannot reach their settings."""
        pressure, flow = self._envelope.unmet_pressure, self._envelope.unmet_flow
        for place in _first(pressure.value > _NEGLIGIBLE_PRESSURE):
            yield (
                f"valve {self._equipment[place].id} cannot reach its setting"
                f"{self._when(pressure, place)}: it stays open for the demands behind it, and is"
                f" {self._pressure(pressure.value[place])} short."
                " EPANET 2.3 gives no usable heads then."
            )
        for place in _first(flow.value > _NEGLIGIBLE_FLOW):
            yield (
                f"valve {self._equipment[place].id} cannot deliver its flow"
                f"{self._when(flow, place)}: it is open, and {self._flow(flow.value[place])} short."
            )

    def of_pumps(self) -> Iterator[str]:
        """Pumps beyond either end of their curves."""
        curves = [link.curve if isinstance(link, Pump) else () for link in self._equipment]
        most_flow = np.array([highest_flow(curve) if curve else np.inf for curve in curves])
        most_lift = np.array([shutoff_head(curve) if curve else np.inf for curve in curves])
        flow, shut = self._envelope.pump_flow, self._envelope.shut
        for place in _first(flow.value > most_flow + _NEGLIGIBLE_FLOW):
            yield (
                f"pump {self._equipment[place].id} exceeds its maximum flow"
                f"{self._when(flow, place)}: it carries {self._flow(flow.value[place])} as at full"
                f" speed, and its curve ends at {self._flow(most_flow[place])}."
            )
        for place in _first(shut.value > most_lift):
            yield (
                f"pump {self._equipment[place].id} cannot deliver the head that it faces"
                f"{self._when(shut, place)}, and is closed."
            )

    def beside_as_built(self) -> Iterator[str]:
        """Pressures far above those of the file's own pipes, and pumps far below their flow."""
        own_design = as_built_designs(self._problem.variables)[-1].tolist()
        own = envelope_of(self._problem, own_design, may_hurry=True)
        if own is None:
            return
        highest = self._envelope.highest_pressure
        row = int(highest.value.argmax())
        usual = own.highest_pressure.value.max()
        if highest.value[row] > max(_FAR_ABOVE_TIMES * usual, usual + _FAR_ABOVE_METRES) > 0:
            yield (
                f"the pressure at {self._network.junctions[row].id} reaches"
                f" {self._pressure(highest.value[row])}{self._when(highest, row)}, far above the"
                f" network's own highest of {self._pressure(usual)}. Consider a max_pressure."
            )
        flow = np.maximum(self._envelope.pump_flow.value, 0)
        own_flow = own.pump_flow.value
        # One that never runs may only have had no need to.
        has_run = np.isfinite(self._envelope.pump_flow.value)
        for place in _first(has_run & (flow + _NEGLIGIBLE_FLOW < _MOST_OF_ITS_FLOW * own_flow)):
            yield (
                f"pump {self._equipment[place].id} has lost most of its flow: it gives at most"
                f" {self._flow(flow[place])}, and {self._flow(own_flow[place])} with the network's"
                " own pipes."
            )

    def _when(self, extreme: Extreme, place: int) -> str:
        case, time = case_and_time(self._problem, extreme, place)
        return f" in the case '{case}'" + ("" if time is None else f" at {hours_and_minutes(time)}")

    def _pressure(self, metres: float) -> str:
        units = self._network.units
        return f"{metres / units.pressure:,.2f} {units.pressure_name}"

    def _flow(self, flow: float) -> str:
        units = self._network.units
        return f"{float(f'{flow / units.flow:.4g}'):g} {units.flow_name}"


def _first(marks: np.ndarray) -> list[int]:
    """The first few of the places that are marked."""
    return np.flatnonzero(marks)[:NAMES_SHOWN].tolist()
