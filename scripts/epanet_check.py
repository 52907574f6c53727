"""EPANET's verdict on a design, with which benchmark_costs.py confirms what jaxpipe finds."""

import os
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from epanet import toolkit as en

import jaxpipe
from jaxpipe.problem.decisions.design_file import design_inp
from jaxpipe.problem.decisions.pipe_designs import build_pipes
from jaxpipe.problem.decisions.segments import SplitDesign, jointed

ACCURACY = 1e-8
MOST_TRIALS = 500
FLAT_PATTERN = "flat"  # a new pattern's only multiplier is 1


def holds_in_epanet(problem: jaxpipe.Problem, design: np.ndarray | SplitDesign) -> bool:
    """Whether every limit holds when EPANET solves the design's .inp file in each load case."""
    _require_only_demands_to_differ(problem)
    if isinstance(design, SplitDesign):
        problem, options = jointed(problem, design)
    else:
        options = tuple(design.tolist())
    network = problem.network
    duplicates = build_pipes(problem, options).duplicates
    project = _open(design_inp(problem, options))

    nodes = [en.getnodeindex(project, junction.id) for junction in network.junctions]
    # A duplicate has the limits and the length of the pipe that it lies beside.
    pipe_numbers = {pipe.id: number for number, pipe in enumerate(network.pipes)}
    pipe_numbers |= {twin.id: network.link_index[name] for name, twin in duplicates.items()}
    links = {en.getlinkindex(project, name): number for name, number in pipe_numbers.items()}

    holds = True
    for case in problem.load_cases:
        _set_demands(project, nodes, case.state.demands / network.units.flow)
        en.openH(project)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            en.initH(project, en.INITFLOW)
            en.runH(project)
        holds &= _junctions_hold(project, network, nodes, case.limits)
        holds &= _pipes_hold(project, network, links, case.limits)
        en.closeH(project)
    en.deleteproject(project)
    return holds


def _require_only_demands_to_differ(problem: jaxpipe.Problem) -> None:
    """Raise if a load case closes a link or is at a later time, which this check cannot follow."""
    states = [case.state for case in problem.load_cases]
    closes_links = any(state.out_of_service or state.closed_duplicate for state in states)
    if closes_links or any(case.time for case in problem.cases):
        raise jaxpipe.InputError(
            "this benchmark checks only load cases that differ in their demands and limits."
        )


def _open(inp_file: bytes) -> Any:
    """An EPANET project of this file's content, set to solve tightly with the demands as given."""
    project = en.createproject()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "design.inp"
        path.write_bytes(inp_file)
        en.open(project, str(path), os.devnull, "")
    en.setoption(project, en.ACCURACY, ACCURACY)
    en.setoption(project, en.TRIALS, MOST_TRIALS)
    en.setoption(project, en.DEMANDMULT, 1)
    en.addpattern(project, FLAT_PATTERN)
    return project


def _set_demands(project: Any, nodes: list[int], demands: np.ndarray) -> None:
    """Replace all the demands of each of these nodes with one, given in the file's unit."""
    first_demand = 1
    for node, demand in zip(nodes, demands, strict=True):
        for _ in range(en.getnumdemands(project, node)):
            en.deletedemand(project, node, first_demand)
        en.adddemand(project, node, demand, FLAT_PATTERN, "")


def _junctions_hold(
    project: Any, network: jaxpipe.Network, nodes: list[int], limits: Mapping[str, np.ndarray]
) -> bool:
    """Whether the solved heads and pressures are within their limits at the junctions `nodes`."""
    heads_in_file_units = [en.getnodevalue(project, node, en.HEAD) for node in nodes]
    head = np.array(heads_in_file_units) * network.units.length
    pressure = head - [junction.elevation for junction in network.junctions]
    high_enough = (head >= limits["min_head"]) & (pressure >= limits["min_pressure"])
    low_enough = pressure <= limits["max_pressure"]
    return bool((high_enough & low_enough).all())


def _pipes_hold(
    project: Any, network: jaxpipe.Network, links: dict[int, int], limits: Mapping[str, np.ndarray]
) -> bool:
    """Whether the solved velocities and head losses are within their limits.

    `links` maps EPANET's index of each pipe to the number of the network's pipe that it stands for.
    """

    def in_metres(quantity: int) -> np.ndarray:
        values = [en.getlinkvalue(project, link, quantity) for link in links]
        return np.array(values) * network.units.length

    numbers = list(links.values())
    lengths = np.array([network.pipes[number].length for number in numbers])
    loss_per_km = 1000 * in_metres(en.HEADLOSS) / lengths
    slow_enough = in_metres(en.VELOCITY) <= limits["max_velocity"][numbers]
    gentle_enough = loss_per_km <= limits["max_headloss_gradient"][numbers]
    return bool((slow_enough & gentle_enough).all())
