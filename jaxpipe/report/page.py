"""A result as one HTML page that needs no other file and no network."""

from collections.abc import Iterator
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup
from plotly.io.json import to_json_plotly
from plotly.offline import get_plotlyjs

from jaxpipe.report import design_sections, input_sections
from jaxpipe.report.blocks import Blocks, Heading
from jaxpipe.report.figures.network_map import NetworkMap
from jaxpipe.report.figures.pictures import method_picture
from jaxpipe.report.formatting import counted, measure, money, printable
from jaxpipe.report.load_cases import tightest_first
from jaxpipe.report.method_details import method_details
from jaxpipe.report.sections.alternatives import alternatives_for_page, figures_of_merit
from jaxpipe.report.sections.limits import case_notes, limits_for_page
from jaxpipe.report.terminal import succeeded, verdict
from jaxpipe.search.result import Result
from jaxpipe.studies.simulate import Simulation
from jaxpipe.version import __version__

MOST_CASES = 24
_MOST_READINGS = 80_000  # cases times nodes and links; each adds about 30 bytes


def to_html(result: Result) -> str:
    network, order = result.problem.network, tightest_first(result)
    room = max(1, min(MOST_CASES, _MOST_READINGS // (len(network.nodes) + len(network.links))))
    shown = sorted(order[:room])
    network_map, own = NetworkMap(result, shown), method_picture(result)
    figures = {
        "map": network_map.figure(order[0]),
        "cases": [network_map.changes(case) for case in shown],
        "method": own and own.figure,
    }
    return _template().render(
        name=result.problem.name or "Water network",
        method=result.method,
        version=__version__,
        has_design=bool(result.designs),
        verdict=_verdict(result),
        headlines=list(_headlines(result)),
        cases=[(design_sections.case_label(result, case), case == order[0]) for case in shown],
        map_notes=list(_map_notes(network_map, len(shown))),
        limits=[*case_notes(result), *limits_for_page(result)],
        load_cases=list(design_sections.load_cases(result, shown)),
        quantities=list(design_sections.quantities(result)),
        caption=own and own.caption,
        details=list(_details(result)),
        alternatives=list(alternatives_for_page(result)),
        record=list(input_sections.record(result)),
        # With no "<" in it, nothing in the data can end its script block.
        figures=Markup(to_json_plotly(figures, engine="json").replace("<", "\\u003c")),
        plotly=Markup(get_plotlyjs()),
    )


def _details(result: Result) -> Blocks:
    if isinstance(result, Simulation):
        yield "The map gives the head and flow at every node and link, and result.json lists them."
    yield from method_details(result)


def _template() -> jinja2.Template:
    def visible(value: Any) -> Any:
        is_plain_text = isinstance(value, str) and not isinstance(value, Markup)
        return printable(value) if is_plain_text else value

    folder = files("jaxpipe.report") / "template"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text(encoding="utf-8")),
        autoescape=True,
        finalize=visible,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["heading"] = lambda block: isinstance(block, Heading)
    return environment.get_template("report.html")


def _verdict(result: Result) -> tuple[str, str]:
    """Its tone and its words."""
    if not succeeded(result):
        return "bad", verdict(result)
    if result.designs:
        return "good", verdict(result)
    if all(check.holds for check in result.limits):
        return "plain", verdict(result)
    # With no design to judge, the command succeeds; but a reader would take that for a pass.
    return "bad", f"{verdict(result)} As it stands, the network breaks its limits."


def _headlines(result: Result) -> Iterator[tuple[str, str]]:
    problem, units = result.problem, result.problem.network.units
    if result.designs:
        yield "Cost", f"{money(result.best.cost)} {problem.currency}".strip()
        if result.best.margin is not None:
            yield (
                "Least pressure margin",
                f"{measure(result.best.margin, units.pressure)} {units.pressure_name}",
            )
        yield from ((name, cell(result.best)) for name, cell in figures_of_merit(result))
        yield "Pipes decided", f"{len(result.best.choices):,} of {len(problem.network.pipes):,}"
    else:
        yield "Junctions", f"{len(problem.network.junctions):,}"
        yield "Pipes", f"{len(problem.network.pipes):,}"
        length = sum(pipe.length for pipe in problem.network.pipes) / units.length
        yield "Length of pipe", f"{length:,.0f} {units.length_name}"
    yield "Load cases", f"{len(problem.load_cases):,}"


def _map_notes(network_map: NetworkMap, shown: int) -> Iterator[str]:
    guessed, cases = network_map.drawing.guessed, len(network_map.result.cases)
    if guessed == len(network_map.network.nodes):
        yield "This is a schematic, laid out from how the pipes connect. It is not to scale."
    elif guessed:
        yield f"The file has no coordinates for {counted(guessed, 'node')}, drawn here near the neighbouring ones."
    if shown < cases:
        yield (
            f"The map and the table of load cases hold the tightest {shown} of {cases:,} load cases."
            " The verdict covers them all."
        )
