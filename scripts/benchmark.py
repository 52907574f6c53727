#!/usr/bin/env python3
"""Speed of `jaxpipe.evaluate`: its ratio to EPANET in the same run, and its throughput against batch size."""

import ctypes
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import click
import numpy as np

import jaxpipe
from jaxpipe.cli.running import on_device, plain_messages
from jaxpipe.network.units import HORSEPOWER

BUNDLED = ("hanoi", "fossolo", "balerma", "kang-lansey")
PIPES_PER_BATCH = 4_000_000
EPANET_SHARE = 16  # EPANET solves one design in this many
REPEATS = 7
EPANET_DEFAULT_ACCURACY, EPANET_TIGHT_ACCURACY = 1e-3, 1e-7


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def row(*cells: object) -> None:
    click.echo("| " + " | ".join(map(str, cells)) + " |")


def header(*cells: object) -> None:
    click.echo()
    row(*cells)
    row(*["---"] * len(cells))


def load(source: str) -> jaxpipe.Problem:
    """An .inp file stands for the problem that `jaxpipe init` makes of it."""
    if Path(source).suffix.lower() != ".inp":
        return jaxpipe.load_problem(source)
    with tempfile.TemporaryDirectory() as folder:
        return jaxpipe.load_problem(jaxpipe.init(source, folder))


def workloads(problem: jaxpipe.Problem, around_file: bool) -> Iterator[tuple[str, np.ndarray]]:
    """Near a good design, with a tenth of its pipes moved by one size as a search does; and wholly random."""
    counts, random = np.array(problem.option_counts), np.random.default_rng(0)
    shape = (1 << int(np.log2(PIPES_PER_BATCH / len(counts))), len(counts))
    if around_file:
        centre = abs(
            diameters(problem) - [[variable.pipes[0].diameter] for variable in problem.variables]
        ).argmin(1)
    else:
        centre = np.array(jaxpipe.continuous(problem, starts=32, time_limit=30).best.options)
    yield (
        "near",
        np.clip(
            centre + random.choice([-1, 0, 1], shape, p=[0.05, 0.9, 0.05]), 0, counts - 1
        ).astype(np.int8),
    )
    yield "random", random.integers(0, counts, shape).astype(np.int8)


def diameters(problem: jaxpipe.Problem) -> np.ndarray:
    """(variables, options)"""
    if (
        len(problem.load_cases) > 1
        or len(set(problem.option_counts)) > 1
        or not all(
            len(variable.pipes) == 1 and option.action == "size"
            for variable in problem.variables
            for option in variable.options
        )
    ):
        raise jaxpipe.InputError(
            "the ratio needs a problem that only sizes pipes, from one catalogue, in one load case."
        )
    return np.array(
        [
            [getattr(option.size, "diameter", 0) for option in variable.options]
            for variable in problem.variables
        ]
    )


