#!/usr/bin/env python3
"""What `design` and `pareto` reach within a time limit, over several seeds, with every design confirmed by EPANET."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from queue import Queue
from statistics import median
from typing import Any, NamedTuple

import click
import numpy as np

import jaxpipe
from jaxpipe.cli.running import plain_messages
from jaxpipe.network.inp_writer import rewrite_pipes
from jaxpipe.problem.csv_files import design_csv
from jaxpipe.problem.designs import build_pipes
from jaxpipe.search.pareto.front import Front, undominated

EPANET_ACCURACY = 1e-8
CORNER = 0.1  # of the published front's extent, beyond it


class Run(NamedTuple):
    seed: int
    result: dict[str, Any]
    wall: float
    designs: list[np.ndarray]

    @property
    def cost(self) -> float:
        best = self.result["designs"][0]
        return best["cost"] if best["feasible"] else np.inf

    @property
    def seconds_to_best(self) -> float:
        """With start-up and compilation, and the search's time shared out by its evaluations."""
        found = self.result["history"][-1]["evaluations"] if self.result["history"] else 0
        return self.wall - self.result["seconds"] * (1 - found / self.result["evaluations"])


def run(command: str, source: str, seconds: float, cores: "Queue[list[int]]", seed: int) -> Run:
    """A process of its own with an empty cache, so that compilation counts."""
    own = cores.get()
    with tempfile.TemporaryDirectory() as folder:
        pinned = ["taskset", "--cpu-list", ",".join(map(str, own))] if own else []
        flags = ["--json", "--seed", str(seed), "--time-limit", str(seconds)]
        began = time.perf_counter()
        process = subprocess.run(
            [*pinned, sys.executable, "-m", "jaxpipe", command, source, *flags],
            env=os.environ | {"JAXPIPE_CACHE_DIR": folder},
            capture_output=True,
            check=False,
        )
        wall = time.perf_counter() - began
        cores.put(own)
        if process.returncode > 1 or not process.stdout:
            raise click.ClickException(process.stderr.decode())
        result, problem = json.loads(process.stdout), jaxpipe.load_problem(source)
        designs = []
        for design in filter(lambda design: design["feasible"], result["designs"]):
            (path := Path(folder) / "one.json").write_text(
                json.dumps(result | {"designs": [design]})
            )
            designs.append(jaxpipe.read_design(problem, path))
    found = Run(seed, result, wall, designs)
    click.echo(f"{problem.name}, seed {seed}: {found.cost:,.2f} in {wall:.1f} s", err=True)
    return found


def holds_in_epanet(problem: jaxpipe.Problem, design: np.ndarray) -> bool:
    """EPANET solves the design's .inp file under each load case's demands."""
    from epanet import toolkit as en

    network, units = problem.network, problem.network.units
    states = [case.state for case in problem.load_cases]
    if any(state.out_of_service or state.closed_duplicate for state in states) or any(
        c.time for c in problem.cases
    ):
        raise jaxpipe.InputError(
            "this benchmark checks only load cases that differ in their demands and limits."
        )
    changed, duplicates = build_pipes(problem, design.tolist())
    pipes = [(at, pipe.id) for at, pipe in enumerate(network.pipes)]
    pipes += [(network.link_index[name], twin.id) for name, twin in duplicates.items()]
    project = en.createproject()
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "design.inp").write_bytes(
            rewrite_pipes(network, changed, duplicates)
        )
        en.open(project, str(path), os.devnull, "")
    for option, value in ((en.ACCURACY, EPANET_ACCURACY), (en.TRIALS, 500), (en.DEMANDMULT, 1)):
        en.setoption(project, option, value)
    en.addpattern(project, "flat")
    nodes = [en.getnodeindex(project, junction.id) for junction in network.junctions]
    links, limited = [en.getlinkindex(project, name) for _, name in pipes], [at for at, _ in pipes]
    lengths = np.array([network.pipes[at].length for at in limited])
    holds = True
    for case in problem.load_cases:
        for node, demand in zip(nodes, case.state.demands, strict=True):
            for _ in range(en.getnumdemands(project, node)):
                en.deletedemand(project, node, 1)
            en.adddemand(project, node, demand / units.flow, "flat", "")
        en.openH(project)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            en.initH(project, en.INITFLOW)
            en.runH(project)
        head = np.array([en.getnodevalue(project, node, en.HEAD) for node in nodes]) * units.length
        velocity, loss = (
            np.array([en.getlinkvalue(project, link, what) for link in links]) * units.length
            for what in (en.VELOCITY, en.HEADLOSS)
        )
        en.closeH(project)
        pressure, limits = (
            head - [junction.elevation for junction in network.junctions],
            case.limits,
        )
        at_nodes = (
            (head >= limits["min_head"])
            & (limits["min_pressure"] <= pressure)
            & (pressure <= limits["max_pressure"])
        )
        in_pipes = velocity <= limits["max_velocity"][limited]
        holds &= (
            at_nodes.all()
            and (
                in_pipes & (1000 * loss / lengths <= limits["max_headloss_gradient"][limited])
            ).all()
        )
    en.deleteproject(project)
    return bool(holds)


