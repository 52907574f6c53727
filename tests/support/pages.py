"""Reading a report or a terminal as its reader would, and results to make one from."""

import io
from dataclasses import replace
from html.parser import HTMLParser

from rich.console import Console

import jaxpipe
from jaxpipe.evaluation.confirm import confirm
from jaxpipe.report.page import to_html
from jaxpipe.report.terminal import render

MARKUP = "</script><!--<img src=x><b>$x^2$ %{y} &lt;"  # HTML, TeX and one of Plotly's fields
DEARER = (0, 6, 0, 3, 1, 1, 1, 2)  # the paper's optimum, but pipe 13 is 203 mm and not 152
SMALLEST = (0,) * 8  # a design of the paper's problem that is far from feasible


class Page(HTMLParser):
    """The text, tables and tags of a report."""

    def __init__(self, html):
        super().__init__()
        self.words = ""  # all the text outside scripts and styles
        self.rows = {}  # by a section's ID: the rows of its tables, each a list of cells
        self.tags = []  # every opening tag, in order
        self._section_rows = None
        self._open_tag = None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self._open_tag = tag
        if tag == "section":
            self._section_rows = []
            self.rows[dict(attributes)["id"]] = self._section_rows
        elif tag == "tr":
            self._section_rows.append([])
        elif tag in ("td", "th"):
            self._section_rows[-1].append("")

    def handle_endtag(self, tag):
        self._open_tag = None

    def handle_data(self, data):
        if self._open_tag in ("td", "th"):
            row = self._section_rows[-1]
            row[-1] += data
        if self._open_tag not in ("script", "style"):
            self.words += data


def page_of(result):
    """The report of a result, read back."""
    return Page(to_html(result))


def printed(result):
    """What a command prints for a result when its output is piped."""
    console = Console(file=io.StringIO(), width=120, highlight=False, force_terminal=False)
    for part in render(result):
        console.print(part)
    return console.file.getvalue()


def printed_lines(result):
    """The printed lines, with one space between the cells of a table."""
    return [" ".join(line.split()) for line in printed(result).splitlines()]


def trace_named(figure, name):
    """The one trace of a Plotly figure that has this name."""
    (trace,) = figure.select_traces({"name": name})
    return trace


def result_of(kind, problem, designs, **fields):
    """A search's result without the search, which would have to be compiled."""
    return kind(
        problem=problem,
        designs=tuple(confirm(problem, designs)),
        evaluations=1234,
        seconds=1.0,
        device="cpu",
        stopped="finished",
        **fields,
    )


def with_markup(gessler):
    """The paper's problem with no file, and with markup wherever a user writes text.

    It is in the name, the currency, the load cases, junction 9 and pipe 12.
    """

    def node_id(name):
        return MARKUP if name == "9" else name

    def marked_pipe(pipe):
        pipe_id = MARKUP if pipe.id == "12" else pipe.id
        return replace(pipe, id=pipe_id, start=node_id(pipe.start), end=node_id(pipe.end))

    network = gessler.network
    junctions = [replace(junction, id=node_id(junction.id)) for junction in network.junctions]
    pipes = [marked_pipe(pipe) for pipe in network.pipes]
    return replace(
        gessler,
        network=jaxpipe.Network(junctions, network.reservoirs, pipes),
        cases=[replace(case, name=case.name + MARKUP) for case in gessler.cases],
        name=f"{MARKUP}\x1b\udce9",
        currency=MARKUP,
        files=(),
    )
