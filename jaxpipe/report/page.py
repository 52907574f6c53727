"""A result as one HTML page that needs no other file and no network.

This gathers the page's contents. `template/report.html` puts them in order and escapes them.
"""

from collections.abc import Iterator
from importlib.resources import files
from typing import Any, Literal, NamedTuple

import jinja2
from markupsafe import Markup
from plotly.io.json import to_json_plotly
from plotly.offline import get_plotlyjs

from jaxpipe.evaluation.snapshots import Snapshot
from jaxpipe.network.model import Network
from jaxpipe.reading.clock import in_hours
from jaxpipe.report.blocks import Block, Blocks, Heading, Table
from jaxpipe.report.case_pressures import tightest_first
from jaxpipe.report.figures.day_picture import day_picture
from jaxpipe.report.figures.default_pictures import Picture
from jaxpipe.report.figures.method_pictures import method_picture
from jaxpipe.report.figures.network_map import NetworkMap
from jaxpipe.report.formatting import counted, measure, money_in, printable
from jaxpipe.report.method_details import method_details
from jaxpipe.report.schedule import pipe_schedule
from jaxpipe.report.sections.alternatives import alternatives_for_page, figures_of_merit
from jaxpipe.report.sections.bill_of_quantities import bill_of_quantities, pipes_table, split_pipes
from jaxpipe.report.sections.checked import what_was_checked
from jaxpipe.report.sections.day import (
    built_tanks,
    run_summary,
    run_title,
    shown_runs,
    table_by_time,
)
from jaxpipe.report.sections.equipment import equipment_and_cost
from jaxpipe.report.sections.limits import case_notes, limits_for_page
from jaxpipe.report.sections.load_cases import case_label, load_cases
from jaxpipe.report.sections.run_record import run_record
from jaxpipe.report.verdict import succeeded, verdict
from jaxpipe.search.result import Result
from jaxpipe.studies.simulate import Simulation
from jaxpipe.version import __version__

MOST_CASES = 24  # on the map and in the table of load cases
_MOST_PIPES_SHOWN = 5000  # at a time; the page holds them all
_MOST_READINGS = 80_000  # cases times nodes and links; each adds about 30 bytes to the page


class _Banner(NamedTuple):
    """The verdict at the top of the page."""

    tone: Literal["good", "bad", "plain"]  # its class in report.css
    words: str


class _RunSection(NamedTuple):
    """One run over time on the page."""

    title: str
    picture: Picture
    summary: list[Block]
    by_time: Table


def to_html(result: Result) -> str:
    """The text of report.html."""
    by_tightness = tightest_first(result)
    opening_case = by_tightness[0]
    shown_cases = sorted(by_tightness[: _room_for_cases(result.problem.network)])

    network_map = NetworkMap(result, shown_cases)
    picture = method_picture(result)
    runs = [_run_section(result, case) for case in shown_runs(result)]
    schedule = pipe_schedule(result._as_laid)
    figures = {  # report.js reads these keys
        "map": network_map.figure(opening_case),
        "cases": [network_map.changes(case) for case in shown_cases],
        "method": picture.figure if picture else None,
        "runs": [run.picture.figure for run in runs],
    }
    return _template().render(
        name=result.problem.name or "Water network",
        method=result.method,
        version=__version__,
        has_design=bool(result.designs),
        verdict=_banner(result),
        day_check=_day_check(result),
        checked=what_was_checked(result.problem),
        cautions=[_as_sentence(caution) for caution in result.cautions],
        equipment=list(equipment_and_cost(result)),
        runs=runs,
        headlines=list(_headlines(result)),
        case_labels=[case_label(result.cases[case]) for case in shown_cases],
        selected_case=shown_cases.index(opening_case),
        map_notes=list(_map_notes(network_map, shown_case_count=len(shown_cases))),
        limits=[*case_notes(result), *limits_for_page(result)],
        load_cases=list(load_cases(result, shown_cases)),
        quantities=[*bill_of_quantities(result, schedule), *split_pipes(result)],
        pipes=pipes_table(result, schedule),
        most_pipes_shown=_MOST_PIPES_SHOWN,
        caption=picture.caption if picture else None,
        details=list(_details(result)),
        alternatives=list(alternatives_for_page(result)),
        record=list(run_record(result)),
        figures=_json_for_script(figures),
        plotly=Markup(get_plotlyjs()),
    )


def _run_section(result: Result, case: Snapshot) -> _RunSection:
    assert case.period
    network = result._network
    return _RunSection(
        title=run_title(case),
        picture=day_picture(network, built_tanks(result), case.period),
        summary=list(run_summary(result, case)),
        by_time=table_by_time(network, case.period),
    )


