#!/usr/bin/env python3
"""Compiles every program for GPUs that need not be there. `make gpu-check` installs what it needs.

It fails if a program does not compile, outgrows the card, or holds a sum of floats in no fixed
order. It shows nothing of a GPU's answers or speed.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple
from unittest.mock import patch

import click
import jax
import markdown_table
import numpy as np
from gpu_compiler import A100, T4, Card, Compiled, Compiler
from programs import every_program

import jaxpipe
from jaxpipe.cli.messages import plain_messages
from jaxpipe.runtime.compilation import as_one_graph

MANY_EVALUATIONS = 10**6  # enough for a search to use all its programs


def sized(problem: jaxpipe.Problem, **changes: Any) -> jaxpipe.Problem:
    """The problem with too many designs to enumerate, and with pipes that share a decision."""
    catalog = [jaxpipe.Size(size / 1000, cost=size**1.5) for size in range(50, 500, 20)]
    ids = [pipe.id for pipe in problem.network.pipes]
    decisions = [
        jaxpipe.Decision(ids[:2], ["size"], catalog, group=True),
        jaxpipe.Decision(ids[2:], ["size"], catalog),
    ]
    return replace(problem, decisions=decisions, **changes)


def first_design(problem: jaxpipe.Problem) -> np.ndarray:
    return np.zeros(len(problem.variables), int)


def with_gradients(problem: jaxpipe.Problem, compiler: Compiler) -> None:
    """The methods that size pipes, and a caller's derivatives."""
    jaxpipe.design(problem, evaluations=MANY_EVALUATIONS)
    jaxpipe.pareto(problem, evaluations=MANY_EVALUATIONS)
    jaxpipe.continuous(problem, time_limit=0)
    jaxpipe.solve(problem, first_design(problem))

    def slack(diameters: jax.Array) -> jax.Array:
        return jaxpipe.evaluate_continuous(problem, diameters).slack.sum()

    def heads(keywords: dict[str, Any]) -> jax.Array:
        state = jaxpipe.solve(problem, **keywords)
        return state.head.sum() + state.flow.sum()

    network = problem.network
    pipes = np.ones(len(network.pipes), np.float32)
    junctions = np.ones(len(network.junctions), np.float32)
    keywords = {"diameter": pipes, "roughness": pipes, "demand": junctions}
    compiler.compile("gradient of evaluate_continuous", jax.grad(slack), pipes[1:])
    compiler.compile("gradient of solve", jax.grad(heads), keywords)


def discrete(problem: jaxpipe.Problem) -> None:
    """The methods that take any problem."""
    jaxpipe.evaluate(problem, first_design(problem))
    jaxpipe.ga(problem, runs=1, generations=1)
    jaxpipe.enumerate(problem, time_limit=0)


def gravity(compiler: Compiler) -> None:
    problem = sized(jaxpipe.load_problem("gessler"))
    discrete(problem)
    with_gradients(problem, compiler)


def uncertain(compiler: Compiler) -> None:
    uncertainty = jaxpipe.Uncertainty(reliability=0.9, demand_cv=0.1, roughness_cv=0.1)
    discrete(sized(jaxpipe.load_problem("gessler"), uncertainty=uncertainty))


def day(compiler: Compiler) -> None:
    problem = sized(jaxpipe.load_problem("hill-town"), energy=None)
    discrete(problem)
    with_gradients(problem, compiler)


def equipment(compiler: Compiler) -> None:
    discrete(jaxpipe.load_problem("hill-town"))


def searches(compiler: Compiler) -> None:
    gessler = jaxpipe.load_problem("gessler")
    problem = sized(gessler, limits=replace(gessler.limits, telescoping=True, max_sizes=4))
    discrete(problem)
    jaxpipe.design(problem, evaluations=MANY_EVALUATIONS)


def evaluating(source: str) -> Callable[[Compiler], None]:
    def evaluate(compiler: Compiler) -> None:
        problem = jaxpipe.load_problem(source)
        jaxpipe.evaluate(problem, first_design(problem))

    return evaluate


class Check(NamedTuple):
    """Some work, and the card for which its programs are compiled."""

    name: str
    card: Card
    work: Callable[[Compiler], None]
    one_graph: bool = False


CHECKS = [
    Check("gravity", A100, gravity),
    Check("uncertain", A100, uncertain),
    Check("day", A100, day),
    Check("equipment", A100, equipment),
    Check("one-graph", A100, evaluating("gessler"), one_graph=True),
    Check("small-card", T4, searches),
    Check("small-card-day", T4, evaluating("hill-town")),
    Check("two-cards", A100._replace(cards=2), searches),
]


def faults_of(compiled: Compiled, check: Check) -> Iterator[str]:
    place = f"{compiled.name}, in the check {check.name},"
    if compiled.error:
        yield f"{place} does not compile: {compiled.error}"
    if compiled.memory > check.card.usable_memory:
        yield f"{place} needs {compiled.memory >> 20:,} MB, which the {check.card.name} lacks."
    if compiled.unordered_sums:
        shapes = ", ".join(compiled.scatters)
        yield f"{place} has sums in no fixed order. Look for scatters of the shapes {shapes}."
    if check.one_graph and compiled.host_loops:
        yield f"{place} still has {compiled.host_loops} loops that the host drives."


def run(check: Check) -> list[Compiled]:
    """Compile a check's programs, and print a row for each."""

    def print_row(compiled: Compiled) -> None:
        name = compiled.name.removeprefix("jaxpipe.")
        counts = [
            compiled.kernels_per_step or "",
            compiled.kernels,
            f"{compiled.scratch / 1e6:,.0f}",
        ]
        click.echo(markdown_table.row([check.name, check.card, name, *counts]))

    compiler = Compiler(check.card, report=print_row)
    with (
        compiler.pretending(),
        as_one_graph() if check.one_graph else nullcontext(),
        # Answers of zero make every design feasible, which would end `design` at once.
        patch("jaxpipe.search.design.run.is_cheapest_of_all", return_value=False),
        patch("jaxpipe.search.design.run.can_cover_all", return_value=False),
        warnings.catch_warnings(action="ignore"),
    ):
        check.work(compiler)
    return compiler.compiled


@click.command(epilog="Example: make gpu-check ARGS='--evaluate hanoi --evaluate my/problem.toml'")
@click.argument("names", nargs=-1, type=click.Choice([check.name for check in CHECKS]))
@click.option("--evaluate", "sources", multiple=True, help="Only this problem's evaluate.")
def main(names: tuple[str, ...], sources: tuple[str, ...]) -> None:
    """Compile the programs of the named checks, or of all, with XLA's GPU compiler."""
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", max(check.card.cards for check in CHECKS))
    is_whole = not (names or sources)
    checks = [check for check in CHECKS if is_whole or check.name in names]
    checks += [Check(source, A100, evaluating(source)) for source in sources]

    headings = ["Check", "Card", "Program", "Kernels in a Newton step", "In all", "Scratch (MB)"]
    click.echo(markdown_table.header(headings))
    faults: list[str] = []
    missed = {program.name for program in every_program()} if is_whole else set()
    with plain_messages():
        for check in checks:
            for compiled in run(check):
                faults += faults_of(compiled, check)
                missed -= {compiled.name} if check.card == A100 else set()
    faults += [f"no check compiles {name}. Add a call that uses it." for name in sorted(missed)]
    if faults:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
