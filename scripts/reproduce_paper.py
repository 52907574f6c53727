#!/usr/bin/env python3
"""Regenerates Tables 4 and 6 to 11 and Figure 2 of Simpson, Dandy and Murphy (1994).

Each table sets jaxpipe's figures beside the paper's, which configs/paper.toml holds.
"""

import importlib.util
import io
import tomllib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING

import click
import markdown_table
import numpy as np

import jaxpipe
from jaxpipe.cli.devices import on_device
from jaxpipe.cli.messages import plain_messages
from jaxpipe.problem.bundled import CONFIGS
from jaxpipe.runtime.writing import check_folder, write_files

if TYPE_CHECKING:  # these import JAX, which --help need not wait for
    from jax import Array

    from jaxpipe.evaluation.snapshots import Snapshot
    from jaxpipe.search.ga.sweep import SettingResult

PAPER = tomllib.loads((CONFIGS / "paper.toml").read_text())
OPTIMUM = 1_750_300  # as the paper rounds it
MILLION = 1e6

PAGE = "paper.md"
FIGURE = "figure-2.png"
INTRODUCTION = (
    "# The paper, reproduced\n"
    "\n"
    "Simpson, Dandy and Murphy (1994),"
    ' "Genetic algorithms compared to other techniques for pipe optimization",\n'
    "*Journal of Water Resources Planning and Management* 120(4), 423-443.\n"
    "`python scripts/reproduce_paper.py --out docs` writes this page.\n"
    "\n"
    "jaxpipe uses EPANET's Hazen-Williams constants,"
    " which differ slightly from the paper's equation 4, so\n"
    "pressures differ by up to 0.15 m."
    " Pipe lengths are whole miles, which gives Table 4's costs.\n"
)
SWEEP_HEADINGS = (
    "Runs",
    "Met an optimum (95%)",
    "Median cost",
    "Worst cost",
    "Median evaluations to it",
)

# A design as the paper prints it, with words such as "leave" or "duplicate 356" for each pipe.
Words = tuple[str, ...]


def section(
    *, title: str, note: str, headings: Sequence[str], rows: Iterable[Sequence[object]]
) -> str:
    """A section of the page in Markdown: a title, a note and a table."""
    lines = [f"## {title}", "", note, "", markdown_table.header(headings)]
    lines += [markdown_table.row(cells) for cells in rows]
    return "\n".join(lines) + "\n"


def option_in_words(action: str, diameter: float | None) -> str:
    """An action, followed by its diameter in millimetres if it has one in metres."""
    return f"{action} {diameter * 1000:.0f}" if diameter else action


def in_words(design: "jaxpipe.Design") -> Words:
    """A design in the paper's words."""
    choices = design.choices.values()
    return tuple(option_in_words(choice.action, choice.diameter) for choice in choices)


def option_numbers(problem: jaxpipe.Problem, words: Words) -> list[int]:
    """The option numbers of a design that is given in the paper's words."""
    numbers = []
    for variable, wanted in zip(problem.variables, words, strict=True):
        offered = [
            option_in_words(option.action, option.size.diameter if option.size else None)
            for option in variable.options
        ]
        numbers.append(offered.index(wanted))
    return numbers


def printed_designs() -> dict[Words, int]:
    """The designs of the paper's Table 4 and their costs, in its order."""
    return {tuple(words): cost for cost, *words in PAPER["table_4"]}


def table_4(problem: jaxpipe.Problem) -> str:
    """The paper's cheapest designs, and whether a complete enumeration lists each of them."""
    printed = printed_designs()
    result = jaxpipe.enumerate(problem, top=len(printed), prune=False)
    found = {in_words(design): design for design in result.designs}

    rows = []
    for number, (words, printed_cost) in enumerate(printed.items(), start=1):
        if words in found:
            design = found[words]
            listed = "yes"
        else:
            design = jaxpipe.simulate(problem, option_numbers(problem, words)).best
            listed = "**no**"
        short = [word.replace("size ", "").replace("duplicate", "dup") for word in words]
        figures = [f"{printed_cost:,}", f"{design.cost:,.0f}", f"{design.margin:.2f}"]
        rows.append([number, *short, *figures, listed])

    unprinted = [f"{design.cost:,.0f}" for words, design in found.items() if words not in printed]
    note = (
        f"All {result.evaluations:,} designs, unpruned, in {result.seconds:.0f} s."
        f" Among the {len(found)} cheapest feasible designs but not in the paper's table:"
        f" {', '.join(unprinted) or 'none'}."
    )
    pipes = [variable.pipes[0].id for variable in problem.variables]
    return section(
        title="Table 4: the cheapest feasible designs",
        note=note,
        headings=["Row", *pipes, "Paper", "Cost", "Margin (m)", "Listed"],
        rows=rows,
    )


