"""EPANET at its fastest, for benchmarks to time: many designs in the C loop of epanet_loop.c."""

import ctypes
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

import jaxpipe
from jaxpipe.network.units import HORSEPOWER

# From diameters (designs, pipes) in the file's unit, and EPANET's accuracy or None for the file's,
# to each design's smallest pressure margin (designs,) in metres.
Solver = Callable[[np.ndarray, float | None], np.ndarray]


def compile_loop() -> ctypes.CDLL:
    """Compile epanet_loop.c against the installed EPANET library, and load it."""
    try:
        import epanet
    except ImportError:
        raise jaxpipe.InputError(
            'the ratio needs EPANET. Install it with: pip install ".[benchmarks]"'
        ) from None
    library = Path(epanet.__file__).parent
    source = Path(__file__).with_name("epanet_loop.c")
    linking = [f"-L{library}", "-lepanet2", f"-Wl,-rpath,{library}"]
    with tempfile.TemporaryDirectory() as folder:
        target = f"{folder}/loop.so"
        command = ["cc", "-O2", "-shared", "-fPIC", str(source), "-o", target, *linking]
        try:
            subprocess.run(command, check=True)
        except (OSError, subprocess.CalledProcessError):
            raise jaxpipe.InputError(
                "the ratio needs a C compiler named cc. Install one, or use --no-ratio."
            ) from None
        return ctypes.CDLL(target)


@contextmanager
def epanet_solver(problem: jaxpipe.Problem, loop: ctypes.CDLL) -> Iterator[Solver]:
    """Open in EPANET a problem that only sizes pipes, in one load case, and give its solver."""
    from epanet import toolkit as en

    network = problem.network
    project = _open(network)
    links = _renew_pipes(project, problem)
    period = problem.load_cases[0].period
    if period:
        en.settimeparam(project, en.DURATION, period.duration)
    en.openH(project)

    limits = problem.load_cases[0].limits
    elevation = np.array([junction.elevation for junction in network.junctions])
    least_heads = np.maximum(elevation + limits["min_pressure"], limits["min_head"])
    floors = least_heads / network.units.length
    reads_velocity = bool(np.isfinite(limits["max_velocity"]).any())

    own_accuracy = en.getoption(project, en.ACCURACY)

    def solve(diameters: np.ndarray, accuracy: float | None) -> np.ndarray:
        en.setoption(project, en.ACCURACY, accuracy or own_accuracy)
        designs, pipes = diameters.shape
        surplus = np.empty(designs)
        loop.smallest_surplus(
            ctypes.c_void_p(int(project)),
            designs,
            pipes,
            len(floors),
            int(reads_velocity),
            int(period is not None),
            _pointer(links),
            _pointer(diameters),
            _pointer(floors),
            _pointer(surplus),
        )
        return surplus * network.units.length

    try:
        yield solve
    finally:
        en.deleteproject(project)


class Samples(NamedTuple):
    """Values of one field of every pipe, and perhaps factors on every demand."""

    field: Literal["diameter", "roughness"]
    values: np.ndarray  # (samples, pipes) in SI
    demand_factors: np.ndarray | None  # (samples, junctions)

    def first(self, count: int) -> "Samples":
        factors = None if self.demand_factors is None else self.demand_factors[:count]
        return Samples(self.field, self.values[:count], factors)


@contextmanager
def epanet_states(
    network: jaxpipe.Network, samples: Samples, loop: ctypes.CDLL
) -> Iterator[Callable[[float], np.ndarray]]:
    """Give a function from EPANET's accuracy to the heads (samples, junctions) in metres.

    It reads every flow back too.
    """
    from epanet import toolkit as en

    project = _open(network)
    units = network.units
    unit = units.diameter if samples.field == "diameter" else units.roughness(network.headloss)
    values = samples.values / unit
    links = np.array([en.getlinkindex(project, pipe.id) for pipe in network.pipes], np.intc)
    places = np.zeros((0, 2), np.intc)
    demands = np.zeros(0)
    if samples.demand_factors is not None:
        places = _demand_places(project, network)
        own = [en.getbasedemand(project, *place) for place in places.tolist()]
        demands = np.ascontiguousarray(samples.demand_factors[:, places[:, 0] - 1] * own)
    en.openH(project)

    def solve(accuracy: float) -> np.ndarray:
        en.setoption(project, en.ACCURACY, accuracy)
        heads = np.empty((len(values), len(network.nodes)))
        flows = np.empty((len(values), len(network.links)))
        counts = (len(links), len(places), len(network.nodes), len(network.links))
        loop.every_head_and_flow(
            ctypes.c_void_p(int(project)),
            len(values),
            getattr(en, samples.field.upper()),
            *counts,
            *map(_pointer, (links, places, values, demands, heads, flows)),
        )
        return heads[:, : len(network.junctions)] * units.length

    try:
        yield solve
    finally:
        en.deleteproject(project)


def _demand_places(project: Any, network: jaxpipe.Network) -> np.ndarray:
    """EPANET's indices (demands, 2) of the junction and the category of each demand but zeros."""
    from epanet import toolkit as en

    places = [
        (junction, category)
        for junction in range(1, len(network.junctions) + 1)
        for category in range(1, en.getnumdemands(project, junction) + 1)
        if en.getbasedemand(project, junction, category)
    ]
    return np.array(places, np.intc).reshape(-1, 2)


def _open(network: jaxpipe.Network) -> Any:
    """An EPANET project of the network's file, which reports nothing."""
    from epanet import toolkit as en

    assert network.file
    project = en.createproject()
    en.open(project, str(network.file.path.resolve()), os.devnull, "")
    en.setreport(project, "MESSAGES NO")
    en.setstatusreport(project, en.NO_REPORT)
    _correct_pump_powers(project, network)
    return project


def _correct_pump_powers(project: Any, network: jaxpipe.Network) -> None:
    """Undo a fault in EPANET, which converts the kilowatts of a constant-power pump twice."""
    from epanet import toolkit as en

    for pump in network.pumps:
        if network.units.metric and not pump.curve:
            link = en.getlinkindex(project, pump.id)
            power = en.getlinkvalue(project, link, en.PUMP_POWER)
            en.setlinkvalue(project, link, en.PUMP_POWER, power * HORSEPOWER / 1000)


def _renew_pipes(project: Any, problem: jaxpipe.Problem) -> np.ndarray:
    """Give each variable's pipe the roughness of a new one. Returns EPANET's indices of them."""
    from epanet import toolkit as en

    roughness_unit = problem.network.units.roughness(problem.network.headloss)
    links = []
    for variable in problem.variables:
        pipe = variable.pipes[0]
        new_pipe, _ = variable.build(pipe, variable.options[0])
        link = en.getlinkindex(project, pipe.id)
        en.setlinkvalue(project, link, en.ROUGHNESS, new_pipe.roughness / roughness_unit)
        links.append(link)
    return np.array(links, np.intc)


def _pointer(array: np.ndarray) -> ctypes.c_void_p:
    """The address of a contiguous array, for C."""
    return ctypes.c_void_p(array.ctypes.data)
