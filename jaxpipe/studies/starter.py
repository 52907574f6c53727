"""`init`: a commented problem file and an example price list for a network, ready to run."""

import json
import math
import os
from pathlib import Path

import numpy as np

from jaxpipe.evaluation.snapshots import Snapshot
from jaxpipe.network.inp_reader import read_network
from jaxpipe.network.model import Network
from jaxpipe.network.units import from_si
from jaxpipe.problem.parts import Decision, Size
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import Fault, InputError
from jaxpipe.runtime.writing import check_folder, write_files
from jaxpipe.studies.simulate import simulate

_PROBLEM_FILE = "problem.toml"
_PRICES_FILE = "example_prices.csv"

# Standard diameters, for a network in metric or in US units.
_MILLIMETRES = (
    50, 80, 100, 150, 200, 250, 300, 400, 500, 600, 800, 1000, 1200, 1500, 2000, 3000, 4000, 5200
)  # fmt: skip
_INCHES = (2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 30, 36, 48, 60, 84, 120, 156, 204)
_FEWEST_SIZES = 8
_DIAMETER_TOLERANCE = 1e-9  # relative; a change of units must not make a pipe the next size up
# The share of a file's pipes that the sizes cover. Its very largest are often stand-ins for a
# tank's or a pump's connection.
_PIPES_COVERED = 0.99

_NEW_PIPE_ROUGHNESS = {"H-W": 130, "D-W": 1e-4, "C-M": 0.011}  # by head loss formula, in SI
_CUSTOMARY_PRESSURE = {"m": 20, "ft": 70, "psi": 30, "kPa": 200, "bar": 2}  # in each unit
_CUSTOMARY_METRES_PER_SECOND = 2
_CUSTOMARY_FEET_PER_SECOND = 7

_LEAST_MARGIN = 0.1  # m; a junction with less above the customary pressure gets a limit of its own
_OWN_LIMIT_MARGIN = 1.0  # m; that limit is so far under its pressure, to give a search some freedom

_TEMPLATE = """\
# A starting point, in the units of the network file. Try it: jaxpipe design problem.toml
format = 1
name = {name}
network = {network}
currency = "example"  # a label, such as "USD"

[catalogs.main]
# EXAMPLE PRICES: replace them with your own. Diameters in {diameter}, cost per {length}.
file = "example_prices.csv"
roughness = {roughness:g}  # of a new pipe ({formula})

[[decisions]]
pipes = "all"  # or a list of IDs, or {{ tag = "..." }}
actions = ["size"]  # any of size, leave, clean, duplicate, omit

[limits]
min_pressure = {pressure:g}  # {pressure_name}, at every junction
# max_velocity = {velocity:g}  # {length}/s
{exceptions}
# With no cases, the limits must hold at time 0. With cases, they must hold in each.
# [[cases]]
# name = "peak"
# demand_multiplier = 1.5
#
# [[cases]]
# name = "burst"
# each_closed = "all"  # one case for each pipe; fire_flow makes one for each node
"""

_EXCEPTIONS_HEADING = """
# These junctions, such as pump inlets and those beside a tank, cannot reach that pressure.
[limits.min_pressure_at]
"""


def init(network: str | os.PathLike[str], folder: str | os.PathLike[str] = ".") -> Path:
    """Write problem.toml and example_prices.csv for an .inp file, and return the path of the first.

    It replaces no file. The limits that it writes are such that some design meets them.
    """
    folder = Path(folder)
    source = Path(network)
    _require_free_names(folder)
    model = read_network(source)
    if not model.pipes:
        raise InputError(Fault("the network has no pipes to size.", source))

    sizes = _example_sizes(model)
    problem_text = _problem_text(model, sizes, source, folder)
    contents = {
        _PROBLEM_FILE: problem_text.encode(errors="surrogateescape"),  # a path need not be UTF-8
        _PRICES_FILE: _prices_text(model, sizes).encode(),
    }
    write_files(folder, contents)
    return folder / _PROBLEM_FILE


def _require_free_names(folder: Path) -> None:
    """Refuse a folder that cannot be written to, or that has one of the two files already."""
    names = (_PROBLEM_FILE, _PRICES_FILE)
    check_folder(folder, names, inputs=())
    for name in names:
        if os.path.lexists(folder / name):
            message = "this file exists already. Move it, or choose another folder with --out."
            raise InputError(Fault(message, folder / name))


