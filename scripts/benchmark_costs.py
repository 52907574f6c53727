#!/usr/bin/env python3
"""What `design`, `split` and `pareto` reach within a time limit, over several seeds.

EPANET confirms every design.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from queue import Queue
from statistics import median
from typing import Any, NamedTuple

import click
import markdown_table
import numpy as np

import jaxpipe
from jaxpipe.cli.messages import plain_messages
from jaxpipe.problem.csv_files import design_csv
from jaxpipe.problem.decisions.segments import SplitDesign
from jaxpipe.search.pareto.front import Front, undominated

CORNER = 0.1  # of the published front's extent; hypervolumes reach this far beyond it
PUBLISHED_COST_UNIT = 1e6  # published fronts give their costs in millions
NOTHING_FEASIBLE = 1  # the command's exit status; any higher one is a failure

SHARED_HEADINGS = (
    "Problem",
    "Limit (s)",
    "Best",
    "Median",
    "Worst",
    "Evaluations",
    "Longest run (s)",
)
DESIGN_HEADINGS = (*SHARED_HEADINGS, "Best found after (s)", "Proved", "Confirmed by EPANET")
PARETO_HEADINGS = (*SHARED_HEADINGS, "Confirmed by EPANET")
SPLIT_HEADINGS = (*SHARED_HEADINGS, "Lower bound", "Confirmed by EPANET")
HEADINGS = {"design": DESIGN_HEADINGS, "pareto": PARETO_HEADINGS, "split": SPLIT_HEADINGS}


class Run(NamedTuple):
    """One run of a command, in a process of its own."""

    result: dict[str, Any]  # as --json prints it
    wall_seconds: float  # with start-up and compilation
    designs: list[np.ndarray | SplitDesign]  # the result's feasible ones

    @property
    def cost(self) -> float:
        """The best design's cost, or infinity if it is not feasible."""
        best = self.result["designs"][0]
        return best["cost"] if best["feasible"] else np.inf

    @property
    def seconds_to_best(self) -> float:
        """About when the best design was found, counted from the start of the process.

        The search's time is shared out by its evaluations.
        """
        history = self.result["history"]
        evaluations_to_best = history[-1]["evaluations"] if history else 0
        share_after_best = 1 - evaluations_to_best / self.result["evaluations"]
        return self.wall_seconds - self.result["seconds"] * share_after_best


def share_cores(jobs: int) -> Queue[list[int]]:
    """A list of cores for each job to take and put back. A lone job's is empty, for no pinning."""
    usable = sorted(os.sched_getaffinity(0)) if jobs > 1 else []
    shares: Queue[list[int]] = Queue()
    for job in range(jobs):
        shares.put(usable[job::jobs])
    return shares


def run_command(
    command: str, source: str, seconds: float, free_cores: Queue[list[int]], seed: int
) -> Run:
    """Run a command on free cores, in a process with an empty cache, so that compilation counts."""
    cores = free_cores.get()
    pinning = ["taskset", "--cpu-list", ",".join(map(str, cores))] if cores else []
    flags = ["--json", "--seed", str(seed), "--time-limit", str(seconds)]
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        process = subprocess.run(
            [*pinning, sys.executable, "-m", "jaxpipe", command, source, *flags],
            env=os.environ | {"JAXPIPE_CACHE_DIR": cache},
            capture_output=True,
            check=False,
        )
        wall_seconds = time.perf_counter() - began
        free_cores.put(cores)
    if process.returncode > NOTHING_FEASIBLE or not process.stdout:
        raise click.ClickException(process.stderr.decode())

    result = json.loads(process.stdout)
    problem = jaxpipe.load_problem(source)
    run = Run(result=result, wall_seconds=wall_seconds, designs=feasible_designs(problem, result))
    click.echo(f"{problem.name}, seed {seed}: {run.cost:,.2f} in {wall_seconds:.1f} s", err=True)
    return run


def feasible_designs(
    problem: jaxpipe.Problem, result: dict[str, Any]
) -> list[np.ndarray | SplitDesign]:
    """The feasible designs in a JSON result, as `read_design` reads them."""
    designs = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "one.json"
        for design in result["designs"]:
            if design["feasible"]:
                path.write_text(json.dumps(result | {"designs": [design]}))
                designs.append(jaxpipe.read_design(problem, path))
    return designs


def front_of(cost: np.ndarray, resilience: np.ndarray) -> Front:
    """The front of these points. It has no designs, which a hypervolume does not need."""
    no_designs = np.zeros((len(cost), 0))
    return Front(no_designs, cost, resilience).pick(undominated(cost, resilience))


def hypervolume_ratio(run: Run, published: Path) -> float:
    """The hypervolume of a run's front over that of the front in a CSV file."""
    published_cost, published_resilience = np.loadtxt(published, delimiter=",", skiprows=1).T
    theirs = front_of(published_cost * PUBLISHED_COST_UNIT, published_resilience)
    ours = front_of(
        cost=np.array([design["cost"] for design in run.result["designs"]]),
        resilience=np.array([design["resilience"] for design in run.result["designs"]]),
    )
    corner_cost = theirs.cost[-1] + CORNER * np.ptp(theirs.cost)
    corner_resilience = theirs.resilience[0] - CORNER * np.ptp(theirs.resilience)
    our_volume = ours.hypervolume(corner_cost, corner_resilience)
    return our_volume / theirs.hypervolume(corner_cost, corner_resilience)


