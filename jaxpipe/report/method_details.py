"""What each method says of its own search, in the terminal and on the page alike."""

import math
from functools import singledispatch

from jaxpipe.network.units import Units
from jaxpipe.report.blocks import Blocks, Heading, Table
from jaxpipe.report.formatting import (
    MISSING,
    MOST_ELEMENTS_LISTED,
    counted,
    measure,
    money,
    rounded_down,
)
from jaxpipe.search.continuous.run import ContinuousResult
from jaxpipe.search.design.run import DesignResult
from jaxpipe.search.enumeration.duration import scientific
from jaxpipe.search.enumeration.run import Enumeration
from jaxpipe.search.ga.run import GAResult
from jaxpipe.search.ga.sweep import SettingResult, SweepResult
from jaxpipe.search.result import Result
from jaxpipe.search.split.run import SplitResult
from jaxpipe.studies.compare import Comparison, Entry
from jaxpipe.studies.simulate import Simulation

_MOST_RUNS_LISTED = 20
_WIDEST_GAP_SHOWN = 0.05  # a wider one says more about the bound than about the design


@singledispatch
def method_details(result: Result) -> Blocks:
    """The paragraphs and tables that only this kind of result has; by default there are none.

    A method adds its own with `@method_details.register`, on a generator whose argument is
    annotated with the class of its result. The designs, limits and verdict are shown anyway.
    """
    yield from ()


@method_details.register
def _ga_runs(result: GAResult) -> Blocks:
    """Each run's best cost, and how many runs met the best of all."""
    if len(result.runs) <= _MOST_RUNS_LISTED:
        rows = []
        for number, run in enumerate(result.runs, start=1):
            generation = MISSING if run.generation is None else f"{run.generation:,}"
            rows.append((str(number), money(run.cost), generation))
        yield Table(("Run", "Best cost", "Met in generation"), rows, left_aligned=())
    if result.feasible:
        successes = sum(run.cost == result.best.cost for run in result.runs)
        yield f"{successes:,} of {counted(len(result.runs), 'run')} met the best cost."


@method_details.register
def _enumeration_proof(result: Enumeration) -> Blocks:
    """How many designs there are, and what the enumeration proved about them."""
    if result.proved and result.feasible:
        proof = "The list below is proved to be the cheapest."
    elif result.proved:
        proof = "It is proved that none is feasible."
    elif result.stopped == "finished":
        proof = "Dominance skipped some, so nothing is proved."
    else:
        proof = "Not all were covered."
    yield f"{_size_of_space(result.space)} {proof}"


@method_details.register
def _design_reason_for_stopping(result: DesignResult) -> Blocks:
    """How many designs there are, why the search stopped, and how far its alternatives differ."""
    ruled_out = "cheaper" if result.feasible else "feasible"
    reasons = {
        "proved": f"It is proved that none is {ruled_out}.",
        "no longer improving": (
            "The search stopped because it no longer improved. A time limit makes it go on."
        ),
        "evaluations": "The search used up its evaluations.",
        "time limit": "The search used up its time.",
        "interrupted": "The search was interrupted.",
    }
    yield f"{_size_of_space(result.space)} {reasons[result.reason]}"
    if not result.proved:
        yield from _gap_to_bound(result)
    if len(result.designs) > 1:
        yield f"Any two alternatives differ in at least {counted(result.spacing, 'decision')}."


@method_details.register
def _saving_by_splitting(result: SplitResult) -> Blocks:
    """How many pipes are split, and what that saves."""
    best, start = result.best, result.start
    if best.segments and start.feasible:
        yield (
            f"With {counted(len(best.segments), 'pipe')} in two sizes, it costs"
            f" {1 - best.cost / start.cost:.2%} less than the {money(start.cost)} that it started"
            " from, with one size to a pipe."
        )
    elif best.segments:
        yield "Its start, with one size to a pipe, did not hold."
    else:
        yield "No pipe is in two sizes: no such design was found to be cheaper."
    yield from _gap_to_bound(result)


def _gap_to_bound(result: DesignResult | SplitResult) -> Blocks:
    """How much could still be saved, where the bound is near enough for that to say something."""
    if result.feasible and result.best.cost and result.lower_bound is not None:
        gap = 1 - result.lower_bound / result.best.cost
        if gap <= _WIDEST_GAP_SHOWN:
            percent = max(math.ceil(gap * 10_000), 1) / 100
            bound = money(rounded_down(result.lower_bound))
            yield f"No design costs less than {bound}, so at most {percent:g}% can be saved."


