"""A result as a command prints it."""

from collections.abc import Iterator

from rich.console import RenderableType

from jaxpipe.report.blocks import Blocks, Heading
from jaxpipe.report.method_details import method_details
from jaxpipe.report.rich_renderer import literal_text, to_rich
from jaxpipe.report.sections.alternatives import alternatives_for_terminal
from jaxpipe.report.sections.best_design import best_design
from jaxpipe.report.sections.day import runs_for_terminal
from jaxpipe.report.sections.heads_and_flows import heads_and_flows
from jaxpipe.report.sections.limits import case_notes, limits_for_terminal
from jaxpipe.report.sections.run_record import work_done
from jaxpipe.report.verdict import (
    succeeded,
    verdict,
)
from jaxpipe.search.result import Result
from jaxpipe.studies.simulate import Simulation

_NOTES_ON_STOPPING = {
    "finished": "",
    "time limit": " Stopped at the time limit.",
    "interrupted": " Interrupted.",
}


def render(result: Result) -> Iterator[RenderableType]:
    """The parts that a Rich console prints for a result, one after another."""
    yield from to_rich(_sections(result))
    style = "bold green" if succeeded(result) else "bold red"
    yield literal_text(verdict(result), style=style)


def _sections(result: Result) -> Blocks:
    """All that comes before the verdict."""
    yield Heading(f"{result.problem.name}: {result.method}")
    if isinstance(result, Simulation):
        yield from heads_and_flows(result)
    yield from method_details(result)
    if result.designs:
        yield from best_design(result)
        yield from limits_for_terminal(result)
    yield from runs_for_terminal(result, by_time=isinstance(result, Simulation))
    yield from case_notes(result)
    yield from alternatives_for_terminal(result)
    if not isinstance(result, Simulation):
        yield f"{work_done(result)}.{_NOTES_ON_STOPPING[result.stopped]}"
