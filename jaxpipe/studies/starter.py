"""`init`: a commented problem file and an example price list for a network, which run as they are."""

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

_MILLIMETRES = (
    50,
    80,
    100,
    150,
    200,
    250,
    300,
    400,
    500,
    600,
    800,
    1000,
    1200,
    1500,
    2000,
    3000,
    4000,
    5200,
)
_INCHES = (2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 30, 36, 48, 60, 84, 120, 156, 204)
_FEWEST_SIZES = 8
_NEW_PIPE_ROUGHNESS = {"H-W": 130, "D-W": 1e-4, "C-M": 0.011}
_CUSTOMARY_PRESSURE = {"m": 20, "ft": 70, "psi": 30, "kPa": 200, "bar": 2}
_ROOM = 1.0  # m left under what a low junction gets, so that a search has some freedom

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


def init(network: str | os.PathLike[str], folder: str | os.PathLike[str] = ".") -> Path:
    """Write problem.toml and example_prices.csv for an .inp file, and return the first. Replaces no file."""
    folder, source = Path(folder), Path(network)
    names = ("problem.toml", "example_prices.csv")
    check_folder(folder, names, ())
    if taken := [folder / name for name in names if os.path.lexists(folder / name)]:
        raise InputError(
            Fault(
                "this file exists already. Move it, or choose another folder with --out.", taken[0]
            )
        )
    model = read_network(source)
    if not model.pipes:
        raise InputError(Fault("the network has no pipes to size.", source))
    units, sizes = model.units, _example_sizes(model)
    customary = _CUSTOMARY_PRESSURE[units.pressure_name]
    low = _low_junctions(model, sizes, customary * units.pressure)
    exceptions = "".join(
        f"{_quoted(node)} = {math.floor(limit / units.pressure * 10) / 10:g}\n"
        for node, limit in low.items()
    )
    heading = "\n# These junctions, such as pump inlets and those beside a tank, cannot reach that pressure.\n"
    problem = _TEMPLATE.format(
        name=_quoted(source.stem),
        network=_quoted(_path_from(folder, source)),
        diameter=units.diameter_name,
        length=units.length_name,
        roughness=_NEW_PIPE_ROUGHNESS[model.headloss] / units.roughness(model.headloss),
        formula=model.headloss,
        pressure=customary,
        pressure_name=units.pressure_name,
        velocity=2 if units.metric else 7,
        exceptions=f"{heading}[limits.min_pressure_at]\n{exceptions}" if low else "",
    )
    rows = (
        f"{from_si(size.diameter, units.diameter):g},{size.cost * units.length:.2f},example price\n"
        for size in sizes
    )
    prices = "diameter,cost,note\n" + "".join(rows)
    return write_files(
        folder,
        dict(zip(names, (problem.encode(errors="surrogateescape"), prices.encode()), strict=True)),
    )[0]


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=False).replace("\x7f", "\\u007f")


def _path_from(folder: Path, source: Path) -> str:
    try:
        return Path(os.path.relpath(source.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return source.resolve().as_posix()


def _example_sizes(network: Network) -> list[Size]:
    """Standard sizes, up to one that covers the file's pipes and could carry its whole demand at 1 m/s."""
    units = network.units
    diameters = np.array(_MILLIMETRES if units.metric else _INCHES) * units.diameter
    demand = abs(Problem(network).load_cases[0].state.demands).sum()
    # The very largest pipes of a file are often stand-ins for a tank's or a pump's connection.
    needed = max(
        np.quantile([pipe.diameter for pipe in network.pipes], 0.99),
        math.sqrt(4 * demand / math.pi),
    )
    count = max(_FEWEST_SIZES, int(np.searchsorted(diameters, needed * (1 - 1e-9))) + 1)
    roughness = _NEW_PIPE_ROUGHNESS[network.headloss]
    return [
        Size(diameter, 20 + 700 * diameter**1.5, roughness)
        for diameter in diameters[:count].tolist()
    ]


def _low_junctions(network: Network, sizes: list[Size], pressure: float) -> dict[str, float]:
    """Limits of their own for junctions that miss `pressure`, such that one design surely meets them all."""
    problem = Problem(network, [Decision("all", ["size"], sizes)])
    as_built = np.searchsorted(
        [size.diameter * (1 + 1e-9) for size in sizes], [pipe.diameter for pipe in network.pipes]
    )

    def low(case: Snapshot) -> dict[str, float]:
        reached = (
            (junction.id, case.nodes[junction.id].pressure) for junction in network.junctions
        )
        return {
            node: value - _ROOM
            for node, value in reached
            if value is not None and value < pressure + _ROOM / 10
        }

    designs = np.minimum(as_built, len(sizes) - 1), np.full(len(as_built), len(sizes) - 1)
    cases = [simulate(problem, design).cases[0] for design in designs]
    if not any(case.converged for case in cases):
        raise InputError(
            "the network does not solve, whatever its pipe sizes. Run jaxpipe simulate on it to see why."
        )
    return min(
        (low(case) for case in cases if case.converged),
        key=lambda limits: sum(pressure - at for at in limits.values()),
    )