def work_cells(runs: list[Run]) -> list[str]:
    """The median number of evaluations, and the seconds of the longest run."""
    evaluations = median(run.result["evaluations"] for run in runs)
    longest = max(run.wall_seconds for run in runs)
    return [f"{evaluations:,.0f}", f"{longest:.1f}"]


def design_cells(runs: list[Run]) -> list[str]:
    """The cells from "Best" to "Proved" for runs of `design`, which are judged by their costs."""
    seconds_to_best = median(run.seconds_to_best for run in runs)
    proved = sum(run.result["proved"] for run in runs)
    return [*cost_cells(runs), *work_cells(runs), f"{seconds_to_best:.0f}", str(proved)]


def split_cells(runs: list[Run]) -> list[str]:
    """The cells from "Best" to "Lower bound" for runs of `split`. The bound is the highest."""
    bound = max(run.result["lower_bound"] or 0 for run in runs)
    return [*cost_cells(runs), *work_cells(runs), f"{bound:,.0f}" if bound else "none"]


def cost_cells(runs: list[Run]) -> list[str]:
    costs = [run.cost for run in runs]
    return [f"{cost:,.0f}" for cost in (min(costs), median(costs), max(costs))]


def pareto_cells(runs: list[Run], source: str) -> list[str]:
    """The cells from "Best" to "Longest run" for runs of `pareto`, judged by their hypervolumes."""
    published = Path(source).with_name("published_front.csv")
    ratios = [hypervolume_ratio(run, published) for run in runs]
    spread = [f"{ratio:.4f}" for ratio in (max(ratios), median(ratios), min(ratios))]
    return [*spread, *work_cells(runs)]


def confirmed_cell(problem: jaxpipe.Problem, runs: list[Run]) -> str:
    """How many of the runs' feasible designs hold in EPANET too."""
    from epanet_check import holds_in_epanet  # here, so that --help needs no EPANET

    verdicts = [holds_in_epanet(problem, design) for run in runs for design in run.designs]
    return f"{sum(verdicts):,} of {len(verdicts):,}"


def write_best_design(problem: jaxpipe.Problem, source: str, runs: list[Run], folder: Path) -> None:
    """Write the runs' cheapest feasible design, if any, to a CSV file named after the problem."""
    best = min(runs, key=lambda run: run.cost)
    if not best.designs:
        return
    path = Path(source)
    name = path.parent.name if path.name == "problem.toml" else path.stem
    folder.mkdir(parents=True, exist_ok=True)
    design = best.designs[0]
    if isinstance(design, SplitDesign):
        text = design_csv(problem, design.options, design.segments)
    else:
        text = design_csv(problem, design.tolist())
    (folder / f"{name}.csv").write_text(text, encoding="utf-8")


def split_entry(entry: str) -> tuple[str, str]:
    """The problem and the seconds, as they are written, of an argument such as hanoi:20."""
    source, _, seconds = entry.rpartition(":")
    is_number = seconds.replace(".", "", 1).isdecimal()
    if not (source and is_number):
        raise jaxpipe.InputError("give each problem a time limit in seconds, as in hanoi:20.")
    return source, seconds


@click.command(
    epilog="Example: python scripts/benchmark_costs.py hanoi:20 balerma:60 --designs docs/designs"
)
@click.argument("problems", metavar="PROBLEM:SECONDS...", nargs=-1, required=True)
@click.option("--seeds", type=click.IntRange(1), default=10, show_default=True)
@click.option(
    "--jobs",
    type=click.IntRange(1),
    default=1,
    help="Runs at once, each on its own share of the cores.",
)
@click.option(
    "--designs", type=click.Path(path_type=Path), help="Write each problem's best design here."
)
@click.option(
    "--pareto",
    is_flag=True,
    help="Compare fronts with the published_front.csv beside each problem.",
)
@click.option("--split", is_flag=True, help="Run split in place of design.")
def main(
    problems: tuple[str, ...],
    seeds: int,
    jobs: int,
    designs: Path | None,
    pareto: bool,
    split: bool,
) -> None:
    """Run one method on each problem with several seeds, and print a Markdown table."""
    command = "pareto" if pareto else "split" if split else "design"
    free_cores = share_cores(jobs)
    click.echo(markdown_table.header(HEADINGS[command]))
    with plain_messages():
        for entry in problems:
            source, seconds = split_entry(entry)
            problem = jaxpipe.load_problem(source)
            run_seed = partial(run_command, command, source, float(seconds), free_cores)
            with ThreadPoolExecutor(jobs) as pool:
                runs = list(pool.map(run_seed, range(seeds)))

            confirmed = confirmed_cell(problem, runs)
            cells_of = {"design": design_cells, "split": split_cells}
            cells = pareto_cells(runs, source) if pareto else cells_of[command](runs)
            click.echo(markdown_table.row([problem.name, seconds, *cells, confirmed]))
            if designs:
                write_best_design(problem, source, runs, designs)


if __name__ == "__main__":
    main()