def hypervolume_ratio(run: Run, published: Path) -> float:
    def front(points: np.ndarray) -> Front:
        return Front(points, *points.T).pick(undominated(*points.T))

    theirs = front(np.loadtxt(published, delimiter=",", skiprows=1) * [1e6, 1])
    ours = front(
        np.array([(design["cost"], design["resilience"]) for design in run.result["designs"]])
    )
    corner = (
        theirs.cost[-1] + CORNER * np.ptp(theirs.cost),
        theirs.resilience[0] - CORNER * np.ptp(theirs.resilience),
    )
    return ours.hypervolume(*corner) / theirs.hypervolume(*corner)


def row(*cells: object) -> None:
    click.echo("| " + " | ".join(map(str, cells)) + " |")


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
def main(
    problems: tuple[str, ...], seeds: int, jobs: int, designs: Path | None, pareto: bool
) -> None:
    """Run `design`, or `pareto`, on each problem with several seeds, and print a Markdown table."""
    cores: Queue[list[int]] = Queue()
    usable = sorted(os.sched_getaffinity(0)) if jobs > 1 else []
    for job in range(jobs):
        cores.put(usable[job::jobs])
    headings = ["Problem", "Limit (s)", "Best", "Median", "Worst", "Evaluations", "Longest run (s)"]
    headings += (
        ["Confirmed by EPANET"]
        if pareto
        else ["Best found after (s)", "Proved", "Confirmed by EPANET"]
    )
    row(*headings)
    row(*["---"] * len(headings))
    with plain_messages():
        for source, _, seconds in (entry.rpartition(":") for entry in problems):
            if not (source and seconds.replace(".", "", 1).isdecimal()):
                raise jaxpipe.InputError(
                    "give each problem a time limit in seconds, as in hanoi:20."
                )
            problem, command = jaxpipe.load_problem(source), "pareto" if pareto else "design"
            with ThreadPoolExecutor(jobs) as pool:
                runs = list(
                    pool.map(partial(run, command, source, float(seconds), cores), range(seeds))
                )
            verdicts = [holds_in_epanet(problem, design) for one in runs for design in one.designs]
            if pareto:
                ratios = [
                    hypervolume_ratio(one, Path(source).with_name("published_front.csv"))
                    for one in runs
                ]
                spread, own = [f"{pick(ratios):.4f}" for pick in (max, median, min)], []
            else:
                spread = [f"{pick([one.cost for one in runs]):,.0f}" for pick in (min, median, max)]
                own = [
                    f"{median(one.seconds_to_best for one in runs):.0f}",
                    str(sum(one.result["proved"] for one in runs)),
                ]
            work = (
                f"{median(one.result['evaluations'] for one in runs):,.0f}",
                f"{max(one.wall for one in runs):.1f}",
            )
            row(
                problem.name,
                seconds,
                *spread,
                *work,
                *own,
                f"{sum(verdicts):,} of {len(verdicts):,}",
            )
            if designs and (best := min(runs, key=lambda one: one.cost)).designs:
                designs.mkdir(parents=True, exist_ok=True)
                name = (
                    Path(source).parent.name
                    if Path(source).name == "problem.toml"
                    else Path(source).stem
                )
                (designs / f"{name}.csv").write_text(
                    design_csv(problem, best.designs[0].tolist()), encoding="utf-8"
                )


if __name__ == "__main__":
    main()
