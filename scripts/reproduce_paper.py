#!/usr/bin/env python3
"""Regenerates Tables 4 and 6 to 11 and Figure 2 of Simpson, Dandy and Murphy (1994), beside the paper's figures."""

import importlib.util
import io
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import click
import numpy as np

import jaxpipe
from jaxpipe.cli.running import on_device, plain_messages
from jaxpipe.problem.bundled import CONFIGS
from jaxpipe.runtime.writing import check_folder, write_files

PAPER = tomllib.loads((CONFIGS / "paper.toml").read_text())
OPTIMUM = 1_750_300  # as the paper rounds it
PAGE, FIGURE = "paper.md", "figure-2.png"
INTRODUCTION = """\
# The paper, reproduced

Simpson, Dandy and Murphy (1994), "Genetic algorithms compared to other techniques for pipe optimization",
*Journal of Water Resources Planning and Management* 120(4), 423-443.
`python scripts/reproduce_paper.py --out docs` writes this page.

jaxpipe uses EPANET's Hazen-Williams constants, which differ slightly from the paper's equation 4, so
pressures differ by up to 0.15 m. Pipe lengths are whole miles, which gives Table 4's costs.
"""


def table(title: str, note: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return f"## {title}\n\n{note}\n\n" + "".join(
        "| " + " | ".join(map(str, line)) + " |\n" for line in lines
    )


def in_words(design: Any) -> list[str]:
    return [
        action + (f" {diameter * 1000:.0f}" if diameter else "")
        for action, diameter in design.choices.values()
    ]


def table_4(problem: jaxpipe.Problem) -> str:
    result = jaxpipe.enumerate(problem, top=len(PAPER["table_4"]), prune=False)
    found = {tuple(in_words(design)): design for design in result.designs}
    rows = []
    for number, (cost, *words) in enumerate(PAPER["table_4"], 1):
        design = (
            found.get(tuple(words))
            or jaxpipe.simulate(problem, option_numbers(problem, words)).best
        )
        short = (word.replace("size ", "").replace("duplicate", "dup") for word in words)
        rows.append(
            (
                number,
                *short,
                f"{cost:,}",
                f"{design.cost:,.0f}",
                f"{design.margin:.2f}",
                "yes" if tuple(words) in found else "**no**",
            )
        )
    others = [
        design
        for words, design in found.items()
        if list(words) not in [row[1:] for row in PAPER["table_4"]]
    ]
    note = (
        f"All {result.evaluations:,} designs, unpruned, in {result.seconds:.0f} s. Among the {len(found)} cheapest"
        " feasible designs but not in the paper's table:"
        f" {', '.join(f'{design.cost:,.0f}' for design in others) or 'none'}."
    )
    pipes = [variable.pipes[0].id for variable in problem.variables]
    return table(
        "Table 4: the cheapest feasible designs",
        note,
        ["Row", *pipes, "Paper", "Cost", "Margin (m)", "Listed"],
        rows,
    )


def option_numbers(problem: jaxpipe.Problem, words: Sequence[str]) -> list[int]:
    return [
        [
            option.action + (f" {option.size.diameter * 1000:.0f}" if option.size else "")
            for option in variable.options
        ].index(word)
        for variable, word in zip(problem.variables, words, strict=True)
    ]


def table_6(problem: jaxpipe.Problem) -> str:
    import jax.numpy as jnp

    lengths = np.array([variable.pipes[0].length for variable in problem.variables])

    def table_5_cost(diameters: Any) -> Any:
        pipe_1, pipes_4_and_5, new = jnp.split(diameters, [1, 3])
        return lengths @ jnp.concatenate(
            [
                420.1 * jnp.log(pipe_1) + 447.9,
                278.3 * jnp.log(pipes_4_and_5) + 385,
                611 * new - 52.9,
            ]
        )

    result, paper = jaxpipe.continuous(problem, cost=table_5_cost), PAPER["table_6"]
    pairs = zip(
        result.relaxed.diameters.items(), paper["diameters"], in_words(result.best), strict=True
    )
    rows = [
        (pipe, printed, f"{diameter * 1000:.1f}", rounded)
        for (pipe, diameter), printed, rounded in pairs
    ]
    rows.append(
        ("Cost", f"{paper['cost']:,}", f"{result.relaxed.cost:,.0f}", f"{result.best.cost:,.0f}")
    )
    note = (
        f"With Table 5's cost functions. The paper's own rounding costs {paper['rounded_cost']:,}."
    )
    return table(
        "Table 6: continuous diameters",
        note,
        ["Pipe", "Paper (mm)", "jaxpipe (mm)", "Rounded"],
        rows,
    )


def tables_7_and_8(problem: jaxpipe.Problem) -> Iterator[str]:
    cases = jaxpipe.simulate(problem, option_numbers(problem, PAPER["table_4"][0][1:])).cases
    headings = [f"{case.name}: {source}" for case in cases for source in ("paper", "jaxpipe")]

    def flow(case: Any, pipe: str) -> float:
        return float(
            1000
            * sum(
                link.flow for name, link in case.links.items() if pipe in (name, link.duplicate_of)
            )
        )

    def rows(printed: dict[str, list[float]], value: Any) -> list[list[str]]:
        return [
            [
                name,
                *(
                    f"{number:.2f}"
                    for case, theirs in zip(cases, values, strict=True)
                    for number in (theirs, value(case, name))
                ),
            ]
            for name, values in printed.items()
        ]

    yield table(
        "Table 7: flows at the optimum",
        "L/s. Pipe 4 includes its duplicate.",
        ["Pipe", *headings],
        rows(PAPER["table_7"], flow),
    )
    pressures = rows(PAPER["table_8"], lambda case, node: case.nodes[node].pressure)
    yield table("Table 8: pressures at the optimum", "Metres.", ["Node", *headings], pressures)


def sweep_cells(row: Any) -> list[str]:
    """The share that met an optimum, the median and worst cost, and the paper's count of evaluations to it."""
    met = (
        "-"
        if row.evaluations_to_best is None
        else f"{row.evaluations_to_best * row.setting.crossover:,.0f}"
    )
    share = f"{row.success:.0%} ({row.interval[0]:.0%}-{row.interval[1]:.0%})"
    return [
        str(len(row.runs)),
        share,
        *(f"{row.costs[name]:,.0f}" for name in ("median", "max")),
        met,
    ]


def tables_9_to_11(runs: int | None) -> Iterator[str]:
    def swept(name: str) -> Any:
        plan = jaxpipe.load_sweep(name)
        return jaxpipe.sweep(plan.problem, plan.settings, runs or plan.runs).table

    ours = ["Runs", "Met an optimum (95%)", "Median cost", "Worst cost", "Median evaluations to it"]
    printed = [
        PAPER["table_10"]["costs_at_15000"],
        PAPER["table_10"]["costs_at_25000"],
        PAPER["table_9"]["costs"],
    ]
    rows = [
        (
            f"{budget:,}",
            f"{costs.count(OPTIMUM)} of {len(costs)}",
            f"{max(costs):,}",
            *sweep_cells(row),
        )
        for budget, costs, row in zip(
            (15_000, 25_000, 50_000), printed, (*swept("table-10"), *swept("table-9")), strict=True
        )
    ]
    to_optimum = median(
        count
        for count, cost in zip(PAPER["table_9"]["evaluations"], printed[2], strict=True)
        if cost == OPTIMUM
    )
    note = (
        "Population 100, crossover 0.9, mutation 0.02. Evaluations are counted as the paper does: generations times"
        f" population times crossover. The paper's median to an optimum in Table 9 is {to_optimum:,.0f}."
    )
    yield table(
        "Tables 9 and 10: runs of the GA",
        note,
        ["Evaluations", "Paper: met an optimum", "Paper: worst", *ours],
        rows,
    )
    rows = [
        (
            row.setting.population,
            row.setting.crossover,
            row.setting.mutation,
            f"{cost:,}",
            f"{count:,}",
            *sweep_cells(row),
        )
        for row, cost, count in zip(swept("table-11"), *PAPER["table_11"].values(), strict=True)
    ]
    headings = ["Population", "Crossover", "Mutation", "Paper: cost", "Paper: at", *ours]
    yield table(
        "Table 11: the GA's settings",
        "50,000 evaluations. The paper has one run of each.",
        headings,
        rows,
    )


def figure_2(problem: jaxpipe.Problem) -> bytes:
    from matplotlib.figure import Figure

    crossover = 0.9
    runs = jaxpipe.ga(problem, crossover=crossover, generations=555).runs
    evaluations = np.arange(len(runs[0].mean_costs)) * 100 * crossover
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(evaluations, runs[0].mean_costs / 1e6, linewidth=0.9, label="Mean of the generation")
    axes.plot(evaluations, runs[0].best_costs / 1e6, linewidth=0.9, label="Best of the generation")
    described = PAPER["figure_2"]
    axes.plot(
        described["evaluations"],
        np.array(described["mean_costs"]) / 1e6,
        "ko",
        label="Mean, as the paper describes it",
    )
    axes.axhline(OPTIMUM / 1e6, color="grey", linestyle="--", linewidth=0.8, label="Optimum")
    axes.set(
        xlabel="Evaluations, as the paper counts them", ylabel="Cost with penalties ($ million)"
    )
    axes.legend(frameon=False)
    figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
    return picture.getvalue()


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
        parts = [INTRODUCTION, f"## Where the paper is wrong\n\n{errata}"]
        makers = (
            lambda: [table_4(problem)],
            lambda: [table_6(problem)],
            lambda: tables_7_and_8(problem),
            lambda: tables_9_to_11(runs),
        )
        for make in makers:
            for part in make():
                click.echo(part)
                parts.append(part)
        parts.append(
            f"## Figure 2: one run\n\n![Best and mean cost of each generation]({FIGURE})\n"
        )
        written = write_files(out, {PAGE: "\n".join(parts).encode(), FIGURE: figure_2(problem)})
        click.echo(f"Wrote {' and '.join(map(str, written))}.")


if __name__ == "__main__":
    main()