def compile_loop() -> ctypes.CDLL:
    try:
        import epanet
    except ImportError:
        raise jaxpipe.InputError(
            'the ratio needs EPANET. Install it with: pip install ".[benchmarks]"'
        ) from None
    library = Path(epanet.__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(__file__).with_name("epanet_loop.c"), f"{folder}/loop.so"
        link = [f"-L{library}", "-lepanet2", f"-Wl,-rpath,{library}"]
        try:
            subprocess.run(
                ["cc", "-O2", "-shared", "-fPIC", source, "-o", target, *link], check=True
            )
        except (OSError, subprocess.CalledProcessError):
            raise jaxpipe.InputError(
                "the ratio needs a C compiler named cc. Install one, or use --no-ratio."
            ) from None
        return ctypes.CDLL(target)


@contextmanager
def epanet_solver(
    problem: jaxpipe.Problem, loop: ctypes.CDLL
) -> Iterator[Callable[[np.ndarray, float], np.ndarray]]:
    """A function from diameters in the file's unit, and an accuracy, to pressure margins in metres."""
    from epanet import toolkit as en

    network, limits = problem.network, problem.load_cases[0].limits
    assert network.file
    project = en.createproject()
    en.open(project, str(network.file.path.resolve()), os.devnull, "")
    en.setreport(project, "MESSAGES NO")
    en.setstatusreport(project, 0)
    for pump in network.pumps:
        if network.units.metric and not pump.curve:  # EPANET converts kilowatts twice
            index = en.getlinkindex(project, pump.id)
            en.setlinkvalue(
                project,
                index,
                en.PUMP_POWER,
                en.getlinkvalue(project, index, en.PUMP_POWER) * HORSEPOWER / 1000,
            )
    links = np.array(
        [en.getlinkindex(project, variable.pipes[0].id) for variable in problem.variables], np.intc
    )
    for link, variable in zip(links.tolist(), problem.variables, strict=True):
        roughness = variable.build(variable.pipes[0], variable.options[0])[0].roughness
        en.setlinkvalue(
            project, link, en.ROUGHNESS, roughness / network.units.roughness(network.headloss)
        )
    en.openH(project)
    elevation = np.array([junction.elevation for junction in network.junctions])
    floors = (
        np.maximum(elevation + limits["min_pressure"], limits["min_head"]) / network.units.length
    )

    def solve(sizes: np.ndarray, accuracy: float) -> np.ndarray:
        en.setoption(project, en.ACCURACY, accuracy)
        surplus = np.empty(len(sizes))
        counts = (*sizes.shape, len(floors), int(np.isfinite(limits["max_velocity"]).any()))
        arrays = (ctypes.c_void_p(array.ctypes.data) for array in (links, sizes, floors, surplus))
        loop.smallest_surplus(ctypes.c_void_p(int(project)), *counts, *arrays)
        return surplus * network.units.length

    try:
        yield solve
    finally:
        en.deleteproject(project)


def ratios(source: str, loop: ctypes.CDLL) -> None:
    problem = load(source)
    sizes = diameters(problem) / problem.network.units.diameter
    first_call = seconds(partial(jaxpipe.evaluate, problem, np.zeros((1, len(sizes)), np.int8)))
    with epanet_solver(problem, loop) as epanet:
        for name, designs in workloads(problem, around_file=Path(source).suffix.lower() == ".inp"):
            sample = np.ascontiguousarray(
                sizes[np.arange(len(sizes)), designs[: len(designs) // EPANET_SHARE]]
            )
            theirs, ours = (
                partial(epanet, sample, EPANET_DEFAULT_ACCURACY),
                partial(jaxpipe.evaluate, problem, designs),
            )
            pairs = [
                (seconds(theirs) / len(sample), seconds(ours) / len(designs))
                for _ in range(REPEATS)
            ]
            expected = epanet(sample, EPANET_TIGHT_ACCURACY)
            agreeing = abs(
                ours().pressure_margin[: len(sample), 0] - expected
            ) <= 0.005 + 0.003 * abs(expected)
            times = (f"{median(times) * 1e6:.2f}" for times in zip(*pairs, strict=True))
            ratio = f"{median(a / b for a, b in pairs):.1f}x"
            row(
                problem.name,
                len(sizes),
                name,
                *times,
                ratio,
                f"{agreeing.mean():.1%}",
                f"{first_call:.1f}",
            )


def throughput(source: str, batches: list[int]) -> None:
    problem, random, rates = load(source), np.random.default_rng(0), []
    for size in batches:
        designs = random.integers(
            0, problem.option_counts, (size, len(problem.variables)), np.int16
        )
        call = partial(jaxpipe.evaluate, problem, designs)
        once = seconds(call)
        rates.append(
            f"{size / (once if once > 10 else median(seconds(call) for _ in range(3))):,.0f}"
        )
    row(problem.name, *rates)


def kernels(source: str) -> None:
    from kernel_count import newton_step_cost

    problem = load(source)
    cost = newton_step_cost(problem)
    row(problem.name, len(problem.network.pipes), f"{cost.kernels:,}", f"{cost.bytes_per_lane:,}")


def gpu_against_cpu(source: str) -> bool:
    """Whether both devices give the same costs, the same margins within the stated error, and the same verdicts."""
    problem, random, rates, results = load(source), np.random.default_rng(0), [], []
    count = max(1000, 16 * PIPES_PER_BATCH // problem.work)
    designs = random.integers(0, problem.option_counts, (count, len(problem.variables)), np.int16)
    for device in ("gpu", "cpu"):
        with on_device(device, required=True, cache=False):
            call = partial(jaxpipe.evaluate, problem, designs)
            results.append(call())
            rates.append(count / median(seconds(call) for _ in range(3)))
    gpu, cpu = results
    # Each may be off by the stated error, in opposite directions.
    close = np.isclose(gpu.slack, cpu.slack, rtol=0.006, atol=0.01).all(1) & np.isclose(
        gpu.cost, cpu.cost, rtol=1e-12
    )
    agreeing = close & ((gpu.feasible == cpu.feasible) | (abs(cpu.slack.min(1)) < 0.002))
    speeds = *(f"{rate:,.0f}" for rate in rates), f"{rates[0] / rates[1]:.1f}x"
    row(problem.name, *speeds, f"{agreeing.sum():,} of {count:,}")
    return bool(agreeing.all())


def report_gpu_against_cpu(sources: Sequence[str]) -> None:
    from jaxpipe.runtime.devices import current_device, device_count

    for device in ("cpu", "gpu"):
        with on_device("auto" if device == "gpu" else device, required=False, cache=False):
            if current_device().platform != device:
                raise jaxpipe.InputError(
                    'no GPU was found. For NVIDIA\'s, install its support: pip install ".[cuda]"'
                )
            click.echo(f"Devices: {device_count()} x {current_device().device_kind}")
    header("Problem", "GPU (designs/s)", "CPU (designs/s)", "GPU over CPU", "Agree")
    if not min(map(gpu_against_cpu, sources)):  # `all` would stop at the first failure
        raise click.ClickException(
            "the GPU's answers differ from the CPU's. Use --device cpu, and please report it."
        )


@click.command(epilog="Example: python scripts/benchmark.py hanoi my_network.inp")
@click.argument("sources", metavar="[PROBLEM | NETWORK.inp]...", nargs=-1)
@click.option("--device", type=click.Choice(["auto", "cpu", "gpu"]), default="auto")
@click.option(
    "--ratio/--no-ratio", default=True, help="Compare with EPANET, which needs a C compiler."
)
@click.option(
    "--batches",
    default="1,100,10000,100000",
    show_default=True,
    help="Batch sizes for the throughput.",
)
@click.option(
    "--kernels",
    "counts_kernels",
    is_flag=True,
    help="Only count the kernels and bytes of a Newton step.",
)
@click.option(
    "--gpu-against-cpu", "compares", is_flag=True, help="Only time both, and check that they agree."
)
def main(
    sources: Any, device: str, ratio: bool, batches: str, counts_kernels: bool, compares: bool
) -> None:
    """Time jaxpipe against EPANET, each on one core, and against batch size. Run nothing else meanwhile."""
    if compares:
        with plain_messages():
            report_gpu_against_cpu(sources or BUNDLED)
        return
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with plain_messages(), on_device(device, required=False, cache=False, cpu_devices=1):
        from jaxpipe.runtime.devices import current_device

        if not all(size.strip().isdecimal() for size in batches.replace(",", " ").split()):
            raise jaxpipe.InputError("--batches must be whole numbers, such as 100,10000.")
        click.echo(f"Device: {current_device().device_kind}")
        if counts_kernels:
            header("Problem", "Pipes", "Kernels in a Newton step", "Bytes per design and case")
            for source in sources or BUNDLED:
                kernels(source)
            return
        if ratio:
            loop = compile_loop()
            header(
                "Problem",
                "Pipes",
                "Workload",
                "EPANET (µs)",
                "jaxpipe (µs)",
                "Ratio",
                "Agree",
                "First call (s)",
            )
            for source in sources or BUNDLED:
                ratios(source, loop)
        if sizes := [int(size) for size in batches.replace(",", " ").split()]:
            header("Designs per second, in a batch of", *(f"{size:,}" for size in sizes))
            for source in sources or BUNDLED:
                throughput(source, sizes)


if __name__ == "__main__":
    main()