def table_6(problem: jaxpipe.Problem) -> str:
    """The cheapest continuous diameters under Table 5's cost functions, and their rounding."""
    import jax.numpy as jnp

    lengths = np.array([variable.pipes[0].length for variable in problem.variables])

    def table_5_cost(diameters: "Array") -> "Array":
        pipe_1, pipes_4_and_5, new_pipes = jnp.split(diameters, [1, 3])
        per_metre = [
            420.1 * jnp.log(pipe_1) + 447.9,
            278.3 * jnp.log(pipes_4_and_5) + 385,
            611 * new_pipes - 52.9,
        ]
        return lengths @ jnp.concatenate(per_metre)

    result = jaxpipe.continuous(problem, cost=table_5_cost)
    paper = PAPER["table_6"]
    relaxed = result.relaxed
    by_pipe = zip(relaxed.diameters, paper["diameters"], in_words(result.best), strict=True)
    rows = [
        [pipe, printed, f"{relaxed.diameters[pipe] * 1000:.1f}", rounded]
        for pipe, printed, rounded in by_pipe
    ]
    rows.append(["Cost", f"{paper['cost']:,}", f"{relaxed.cost:,.0f}", f"{result.best.cost:,.0f}"])
    rounded_cost = paper["rounded_cost"]
    return section(
        title="Table 6: continuous diameters",
        note=f"With Table 5's cost functions. The paper's own rounding costs {rounded_cost:,}.",
        headings=["Pipe", "Paper (mm)", "jaxpipe (mm)", "Rounded"],
        rows=rows,
    )


def flow_in(case: "Snapshot", pipe: str) -> float:
    """The flow in L/s in a pipe and any duplicate of it."""
    flows = [link.flow for name, link in case.links.items() if pipe in (name, link.duplicate_of)]
    return 1000 * sum(flows)


def pressure_at(case: "Snapshot", node: str) -> float | None:
    """The pressure at a node, in metres."""
    return case.nodes[node].pressure


def rows_by_case(
    printed: dict[str, list[float]],
    cases: Sequence["Snapshot"],
    read: Callable[["Snapshot", str], float | None],
) -> list[list[str]]:
    """A row for each pipe or node: for each load case, the `printed` value and then jaxpipe's."""
    rows = []
    for name, printed_values in printed.items():
        cells = [name]
        for case, printed_value in zip(cases, printed_values, strict=True):
            cells += [f"{printed_value:.2f}", f"{read(case, name):.2f}"]
        rows.append(cells)
    return rows


def tables_7_and_8(problem: jaxpipe.Problem) -> Iterator[str]:
    """The flows and the pressures in the first design of Table 4."""
    optimum = next(iter(printed_designs()))
    cases = jaxpipe.simulate(problem, option_numbers(problem, optimum)).cases
    headings = [f"{case.name}: {source}" for case in cases for source in ("paper", "jaxpipe")]
    yield section(
        title="Table 7: flows at the optimum",
        note="L/s. Pipe 4 includes its duplicate.",
        headings=["Pipe", *headings],
        rows=rows_by_case(PAPER["table_7"], cases, flow_in),
    )
    yield section(
        title="Table 8: pressures at the optimum",
        note="Metres.",
        headings=["Node", *headings],
        rows=rows_by_case(PAPER["table_8"], cases, pressure_at),
    )


def run_sweep(name: str, runs: int | None) -> tuple["SettingResult", ...]:
    """The table of a bundled sweep, with `runs` seeds for each setting, or else its own number."""
    plan = jaxpipe.load_sweep(name)
    return jaxpipe.sweep(plan.problem, plan.settings, runs or plan.runs).table


def sweep_cells(row: "SettingResult") -> list[str]:
    """One setting's cells under `SWEEP_HEADINGS`, with evaluations counted as the paper does."""
    assert row.interval is not None  # without a time limit, every run finishes
    low, high = row.interval
    evaluations = "-"
    if row.evaluations_to_best is not None:
        evaluations = f"{row.evaluations_to_best * row.setting.crossover:,.0f}"
    return [
        str(len(row.runs)),
        f"{row.success:.0%} ({low:.0%}-{high:.0%})",
        f"{row.costs['median']:,.0f}",
        f"{row.costs['max']:,.0f}",
        evaluations,
    ]


