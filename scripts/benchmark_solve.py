#!/usr/bin/env python3
"""The speed of `jaxpipe.solve` against EPANET in the same run, and the cost of its gradient.

JAX is imported only within functions, after the process has been pinned to its core.
"""

import ctypes
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import click
import numpy as np
from benchmark import (
    EPANET_DEFAULT_ACCURACY,
    EPANET_SHARE,
    EPANET_TIGHT_ACCURACY,
    PIPES_PER_BATCH,
    RATIO_REPEATS,
    is_network_file,
    pin_to_one_core,
    print_header,
    print_row,
    seconds,
)
from epanet_loop import Samples, compile_loop, epanet_states

import jaxpipe
from jaxpipe.cli.devices import on_device
from jaxpipe.cli.messages import plain_messages
from jaxpipe.network.instant import instant

SPREAD = 0.2  # each value is the file's, times a factor within so much of 1


class Workload(NamedTuple):
    """One batch, as EPANET's loop and as `solve` take it."""

    name: str
    samples: Samples
    keywords: dict[str, Any]


def workloads(network: jaxpipe.Network) -> Iterator[Workload]:
    """Every roughness and demand at random, as in a Monte Carlo study; then every diameter."""
    random = np.random.default_rng(0)
    count = 1 << int(np.log2(PIPES_PER_BATCH / len(network.pipes)))

    def factors(elements: int) -> np.ndarray:
        return random.uniform(1 - SPREAD, 1 + SPREAD, (count, elements))

    def varied(field: str) -> np.ndarray:
        return factors(len(network.pipes)) * [getattr(pipe, field) for pipe in network.pipes]

    roughness = varied("roughness")
    of_demands = factors(len(network.junctions))
    keywords = {"roughness": roughness, "demand": instant(network).demands * of_demands}
    yield Workload("roughness, demand", Samples("roughness", roughness, of_demands), keywords)
    diameter = varied("diameter")
    yield Workload("diameter", Samples("diameter", diameter, None), {"diameter": diameter})


def in_turns(*calls: Callable[[], object]) -> np.ndarray:
    """The seconds (calls, repeats) of each. They take turns, so that drift affects all alike."""
    for call in calls:
        call()
    return np.transpose([[seconds(call) for call in calls] for _ in range(RATIO_REPEATS)])


def print_ratio_rows(name: str, network: jaxpipe.Network, loop: ctypes.CDLL) -> None:
    for workload in workloads(network):
        count = len(workload.samples.values)
        few = workload.samples.first(count // EPANET_SHARE)
        solve = partial(jaxpipe.solve, network, **workload.keywords)
        with epanet_states(network, few, loop) as epanet:
            theirs, ours = in_turns(partial(epanet, EPANET_DEFAULT_ACCURACY), solve)
            expected = epanet(EPANET_TIGHT_ACCURACY)
        theirs /= len(few.values)
        ours /= count
        error = abs(solve().head[: len(expected)] - expected).max()
        times = [f"{median(each) * 1e6:.1f}" for each in (theirs, ours)]
        print_row(
            name, workload.name, *times, f"{median(theirs / ours):.1f}x", f"{error * 1e3:.2f}"
        )


def print_gradient_row(name: str, network: jaxpipe.Network) -> None:
    """Time a misfit of all heads under `jit`, alone and with its gradient in all roughnesses."""
    import jax

    roughness = jax.numpy.asarray(next(workloads(network)).keywords["roughness"])
    observed = jaxpipe.solve(network).head

    def misfit(roughness: jax.Array) -> jax.Array:
        return ((jaxpipe.solve(network, roughness=roughness).head - observed) ** 2).sum()

    def finished(function: Callable[[jax.Array], Any]) -> Callable[[], object]:
        jitted = jax.jit(function)
        return lambda: jax.block_until_ready(jitted(roughness))

    alone, with_gradient = in_turns(finished(misfit), finished(jax.value_and_grad(misfit)))
    times = [f"{median(each) / len(roughness) * 1e6:.1f}" for each in (alone, with_gradient)]
    print_row(name, *times, f"{median(with_gradient / alone):.1f}")


def load(source: str) -> jaxpipe.Network:
    if is_network_file(source):
        return jaxpipe.read_network(source)
    return jaxpipe.load_problem(source).network


@click.command(epilog="Example: python scripts/benchmark_solve.py balerma my_network.inp")
@click.argument("sources", metavar="(PROBLEM | NETWORK.inp)...", nargs=-1, required=True)
@click.option("--device", type=click.Choice(["auto", "cpu", "gpu"]), default="auto")
def main(sources: tuple[str, ...], device: str) -> None:
    """Time solve against EPANET, each on one core and with every head and flow read back. Run
    nothing else meanwhile.
    """
    pin_to_one_core()
    with plain_messages(), on_device(device, required=False, cache=False, cpu_devices=1):
        networks = {source: load(source) for source in sources}
        loop = compile_loop()
        print_header("Network", "Varied", "EPANET (µs)", "jaxpipe (µs)", "Ratio", "Error (mm)")
        for name, network in networks.items():
            print_ratio_rows(name, network, loop)
        print_header("Network", "Solve (µs)", "With its gradient (µs)", "Solves")
        for name, network in networks.items():
            print_gradient_row(name, network)


if __name__ == "__main__":
    main()
