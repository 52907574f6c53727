"""The commands. Each reads its arguments and calls the function of the same name."""

from functools import partial
from pathlib import Path
from typing import Any

import click

import jaxpipe
from jaxpipe.cli import options
from jaxpipe.cli.options import PATH, Number, count, problem_argument, shared_flags
from jaxpipe.cli.running import Flags, on_device, plain_messages, run
from jaxpipe.reading.clock import parse_seconds
from jaxpipe.reading.faults import InputError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(jaxpipe.__version__, prog_name="jaxpipe")
def main() -> None:
    """Find the cheapest pipes that keep a water network at pressure.

    PROBLEM is a problem file or the name of a bundled problem, and defaults to gessler. Files, flags
    and results use the network file's units.

    Exit status: 0 done, 1 no feasible design or no convergence, 2 bad input, 3 a host was lost, 130 interrupted.
    """


@main.command(epilog="Example: jaxpipe design hanoi --time-limit 20 --out results")
@problem_argument
@click.option("--start", type=PATH, metavar="CSV", help="A design of your own to improve.")
@options.evaluations
@options.seed
@shared_flags
def design(flags: Flags, source: str, start: Path | None = None, **settings: Any) -> None:
    """Find the cheapest design, with nothing to tune.

    With --time-limit it uses the time. Without, it stops once it no longer improves.
    """
    problem = jaxpipe.load_problem(source)
    given = jaxpipe.read_design(problem, start) if start else None
    run(
        flags,
        problem,
        partial(jaxpipe.design, problem, start=given, **settings),
        *([start] if start else []),
    )


@main.command(epilog="Example: jaxpipe pareto hanoi --time-limit 60 --out results")
@problem_argument
@options.evaluations
@options.seed
@shared_flags
def pareto(flags: Flags, source: str, **settings: Any) -> None:
    """Find the front of cost against network resilience.

    --out also writes front.csv. To write out one point, give simulate --design result.json and its --rank.
    """
    problem = jaxpipe.load_problem(source)
    run(flags, problem, partial(jaxpipe.pareto, problem, **settings))


@main.command(epilog="Example: jaxpipe ga hanoi --population 1000 --runs 4 --out results")
@problem_argument
@count("--population", 2, "Strings in each generation.  [default: 100]")
@click.option(
    "--crossover", type=Number(0, 1), help="Probability that a pair crosses.  [default: 0.7]"
)
@click.option(
    "--mutation", type=Number(0, 1), help="Probability that a bit flips.  [default: 0.48 / bits]"
)
@count("--generations", 0, "Generations after the first, random one.  [default: 714]")
@click.option(
    "--penalty",
    type=Number(0),
    help="Cost per unit of head deficit.  [default: scaled to the costs]",
)
@count("--runs", 1, "Independent runs, solved together.  [default: 10]")
@count("--keep", 1, "Distinct feasible designs to keep.  [default: 20]")
@options.seed
@shared_flags
def ga(flags: Flags, source: str, **settings: Any) -> None:
    """Run the genetic algorithm of Simpson, Dandy and Murphy (1994)."""
    problem = jaxpipe.load_problem(source)
    if "penalty" in settings:
        settings["penalty"] /= problem.network.units.length
    run(flags, problem, partial(jaxpipe.ga, problem, **settings))


@main.command("enumerate", epilog="Example: jaxpipe enumerate gessler --top 38")
@problem_argument
@count("--top", 1, "Feasible designs to list.  [default: 20]")
@click.option(
    "--prune/--no-prune", default=True, help="Skip what the cost bound or a failed case excludes."
)
@click.option(
    "--dominance",
    is_flag=True,
    help="Skip designs smaller than one that failed. Gives up the proof.",
)
@options.unused_seed
@shared_flags
def enumerate_designs(flags: Flags, source: str, **settings: Any) -> None:
    """Cover every design, and prove which are the cheapest."""
    problem = jaxpipe.load_problem(source)
    run(flags, problem, partial(jaxpipe.enumerate, problem, **settings))


@main.command(epilog="Example: jaxpipe continuous balerma --out results")
@problem_argument
@count("--starts", 1, "Random starts, solved together.  [default: 128, or fewer if vast]")
@options.seed
@shared_flags
def continuous(flags: Flags, source: str, **settings: Any) -> None:
    """Follow exact gradients on diameters, then round to real sizes."""
    problem = jaxpipe.load_problem(source)
    run(flags, problem, partial(jaxpipe.continuous, problem, **settings))


@main.command(epilog="Example: jaxpipe sweep table-11 --runs 20 --out results")
@click.argument("source", metavar="SWEEP")
@count("--runs", 1, "Seeds for each setting.  [default: the sweep's]")
@options.seed
@shared_flags
def sweep(flags: Flags, source: str, runs: int | None = None, **settings: Any) -> None:
    """Run many settings of the genetic algorithm, many seeds each.

    SWEEP is a sweep file, or one of table-9, table-10 and table-11. --out also writes sweep.csv.
    """
    plan = jaxpipe.load_sweep(source)
    run(
        flags,
        plan.problem,
        partial(jaxpipe.sweep, plan.problem, plan.settings, runs or plan.runs, **settings),
    )


@main.command(epilog="Example: jaxpipe compare hanoi --methods ga,continuous")
@problem_argument
@click.option("--methods", metavar="LIST", help="[default: ga,enumerate,continuous,greedy,design]")
@options.seed
@shared_flags
def compare(flags: Flags, source: str, **settings: Any) -> None:
    """Run the methods side by side: cost, evaluations and time."""
    problem = jaxpipe.load_problem(source)
    run(flags, problem, partial(jaxpipe.compare, problem, **settings))


@main.command(epilog="Example: jaxpipe simulate problem.toml --design results/design.csv")
@click.argument("source", metavar="[NETWORK.inp | PROBLEM]", default="gessler")
@click.option(
    "--design",
    type=PATH,
    metavar="FILE",
    help="Apply this design, a CSV or a result.json, and judge it.",
)
@count("--rank", 1, "Which of a result.json's designs.  [default: 1]")
@click.option("--time", metavar="H:MM", help="Solve at this time since the start.")
@options.unused_seed
@shared_flags
def simulate(
    flags: Flags, source: str, design: Path | None = None, rank: int = 1, time: str | None = None
) -> None:
    """Show the heads and flows of a network, or judge a design."""
    seconds = None if time is None else round(parse_seconds(time))
    if Path(source).suffix.lower() in ("", ".toml"):
        problem = jaxpipe.load_problem(source)
    elif design:
        raise InputError(
            "--design needs a problem file, for its prices and limits. jaxpipe init makes one."
        )
    else:
        from jaxpipe.studies.simulate import as_it_stands

        problem = as_it_stands(jaxpipe.read_network(source), seconds)
    if rank > 1 and not design:
        raise InputError("--rank chooses among a result's designs. Add --design result.json.")
    chosen = jaxpipe.read_design(problem, design, rank) if design else None
    run(
        flags,
        problem,
        lambda **_: jaxpipe.simulate(problem, chosen, time=seconds),
        *([design] if design else []),
    )


@main.command(epilog="Example: jaxpipe init town.inp --out town")
@click.argument("network", metavar="NETWORK.inp", type=PATH)
@click.option(
    "--out", type=PATH, metavar="DIR", default=".", help="Where to write them.  [default: here]"
)
def init(network: Path, out: Path) -> None:
    """Write a problem file and example prices for a network."""
    with plain_messages(), on_device("cpu", required=False):
        path = jaxpipe.init(network, out)
        click.echo(
            f"Wrote {path} and an example price list beside it. Put in your own prices and limits."
        )
