#!/usr/bin/env python3
"""The speed of `jaxpipe.evaluate`: against EPANET in the same run, and against the batch size.

JAX is imported only within functions, after the process has been pinned to its core.
"""

import ctypes
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import click
import markdown_table
import numpy as np
from epanet_loop import Solver, compile_loop, epanet_solver

import jaxpipe
from jaxpipe.cli.devices import on_device
from jaxpipe.cli.messages import plain_messages

BUNDLED = ("hanoi", "fossolo", "balerma", "kang-lansey")

# Against EPANET.
PIPES_PER_BATCH = 4_000_000  # at most, over all the designs of a batch
EPANET_SHARE = 16  # EPANET solves one design in this many
RATIO_REPEATS = 7
SHORT_CALL = 100  # designs
EPANET_DEFAULT_ACCURACY = 1e-3  # for timing it
EPANET_TIGHT_ACCURACY = 1e-7  # for checking answers against it
MOVE_CHANCES = {-1: 0.05, 0: 0.9, 1: 0.05}  # of a pipe near a good design, by the sizes moved

# The stated error of a margin from `evaluate` is the sum of these two.
ABSOLUTE_ERROR = 0.005  # m
RELATIVE_ERROR = 0.003

# Against the batch size.
RATE_REPEATS = 3
LEAST_TIMED = 0.3  # s
LONGEST_REPEATED = 10  # s; a longer call is timed only once

# The GPU against the CPU.
COMPARED_WORK = 16 * PIPES_PER_BATCH  # designs times links times cases
FEWEST_COMPARED = 1000  # designs
COST_ROUNDING = 1e-12  # relative
UNDECIDED_SLACK = 0.002  # m; this near a limit, two devices may give different verdicts


def seconds(call: Callable[[], object]) -> float:
    """How long one call takes."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def median_seconds(call: Callable[[], object]) -> float:
    """How long a call takes, as the median of a few, or of many if it is short."""
    times: list[float] = []
    while len(times) < RATE_REPEATS or sum(times) < LEAST_TIMED:
        times.append(seconds(call))
    return median(times)


def print_header(*headings: str) -> None:
    click.echo()
    click.echo(markdown_table.header(headings))


def print_row(*cells: object) -> None:
    click.echo(markdown_table.row(cells))


def is_network_file(source: str) -> bool:
    return Path(source).suffix.lower() == ".inp"


def load(source: str) -> jaxpipe.Problem:
    """Load a problem. An .inp file stands for what `jaxpipe init --instant` makes of it."""
    if not is_network_file(source):
        return jaxpipe.load_problem(source)
    with tempfile.TemporaryDirectory() as folder:
        return jaxpipe.load_problem(jaxpipe.init(source, folder, instant=True))


def random_designs(problem: jaxpipe.Problem, count: int, random: np.random.Generator) -> np.ndarray:
    """Designs (count, variables) in which every option is equally likely."""
    shape = (count, len(problem.variables))
    return random.integers(0, problem.option_counts, shape, dtype=np.int16)


def option_diameters(problem: jaxpipe.Problem) -> np.ndarray:
    """The diameters (variables, options) in metres. Raises unless EPANET's loop can set them."""
    only_sizes_pipes = all(
        len(variable.pipes) == 1 and option.action == "size"
        for variable in problem.variables
        for option in variable.options
    )
    has_one_catalogue = len(set(problem.option_counts)) <= 1
    if not (only_sizes_pipes and has_one_catalogue) or len(problem.load_cases) > 1:
        raise jaxpipe.InputError(
            "the ratio needs a problem that only sizes pipes, from one catalogue, in one load case."
        )
    rows = [
        [option.size.diameter if option.size else 0 for option in variable.options]
        for variable in problem.variables
    ]
    return np.array(rows)


def good_design(problem: jaxpipe.Problem, from_file: bool) -> np.ndarray:
    """The options (variables,) nearest the network file's diameters, or else a quick search's."""
    if from_file:
        existing = np.array([variable.pipes[0].diameter for variable in problem.variables])
        return abs(option_diameters(problem) - existing[:, None]).argmin(axis=1)
    return np.array(jaxpipe.continuous(problem, starts=32, time_limit=30).best.options)


class Workload(NamedTuple):
    """Designs (n, variables), and how many of them jaxpipe gets in each call."""

    name: str
    designs: np.ndarray
    per_call: int