def _size_of_space(design_count: int) -> str:
    return f"There are {scientific(math.log(design_count))} designs."


@method_details.register
def _relaxed_design(result: ContinuousResult) -> Blocks:
    """The continuous design, as it was before it was rounded to the catalogue."""
    relaxed = result.relaxed
    units = result.problem.network.units
    summary = f"Relaxed design: {money(relaxed.cost)}"
    if relaxed.violation:
        missed_by = measure(relaxed.violation, units.length)
        summary += f", missing its limits by {missed_by} {units.length_name}"
    yield summary

    if len(relaxed.diameters) <= MOST_ELEMENTS_LISTED:
        rows = [
            (pipe, f"{diameter / units.diameter:.1f}")
            for pipe, diameter in relaxed.diameters.items()
        ]
        yield Table(("Pipe", f"Equivalent diameter ({units.diameter_name})"), rows)


@method_details.register
def _sweep_settings(result: SweepResult) -> Blocks:
    """A row for each setting of the GA, with how well its runs did."""
    units = result.problem.network.units
    setting_headings = ("Pop.", "Cross.", "Mutation", "Penalty", "Gen.", "Runs")
    outcome_headings = ("Met the best (95%)", "Median cost", "Worst cost", "Evaluations to it")
    rows = [_setting_cells(row, units) + _outcome_cells(row) for row in result.table]
    yield Table(setting_headings + outcome_headings, rows, left_aligned=())


def _setting_cells(row: SettingResult, units: Units) -> list[str]:
    setting = row.setting
    numbers = (
        setting.population,
        setting.crossover,
        setting.mutation,
        setting.penalty * units.length,  # per metre or foot of head, as in the file
        setting.generations,
        len(row.runs),
    )
    return [f"{number:,.10g}" for number in numbers]


def _outcome_cells(row: SettingResult) -> list[str]:
    success = MISSING
    if row.interval is not None:
        low, high = row.interval
        success = f"{row.success:.0%} ({low:.0%}-{high:.0%})"
    evaluations = MISSING
    if row.evaluations_to_best is not None:
        evaluations = f"{row.evaluations_to_best:,.0f}"
    return [success, money(row.costs["median"]), money(row.costs["max"]), evaluations]


@method_details.register
def _compared_methods(result: Comparison) -> Blocks:
    """A row for each method, with its cost and its effort, or why it was skipped."""
    headings = ("Method", "Cost", "Gap", "Evaluations", "Seconds", "")
    rows = [_method_row(entry, result.gap(entry)) for entry in result.entries]
    yield Table(headings, rows, left_aligned=(0, 5))


def _method_row(entry: Entry, gap: float | None) -> list[str]:
    if entry.result is None:
        return [entry.method, MISSING, MISSING, MISSING, MISSING, f"skipped: {entry.skipped}"]
    return [
        entry.method,
        "none feasible" if entry.cost is None else money(entry.cost),
        MISSING if gap is None else f"{gap:.2%}",
        f"{entry.result.evaluations:,}",
        f"{entry.result.seconds:.2f}",
        _note_on_ending(entry.result),
    ]


def _note_on_ending(result: Result) -> str:
    """Say whether a search proved its answer, split pipes or was cut short, if it did."""
    if isinstance(result, Enumeration | DesignResult) and result.proved:
        return "proved"
    if result.best.segments:
        return f"{counted(len(result.best.segments), 'pipe')} in two sizes"
    return "" if result.stopped == "finished" else result.stopped


@method_details.register
def _least_reliable_junctions(result: Simulation) -> Blocks:
    """Under uncertainty, the junctions whose limits fail in some samples, the worst first."""
    reliabilities = result.node_reliability or {}
    failing = sorted((share, junction) for junction, share in reliabilities.items() if share < 1)
    if failing:
        rows = [(junction, f"{share:.2%}") for share, junction in failing[:MOST_ELEMENTS_LISTED]]
        yield Heading("The junctions that fail most often")
        yield Table(("Junction", "Reliability"), rows)
