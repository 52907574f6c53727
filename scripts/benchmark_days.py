#!/usr/bin/env python3
"""The speed of `jaxpipe.evaluate` on whole days, against EPANET in the same run."""

import ctypes
from functools import partial
from pathlib import Path
from statistics import median

import click
import numpy as np
from benchmark import option_diameters, pin_to_one_core, print_header, print_row, seconds
from epanet_loop import compile_loop, epanet_solver

import jaxpipe
from jaxpipe.cli.devices import on_device
from jaxpipe.cli.messages import plain_messages
from jaxpipe.reading.clock import DAY

DESIGNS = 1024
TIMED_IN_EPANET = 64  # of those
REPEATS = 5
WIDENED_SHARE = 0.1  # of the pipes; narrowing them would empty tanks
WIDER = 1.2

EPANET_TIGHT_ACCURACY = 1e-6  # for checking answers against it
AGREEMENT = 0.02  # m


def day_problem(path: str) -> jaxpipe.Problem:
    """A day of a network, each of whose pipes may stay as it is or be wider."""
    network = jaxpipe.read_network(path)
    decisions = [
        jaxpipe.Decision(
            pipes=[pipe.id],
            actions=["size"],
            catalog=[
                jaxpipe.Size(pipe.diameter, cost=1),
                jaxpipe.Size(pipe.diameter * WIDER, cost=2),
            ],
        )
        for pipe in network.pipes
    ]
    customers = [
        junction.id for junction in network.junctions if junction.demand or junction.more_demands
    ]
    limits = jaxpipe.Limits(min_pressure_at=dict.fromkeys(customers, 0.0))
    return jaxpipe.Problem(network, decisions, limits, [jaxpipe.Case(duration=DAY)])


def print_day_row(path: str, loop: ctypes.CDLL) -> None:
    """Time both in turns on the same designs, and print the network's row."""
    problem = day_problem(path)
    diameters = option_diameters(problem) / problem.network.units.diameter
    pipes = len(diameters)
    designs = (np.random.default_rng(0).random((DESIGNS, pipes)) < WIDENED_SHARE).astype(np.int8)
    sample = np.ascontiguousarray(diameters[np.arange(pipes), designs[:TIMED_IN_EPANET]])

    run_jaxpipe = partial(jaxpipe.evaluate, problem, designs)
    found = run_jaxpipe().pressure_margin[:TIMED_IN_EPANET, 0]
    epanet_times = []
    jaxpipe_times = []
    with epanet_solver(problem, loop) as epanet:
        for _ in range(REPEATS):
            epanet_times.append(seconds(partial(epanet, sample, None)) / len(sample))
            jaxpipe_times.append(seconds(run_jaxpipe) / len(designs))
        expected = epanet(sample, EPANET_TIGHT_ACCURACY)
    ratios = [theirs / ours for theirs, ours in zip(epanet_times, jaxpipe_times, strict=True)]
    print_row(
        Path(path).stem,
        pipes,
        f"{median(epanet_times) * 1e3:.2f}",
        f"{median(jaxpipe_times) * 1e3:.2f}",
        f"{median(ratios):.1f}x",
        f"{np.mean(abs(found - expected) <= AGREEMENT):.0%}",
    )


@click.command(epilog="Example: python scripts/benchmark_days.py my_network.inp")
@click.argument("networks", metavar="NETWORK.inp...", nargs=-1, required=True)
@click.option("--device", type=click.Choice(["auto", "cpu", "gpu"]), default="auto")
def main(networks: tuple[str, ...], device: str) -> None:
    """Time 24 hours of each network in jaxpipe and in EPANET, each on one core. Run nothing else
    meanwhile.
    """
    pin_to_one_core()
    with plain_messages(), on_device(device, required=False, cache=False, cpu_devices=1):
        loop = compile_loop()
        print_header("Network", "Pipes", "EPANET (ms)", "jaxpipe (ms)", "Ratio", "Agree")
        for path in networks:
            print_day_row(path, loop)


if __name__ == "__main__":
    main()