def workloads(problem: jaxpipe.Problem, around_file: bool) -> Iterator[Workload]:
    """Two batches of designs whose size is a power of two, and then some short calls.

    Those "near" a good design have a tenth of its pipes moved by one size, as a search's do. The
    others are wholly "random".
    """
    counts = np.array(problem.option_counts)
    random = np.random.default_rng(0)
    batch_size = 1 << int(np.log2(PIPES_PER_BATCH / len(counts)))
    shape = (batch_size, len(counts))

    centre = good_design(problem, from_file=around_file)
    moves = random.choice(list(MOVE_CHANCES), shape, p=list(MOVE_CHANCES.values()))
    yield Workload("near", np.clip(centre + moves, 0, counts - 1).astype(np.int8), batch_size)
    designs = random.integers(0, counts, shape).astype(np.int8)
    yield Workload("random", designs, batch_size)
    in_whole_calls = designs[: batch_size - batch_size % SHORT_CALL]
    yield Workload(f"random, {SHORT_CALL} a call", in_whole_calls, SHORT_CALL)


def race_epanet(
    problem: jaxpipe.Problem, workload: Workload, diameters: np.ndarray, epanet: Solver
) -> list[str]:
    """Time both on one batch. `diameters` (variables, options) are in the file's unit.

    Returns four cells: EPANET's and jaxpipe's microseconds for a design, their ratio, and the share
    of designs on which they agree.
    """
    designs = workload.designs
    sampled = designs[: len(designs) // EPANET_SHARE]
    sample = np.ascontiguousarray(diameters[np.arange(len(diameters)), sampled])
    run_epanet = partial(epanet, sample, EPANET_DEFAULT_ACCURACY)
    calls = np.split(designs, len(designs) // workload.per_call)

    def run_jaxpipe() -> list["jaxpipe.Evaluation"]:
        return [jaxpipe.evaluate(problem, call) for call in calls]

    # They take turns, so that a change in the machine's speed affects both alike.
    epanet_times = []
    jaxpipe_times = []
    for _ in range(RATIO_REPEATS):
        epanet_times.append(seconds(run_epanet) / len(sample))
        jaxpipe_times.append(seconds(run_jaxpipe) / len(designs))
    ratios = [theirs / ours for theirs, ours in zip(epanet_times, jaxpipe_times, strict=True)]

    expected = epanet(sample, EPANET_TIGHT_ACCURACY)
    found = np.concatenate([one.pressure_margin[:, 0] for one in run_jaxpipe()])[: len(sample)]
    agrees = abs(found - expected) <= ABSOLUTE_ERROR + RELATIVE_ERROR * abs(expected)
    return [
        f"{median(epanet_times) * 1e6:.2f}",
        f"{median(jaxpipe_times) * 1e6:.2f}",
        f"{median(ratios):.1f}x",
        f"{agrees.mean():.1%}",
    ]


def print_ratio_rows(source: str, loop: ctypes.CDLL) -> None:
    """Print a problem's row for each workload, in the table against EPANET."""
    problem = load(source)
    diameters = option_diameters(problem) / problem.network.units.diameter
    pipes = len(diameters)
    one_design = np.zeros((1, pipes), np.int8)
    first_call = seconds(partial(jaxpipe.evaluate, problem, one_design))
    with epanet_solver(problem, loop) as epanet:
        for workload in workloads(problem, around_file=is_network_file(source)):
            cells = race_epanet(problem, workload, diameters, epanet)
            print_row(problem.name, pipes, workload.name, *cells, f"{first_call:.1f}")


def report_ratios(sources: Sequence[str]) -> None:
    """Print the table of jaxpipe's speed against EPANET's."""
    loop = compile_loop()
    print_header(
        "Problem",
        "Pipes",
        "Workload",
        "EPANET (µs)",
        "jaxpipe (µs)",
        "Ratio",
        "Agree",
        "First call (s)",
    )
    for source in sources:
        print_ratio_rows(source, loop)


def designs_per_second(problem: jaxpipe.Problem, designs: np.ndarray) -> float:
    """The rate of `evaluate` on this batch. A short first call only warms up."""
    call = partial(jaxpipe.evaluate, problem, designs)
    duration = seconds(call)
    if duration <= LONGEST_REPEATED:
        duration = median_seconds(call)
    return len(designs) / duration


def report_throughput(sources: Sequence[str], batch_sizes: list[int]) -> None:
    """Print the table of designs per second in batches of each size."""
    print_header("Designs per second, in a batch of", *(f"{size:,}" for size in batch_sizes))
    for source in sources:
        problem = load(source)
        random = np.random.default_rng(0)
        rates = [
            designs_per_second(problem, random_designs(problem, size, random))
            for size in batch_sizes
        ]
        print_row(problem.name, *(f"{rate:,.0f}" for rate in rates))


def report_kernels(sources: Sequence[str]) -> None:
    """Print the table of what one Newton step costs in kernels and in bytes."""
    from kernel_count import newton_step_cost

    print_header("Problem", "Pipes", "Kernels in a Newton step", "Bytes per design and case")
    for source in sources:
        problem = load(source)
        cost = newton_step_cost(problem)
        pipes = len(problem.network.pipes)
        print_row(problem.name, pipes, f"{cost.kernels:,}", f"{cost.bytes_per_lane:,}")


def evaluate_on(
    device: str, problem: jaxpipe.Problem, designs: np.ndarray
) -> tuple["jaxpipe.Evaluation", float]:
    """One kind of device's answers for these designs, and its designs per second."""
    with on_device(device, required=True, cache=False):
        call = partial(jaxpipe.evaluate, problem, designs)
        answers = call()
        return answers, len(designs) / median_seconds(call)


def agreement(gpu: "jaxpipe.Evaluation", cpu: "jaxpipe.Evaluation") -> np.ndarray:
    """Which designs (n,) have the same cost, margins and verdict on both, within the error."""
    same_cost = np.isclose(gpu.cost, cpu.cost, rtol=COST_ROUNDING)
    # Each may be off by the stated error, in opposite directions.
    same_slack = np.isclose(gpu.slack, cpu.slack, rtol=2 * RELATIVE_ERROR, atol=2 * ABSOLUTE_ERROR)
    same_verdict = gpu.feasible == cpu.feasible
    undecided = abs(cpu.slack.min(axis=1)) < UNDECIDED_SLACK
    return same_cost & same_slack.all(axis=1) & (same_verdict | undecided)


def print_gpu_rows(source: str) -> bool:
    """Print a problem's speed on the GPU, in both its modes. Returns whether all answers agree."""
    from jaxpipe.runtime.compilation import as_one_graph

    problem = load(source)
    count = max(FEWEST_COMPARED, COMPARED_WORK // problem.work)
    designs = random_designs(problem, count, np.random.default_rng(0))
    cpu, cpu_rate = evaluate_on("cpu", problem, designs)
    all_agree = True
    for is_one_graph in (False, True):
        with as_one_graph(is_one_graph):
            gpu, gpu_rate = evaluate_on("gpu", problem, designs)
        agrees = agreement(gpu, cpu)
        all_agree &= bool(agrees.all())
        print_row(
            problem.name,
            "yes" if is_one_graph else "no",
            f"{gpu_rate:,.0f}",
            f"{cpu_rate:,.0f}",
            f"{gpu_rate / cpu_rate:.1f}x",
            f"{agrees.sum():,} of {count:,}",
        )
    return all_agree


def report_gpu_against_cpu(sources: Sequence[str]) -> None:
    """Print the devices and the table of their speeds. Raises if their answers differ."""
    from jaxpipe.runtime.devices import current_device, device_count

    # "auto" takes a GPU if there is one, and gives no warning of its own if there is none.
    for wanted, platform in (("cpu", "cpu"), ("auto", "gpu")):
        with on_device(wanted, required=False, cache=False):
            if current_device().platform != platform:
                raise jaxpipe.InputError(
                    'no GPU was found. For NVIDIA\'s, install its support: pip install ".[cuda]"'
                )
            click.echo(f"Devices: {device_count()} x {current_device().device_kind}")
    print_header(
        "Problem", "One graph", "GPU (designs/s)", "CPU (designs/s)", "GPU over CPU", "Agree"
    )
    agreed = [print_gpu_rows(source) for source in sources]  # every row, even after a failure
    if not all(agreed):
        raise click.ClickException(
            "the GPU's answers differ from the CPU's. Use --device cpu, and please report it."
        )


def parse_batch_sizes(text: str) -> list[int]:
    """The whole numbers in a list with commas or spaces between them."""
    words = text.replace(",", " ").split()
    if not all(word.isdecimal() for word in words):
        raise jaxpipe.InputError("--batches must be whole numbers, such as 100,10000.")
    return [int(word) for word in words]


def pin_to_one_core() -> None:
    """Keep this process on its last usable core, where the system allows that."""
    if hasattr(os, "sched_setaffinity"):
        this_process = 0
        os.sched_setaffinity(this_process, {max(os.sched_getaffinity(this_process))})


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
@click.option("--kernels", is_flag=True, help="Only count the kernels and bytes of a Newton step.")
@click.option("--gpu-against-cpu", is_flag=True, help="Only time both, and check that they agree.")
def main(
    sources: tuple[str, ...],
    device: str,
    ratio: bool,
    batches: str,
    kernels: bool,
    gpu_against_cpu: bool,
) -> None:
    """Time jaxpipe against EPANET, each on one core, and against batch size. Run nothing else
    meanwhile.
    """
    sources = sources or BUNDLED
    if gpu_against_cpu:
        with plain_messages():
            report_gpu_against_cpu(sources)
        return

    pin_to_one_core()
    with plain_messages(), on_device(device, required=False, cache=False, cpu_devices=1):
        from jaxpipe.runtime.devices import current_device

        batch_sizes = parse_batch_sizes(batches)
        click.echo(f"Device: {current_device().device_kind}")
        if kernels:
            report_kernels(sources)
            return
        if ratio:
            report_ratios(sources)
        if batch_sizes:
            report_throughput(sources, batch_sizes)


if __name__ == "__main__":
    main()
