"""Where a decision's options lie on one axis of diameters.

The axis is the bore itself where a decision only sizes or omits, with one size for each diameter.
Elsewhere it is the equivalent diameter: that of one pipe, as rough as the old one, with the
capacity that the option gives.
"""

from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.prepared.pipe_tables import THIN, friction
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.pipes import DIAMETER_EXPONENT, FLOW_EXPONENT, speed_per_flow
from jaxpipe.network.model import Network, Pipe
from jaxpipe.problem.decisions.variable import Variable
from jaxpipe.problem.problem import Problem


def diameters_on_axis(network: Network, variable: Variable) -> np.ndarray:
    """The diameter (options,) of each option in metres. No pipe at all counts as a thin one."""
    if not variable.pipes:
        return 1.0 + np.arange(len(variable.options))  # this only keeps the options in their order
    only_sizes = all(option.action in ("size", "omit") for option in variable.options)
    if only_sizes and not variable.has_rival_products:
        sizes = [option.size for option in variable.options]
        diameters = np.array([size.bore if size else 0.0 for size in sizes])
    else:
        diameters = _equivalent_diameters(network, variable)

    is_laid = diameters > 0
    smallest = diameters[is_laid].min() if is_laid.any() else variable.pipes[0].diameter
    return np.where(is_laid, diameters, THIN * smallest)


def _equivalent_diameters(network: Network, variable: Variable) -> np.ndarray:
    """Each option's equivalent diameter, or 0 if it omits the pipe. A group goes by its first."""
    old = variable.pipes[0]
    capacities = []
    for option in variable.options:
        laid = [pipe for pipe in variable.build(old, option) if pipe and not pipe.closed]
        capacities.append(sum(_capacity(network, pipe) for pipe in laid))

    growth = np.array(capacities) / _capacity(network, old)
    exponent = FLOW_EXPONENT[network.headloss] / DIAMETER_EXPONENT[network.headloss]
    return old.diameter * growth**exponent


def _capacity(network: Network, pipe: Pipe) -> float:
    """The pipe's flow at a given loss, up to a factor that all pipes share."""
    law = friction(network, pipe.length, pipe.diameter, pipe.roughness)
    resistance = law.resistance
    if network.headloss == "D-W":
        # Swamee and Jain's friction factor at 1 m/s, without its constant.
        reynolds = law.reynolds / speed_per_flow(pipe.diameter)
        friction_factor = np.log10(law.roughness + 5.74 / reynolds**0.9) ** -2
        resistance = friction_factor * resistance
    return float(resistance ** (-1 / FLOW_EXPONENT[network.headloss]))


_KNOT_DECIMALS = 9  # of log(diameter); options that agree so far share a knot


class Knots(NamedTuple):
    """One decision's options by rising diameter. Of several with one diameter, the cheapest stands.

    Each array is (knots,).
    """

    options: np.ndarray  # their numbers
    diameters: np.ndarray  # m
    costs: np.ndarray


def option_diameters(problem: Problem) -> list[np.ndarray]:
    """For each decision, where its options (options,) lie on its axis of diameters."""

    def find() -> list[np.ndarray]:
        return [diameters_on_axis(problem.network, variable) for variable in problem.variables]

    return prepare(problem).cached("axes", find)


def find_knots(problem: Problem) -> list[Knots]:
    """The knots of each decision."""

    def find() -> list[Knots]:
        return list(map(knots_of, problem.variables, option_diameters(problem)))

    return prepare(problem).cached("knots", find)


def knots_of(variable: Variable, diameters: np.ndarray, offered: np.ndarray | None = None) -> Knots:
    """The knots of a variable's options, or of those that are marked as `offered`."""
    numbers = np.arange(len(diameters)) if offered is None else np.flatnonzero(offered)
    # Options go by rising cost, so the first with each diameter is the cheapest.
    _, firsts = np.unique(np.log(diameters[numbers]).round(_KNOT_DECIMALS), return_index=True)
    options = numbers[firsts]
    costs = np.array([variable.options[option].cost for option in options])
    return Knots(options=options, diameters=diameters[options], costs=costs)


class KnotTable(NamedTuple):
    """The knots of all decisions, as arrays (variables, knots) filled up with each one's last."""

    options: np.ndarray
    diameters: np.ndarray
    costs: np.ndarray
    counts: np.ndarray  # (variables, 1) how many knots are real


def tabulate_knots(all_knots: list[Knots], least_width: int = 0) -> KnotTable:
    """Put the decisions' knots in one table, in which a short row repeats its last."""
    counts = np.array([[len(knots.options)] for knots in all_knots])
    width = max(counts.max(), least_width)

    def table(rows: list[np.ndarray]) -> np.ndarray:
        return np.array([np.pad(row, (0, width - len(row)), mode="edge") for row in rows])

    return KnotTable(
        options=table([knots.options for knots in all_knots]),
        diameters=table([knots.diameters for knots in all_knots]),
        costs=table([knots.costs for knots in all_knots]),
        counts=counts,
    )