def _day_check(result: Result) -> _Banner | None:
    """What a day that the problem does not check does to the design, as a sentence of its own."""
    check = result.day_check
    if check is None:
        return None
    return _Banner("plain" if check.holds else "bad", _as_sentence(check.words))


def _as_sentence(warning: str) -> str:
    return warning[0].upper() + warning[1:]


def _room_for_cases(network: Network) -> int:
    """How many load cases the page can hold and stay small. There is always room for one."""
    readings_per_case = len(network.nodes) + len(network.links)
    room = min(MOST_CASES, _MOST_READINGS // readings_per_case)
    return max(room, 1)


def _banner(result: Result) -> _Banner:
    """The verdict, in a tone that says whether it is a pass, a failure or neither."""
    words = verdict(result)
    if not succeeded(result):
        return _Banner("bad", words)
    if result.designs:
        fails_over_a_day = result.day_check and not result.day_check.holds
        return _Banner("plain" if fails_over_a_day else "good", words)
    if all(check.holds for check in result.limits):
        return _Banner("plain", words)
    # With no design to judge, the command succeeds; but a reader would take that for a pass.
    return _Banner("bad", f"{words} As it stands, the network breaks its limits.")


def _headlines(result: Result) -> Iterator[tuple[str, str]]:
    """The title and the value of each box under the verdict."""
    if result.designs:
        yield from _design_headlines(result)
    else:
        yield from _network_headlines(result.problem.network)
    for case in shown_runs(result)[:1]:
        if case.period and result.problem.network.pumps:
            yield f"Energy in {in_hours(case.period.end)}", f"{case.period.energy:,.0f} kWh"
    yield "Load cases", f"{len(result.problem.load_cases):,}"


def _design_headlines(result: Result) -> Iterator[tuple[str, str]]:
    best = result.best
    network = result.problem.network
    yield "Cost", money_in(result.problem.currency, best.cost)
    if best.capital_cost and best.energy_cost is not None:
        yield "Of which energy", money_in(result.problem.currency, best.energy_cost)
    if best.margin is not None:
        margin = measure(best.margin, network.units.pressure)
        yield "Least pressure margin", f"{margin} {network.units.pressure_name}"
    for column in figures_of_merit(result):
        yield column.heading, column.cell(best)
    if best.choices or not result.problem.decides_equipment:
        yield "Pipes decided", f"{len(best.choices):,} of {len(network.pipes):,}"


def _network_headlines(network: Network) -> Iterator[tuple[str, str]]:
    length = sum(pipe.length for pipe in network.pipes) / network.units.length
    yield "Junctions", f"{len(network.junctions):,}"
    yield "Pipes", f"{len(network.pipes):,}"
    yield "Length of pipe", f"{length:,.0f} {network.units.length_name}"


def _map_notes(network_map: NetworkMap, *, shown_case_count: int) -> Iterator[str]:
    """Sentences on what the map has guessed, and on what it leaves out."""
    guessed = network_map.drawing.guessed
    if guessed == len(network_map.network.nodes):
        yield "This is a schematic, laid out from how the pipes connect. It is not to scale."
    elif guessed:
        nodes = counted(guessed, "node")
        yield f"The file has no coordinates for {nodes}, drawn here near the neighbouring ones."

    if network_map.result.problem.runs_over_time:
        yield "A run is drawn at its tightest instant. The marks show limits broken at any time."

    case_count = len(network_map.result.cases)
    if shown_case_count < case_count:
        yield (
            f"The map and the table of load cases hold the tightest {shown_case_count} "
            f"of {case_count:,} load cases. The verdict covers them all."
        )


def _details(result: Result) -> Blocks:
    """What follows the method's picture."""
    if isinstance(result, Simulation):
        yield "The map gives the head and flow at every node and link, and result.json lists them."
    yield from method_details(result)


def _json_for_script(figures: dict[str, Any]) -> Markup:
    """Encode figures as JSON with no "<" in it, so that nothing in them can end a script block."""
    text = to_json_plotly(figures, engine="json")
    return Markup(text.replace("<", "\\u003c"))


def _template() -> jinja2.Template:
    """Load the page's template, set to escape every value that is not `Markup`."""
    folder = files("jaxpipe.report") / "template"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text(encoding="utf-8")),
        autoescape=True,
        finalize=_without_control_codes,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["heading"] = lambda block: isinstance(block, Heading)
    return environment.get_template("report.html")


def _without_control_codes(value: object) -> object:
    """Spell out the control codes in a template's value, which HTML escaping would let through."""
    is_plain_text = isinstance(value, str) and not isinstance(value, Markup)
    return printable(str(value)) if is_plain_text else value