def _problem_text(network: Network, sizes: list[Size], source: Path, folder: Path) -> str:
    """The problem file to go in `folder`, for the network that was read from `source`."""
    units = network.units
    pressure = _CUSTOMARY_PRESSURE[units.pressure_name]
    own_limits = _own_pressure_limits(network, sizes, pressure * units.pressure)
    return _TEMPLATE.format(
        name=_toml_string(source.stem),
        network=_toml_string(_path_from(folder, source)),
        diameter=units.diameter_name,
        length=units.length_name,
        roughness=_NEW_PIPE_ROUGHNESS[network.headloss] / units.roughness(network.headloss),
        formula=network.headloss,
        pressure=pressure,
        pressure_name=units.pressure_name,
        velocity=_CUSTOMARY_METRES_PER_SECOND if units.metric else _CUSTOMARY_FEET_PER_SECOND,
        exceptions=_exceptions_text(network, own_limits),
    )


def _exceptions_text(network: Network, own_limits: dict[str, float]) -> str:
    """The TOML table for junctions with their own pressure limit (m), or nothing if none has."""
    if not own_limits:
        return ""
    lines = []
    for junction, metres in own_limits.items():
        limit = metres / network.units.pressure
        rounded_down = math.floor(limit * 10) / 10  # to one decimal, and no harder to meet
        lines.append(f"{_toml_string(junction)} = {rounded_down:g}\n")
    return _EXCEPTIONS_HEADING + "".join(lines)


def _prices_text(network: Network, sizes: list[Size]) -> str:
    """The price list as CSV, in the units of the network file."""
    lines = ["diameter,cost,note\n"]
    for size in sizes:
        diameter = from_si(size.diameter, network.units.diameter)
        cost = size.cost * network.units.length
        lines.append(f"{diameter:g},{cost:.2f},example price\n")
    return "".join(lines)


def _toml_string(text: str) -> str:
    """`text` in quotes. TOML escapes what JSON does, and the delete character too."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _path_from(folder: Path, source: Path) -> str:
    """The path by which a file in `folder` names `source`: a relative one, if there is one."""
    try:
        return Path(os.path.relpath(source.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return source.resolve().as_posix()


def _example_sizes(network: Network) -> list[Size]:
    """Standard sizes, up to one that covers the file's pipes and carries its demand at 1 m/s."""
    units = network.units
    diameters = np.array(_MILLIMETRES if units.metric else _INCHES) * units.diameter

    covers_pipes = np.quantile([pipe.diameter for pipe in network.pipes], _PIPES_COVERED)
    at_start = Problem(network).load_cases[0].state
    total_demand = abs(at_start.demands).sum()
    carries_demand = math.sqrt(4 * total_demand / math.pi)  # at 1 m/s, the area equals the flow
    needed = max(covers_pipes, carries_demand)
    largest = int(np.searchsorted(diameters, needed * (1 - _DIAMETER_TOLERANCE)))
    count = max(_FEWEST_SIZES, largest + 1)

    roughness = _NEW_PIPE_ROUGHNESS[network.headloss]
    return [
        Size(diameter=diameter, cost=_example_cost(diameter), roughness=roughness)
        for diameter in diameters[:count].tolist()
    ]


def _example_cost(diameter: float) -> float:
    """A made-up price per metre of pipe, for a diameter in metres."""
    return 20 + 700 * diameter**1.5


def _own_pressure_limits(network: Network, sizes: list[Size], pressure: float) -> dict[str, float]:
    """Lower limits (m) for the junctions that miss `pressure` (m), such that one design meets all.

    That design is the better of two: the pipes as they are built, and all at the largest size.
    """
    problem = Problem(network, [Decision(pipes="all", actions=["size"], catalog=sizes)])
    largest = len(sizes) - 1
    size_tops = [size.diameter * (1 + _DIAMETER_TOLERANCE) for size in sizes]
    next_size_up = np.searchsorted(size_tops, [pipe.diameter for pipe in network.pipes])
    as_built = np.minimum(next_size_up, largest)
    all_largest = np.full(len(network.pipes), largest)

    candidates = []
    for design in (as_built, all_largest):
        (case,) = simulate(problem, design).cases
        if case.converged:
            candidates.append(_limits_met_in(case, network, pressure))
    if not candidates:
        raise InputError(
            "the network does not solve, whatever its pipe sizes. "
            "Run jaxpipe simulate on it to see why."
        )

    def total_concession(limits: dict[str, float]) -> float:
        return sum(pressure - limit for limit in limits.values())

    return min(candidates, key=total_concession)


def _limits_met_in(case: Snapshot, network: Network, pressure: float) -> dict[str, float]:
    """For each junction that misses `pressure` (m) in a solved case, a limit (m) that it meets."""
    limits = {}
    for junction in network.junctions:
        reached = case.nodes[junction.id].pressure
        if reached is not None and reached < pressure + _LEAST_MARGIN:
            limits[junction.id] = reached - _OWN_LIMIT_MARGIN
    return limits