def tables_9_and_10(runs: int | None) -> str:
    """How often the GA meets an optimum within each of the paper's three budgets."""
    table_9 = PAPER["table_9"]
    costs_by_budget = {
        15_000: PAPER["table_10"]["costs_at_15000"],
        25_000: PAPER["table_10"]["costs_at_25000"],
        50_000: table_9["costs"],
    }
    swept = (*run_sweep("table-10", runs), *run_sweep("table-9", runs))
    rows = []
    for (budget, costs), row in zip(costs_by_budget.items(), swept, strict=True):
        printed = [f"{costs.count(OPTIMUM)} of {len(costs)}", f"{max(costs):,}"]
        rows.append([f"{budget:,}", *printed, *sweep_cells(row)])

    printed_runs = zip(table_9["evaluations"], table_9["costs"], strict=True)
    to_optimum = median(evaluations for evaluations, cost in printed_runs if cost == OPTIMUM)
    note = (
        "Population 100, crossover 0.9, mutation 0.02."
        " Evaluations are counted as the paper does: generations times population times crossover."
        f" The paper's median to an optimum in Table 9 is {to_optimum:,.0f}."
    )
    return section(
        title="Tables 9 and 10: runs of the GA",
        note=note,
        headings=["Evaluations", "Paper: met an optimum", "Paper: worst", *SWEEP_HEADINGS],
        rows=rows,
    )


def table_11(runs: int | None) -> str:
    """How the GA does under each of the paper's settings."""
    paper = PAPER["table_11"]
    swept = run_sweep("table-11", runs)
    rows = []
    for row, cost, evaluations in zip(swept, paper["costs"], paper["evaluations"], strict=True):
        setting = [row.setting.population, row.setting.crossover, row.setting.mutation]
        rows.append([*setting, f"{cost:,}", f"{evaluations:,}", *sweep_cells(row)])
    headings = ["Population", "Crossover", "Mutation", "Paper: cost", "Paper: at", *SWEEP_HEADINGS]
    return section(
        title="Table 11: the GA's settings",
        note="50,000 evaluations. The paper has one run of each.",
        headings=headings,
        rows=rows,
    )


def figure_2(problem: jaxpipe.Problem) -> bytes:
    """A PNG picture of one run's best and mean cost in each generation, under Table 9's setting."""
    from matplotlib.figure import Figure

    population = 100
    crossover = 0.9
    generations = 555  # the paper's 50,000 evaluations
    result = jaxpipe.ga(
        problem, population=population, crossover=crossover, generations=generations
    )
    run = result.runs[0]
    evaluations = np.arange(len(run.mean_costs)) * population * crossover
    described_evaluations = PAPER["figure_2"]["evaluations"]
    described_means = np.array(PAPER["figure_2"]["mean_costs"])

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(evaluations, run.mean_costs / MILLION, linewidth=0.9, label="Mean of the generation")
    axes.plot(evaluations, run.best_costs / MILLION, linewidth=0.9, label="Best of the generation")
    axes.plot(
        described_evaluations,
        described_means / MILLION,
        "ko",
        label="Mean, as the paper describes it",
    )
    axes.axhline(OPTIMUM / MILLION, color="grey", linestyle="--", linewidth=0.8, label="Optimum")
    axes.set_xlabel("Evaluations, as the paper counts them")
    axes.set_ylabel("Cost with penalties ($ million)")
    axes.legend(frameon=False)

    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    return picture.getvalue()


def all_tables(problem: jaxpipe.Problem, runs: int | None) -> Iterator[str]:
    """The page's tables in order, each as soon as it is ready."""
    yield table_4(problem)
    yield table_6(problem)
    yield from tables_7_and_8(problem)
    yield tables_9_and_10(runs)
    yield table_11(runs)


@click.command(epilog="Example: python scripts/reproduce_paper.py --out docs")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="build/paper",
    show_default=True,
    metavar="DIR",
)
@click.option(
    "--runs", type=click.IntRange(1), help="Seeds for each GA setting.  [default: the sweeps']"
)
@click.option("--device", type=click.Choice(["auto", "cpu", "gpu"]), default="auto")
def main(out: Path, runs: int | None, device: str) -> None:
    """Print the paper's tables beside jaxpipe's, and write them with Figure 2."""
    with plain_messages(), on_device(device, required=False):
        if not importlib.util.find_spec("matplotlib"):
            raise jaxpipe.InputError(
                'Figure 2 needs Matplotlib. Install it with: pip install ".[benchmarks]"'
            )
        check_folder(out, (PAGE, FIGURE), ())
        problem = jaxpipe.load_problem("gessler")

        errata = "".join(f"- {erratum}\n" for erratum in PAPER["errata"])
        sections = [INTRODUCTION, f"## Where the paper is wrong\n\n{errata}"]
        for table in all_tables(problem, runs):
            click.echo(table)
            sections.append(table)
        picture = f"![Best and mean cost of each generation]({FIGURE})"
        sections.append(f"## Figure 2: one run\n\n{picture}\n")

        files = {PAGE: "\n".join(sections).encode(), FIGURE: figure_2(problem)}
        written = write_files(out, files)
        click.echo(f"Wrote {' and '.join(map(str, written))}.")


if __name__ == "__main__":
    main()
