"""What each method shows in a terminal, beside the designs that all of them show."""

import math
from collections.abc import Iterator
from functools import singledispatch

from rich.console import RenderableType

from jaxpipe.evaluation.snapshots import Snapshot
from jaxpipe.network.units import Units
from jaxpipe.report.formatting import counted, measure, money, table, text
from jaxpipe.search.continuous.run import ContinuousResult
from jaxpipe.search.design.run import DesignResult
from jaxpipe.search.enumeration.run import Enumeration, scientific
from jaxpipe.search.ga.run import GAResult
from jaxpipe.search.ga.sweep import SweepResult
from jaxpipe.search.result import Result
from jaxpipe.studies.compare import Comparison
from jaxpipe.studies.simulate import Simulation

Parts = Iterator[RenderableType]

MOST_PIPES_LISTED = 60
_MOST_RUNS_LISTED = 20


@singledispatch
def details(result: Result) -> Parts:
    yield from ()


@details.register
def _(result: GAResult) -> Parts:
    if len(result.runs) <= _MOST_RUNS_LISTED:
        rows = [
            (str(number), money(run.cost), "-" if run.generation is None else f"{run.generation:,}")
            for number, run in enumerate(result.runs, 1)
        ]
        yield table(("Run", "Best cost", "Met in generation"), rows, left=())
    if result.feasible:
        hits = sum(run.cost == result.best.cost for run in result.runs)
        yield text(f"{hits:,} of {counted(len(result.runs), 'run')} met the best cost.")


@details.register
def _(result: Enumeration) -> Parts:
    if result.proved:
        proof = (
            "The list below is proved to be the cheapest."
            if result.feasible
            else "It is proved that none is feasible."
        )
    else:
        proof = (
            "Dominance skipped some, so nothing is proved."
            if result.stopped == "finished"
            else "Not all were covered."
        )
    yield text(f"There are {scientific(math.log(result.space))} designs. {proof}")


@details.register
def _(result: DesignResult) -> Parts:
    reasons = {
        "proved": "It is proved that none is " + ("cheaper." if result.feasible else "feasible."),
        "no longer improving": "The search stopped because it no longer improved. A time limit makes it go on.",
        "evaluations": "The search used up its evaluations.",
        "time limit": "The search used up its time.",
        "interrupted": "The search was interrupted.",
    }
    yield text(f"There are {scientific(math.log(result.space))} designs. {reasons[result.reason]}")
    if len(result.designs) > 1:
        yield text(
            f"Any two alternatives differ in at least {counted(result.spacing, 'decision')}."
        )


@details.register
def _(result: ContinuousResult) -> Parts:
    relaxed, units = result.relaxed, result.problem.network.units
    missed = f"{measure(relaxed.violation, units.length)} {units.length_name}"
    yield text(
        f"Relaxed design: {money(relaxed.cost)}"
        + (f", missing its limits by {missed}" if relaxed.violation else "")
    )
    if len(relaxed.diameters) <= MOST_PIPES_LISTED:
        rows = [
            (pipe, f"{diameter / units.diameter:.1f}")
            for pipe, diameter in relaxed.diameters.items()
        ]
        yield table(("Pipe", f"Equivalent diameter ({units.diameter_name})"), rows)


@details.register
def _(result: SweepResult) -> Parts:
    rows = []
    for row in result.table:
        setting, length = row.setting, result.problem.network.units.length
        success = (
            "-"
            if row.interval is None
            else f"{row.success:.0%} ({row.interval[0]:.0%}-{row.interval[1]:.0%})"
        )
        solved = "-" if row.evaluations_to_best is None else f"{row.evaluations_to_best:,.0f}"
        numbers = (
            setting.population,
            setting.crossover,
            setting.mutation,
            setting.penalty * length,
            setting.generations,
            len(row.runs),
        )
        rows.append(
            (
                *(f"{number:,.10g}" for number in numbers),
                success,
                money(row.costs["median"]),
                money(row.costs["max"]),
                solved,
            )
        )
    settings = ("Pop.", "Cross.", "Mutation", "Penalty", "Gen.", "Runs")
    yield table(
        (*settings, "Met the best (95%)", "Median cost", "Worst cost", "Evaluations to it"),
        rows,
        left=(),
    )


@details.register
def _(result: Comparison) -> Parts:
    rows: list[tuple[str, ...]] = []
    for entry in result.entries:
        if own := entry.result:
            gap, cost = (
                result.gap(entry),
                "none feasible" if entry.cost is None else money(entry.cost),
            )
            note = (
                "proved"
                if isinstance(own, Enumeration | DesignResult) and own.proved
                else own.stopped.replace("finished", "")
            )
            rows.append(
                (
                    entry.method,
                    cost,
                    "-" if gap is None else f"{gap:.2%}",
                    f"{own.evaluations:,}",
                    f"{own.seconds:.2f}",
                    note,
                )
            )
        else:
            rows.append((entry.method, *"----", f"skipped: {entry.skipped}"))
    yield table(("Method", "Cost", "Gap", "Evaluations", "Seconds", ""), rows, left=(0, 5))


@details.register
def _(result: Simulation) -> Parts:
    for case in result.cases:
        if case.nodes:
            yield from _case(case, result.problem.network.units)
    if result.node_reliability:
        yield from node_reliabilities(result.node_reliability)


def node_reliabilities(shares: dict[str, float]) -> Parts:
    if failing := sorted((share, node) for node, share in shares.items() if share < 1)[
        :MOST_PIPES_LISTED
    ]:
        yield text("\nThe junctions that fail most often", "bold")
        yield table(
            ("Junction", "Reliability"), [(node, f"{share:.2%}") for share, node in failing]
        )


def _case(case: Snapshot, units: Units) -> Parts:
    length = units.length_name
    yield text(f"\nCase: {case.name}", "bold")
    nodes = [
        (
            name,
            measure(node.head, units.length),
            "cut off" if node.head is None else measure(node.pressure, units.pressure),
        )
        for name, node in case.nodes.items()
    ]
    yield table(("Node", f"Head ({length})", f"Pressure ({units.pressure_name})"), nodes)
    links = [
        (
            name,
            measure(link.flow, units.flow),
            measure(link.velocity, units.length),
            "closed" if link.closed else "active" if link.active else "open",
        )
        for name, link in case.links.items()
    ]
    yield table(
        ("Link", f"Flow ({units.flow_name})", f"Velocity ({length}/s)", "Status"),
        links,
        left=(0, 3),
    )
