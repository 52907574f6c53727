"""Reading a report as its reader would, and results to make one from."""

import io
from dataclasses import replace
from html.parser import HTMLParser

from rich.console import Console

import jaxpipe
from jaxpipe.evaluation.confirm import confirm
from jaxpipe.report.page import to_html
from jaxpipe.report.terminal import render

MARKUP = "</script><!--<img src=x><b>$x^2$ %{y} &lt;"
DEARER = (0, 6, 0, 3, 1, 1, 1, 2)  # the paper's optimum, but pipe 13 is 203 mm and not 152
SMALLEST = (0,) * 8  # a design of the paper's problem that is far from feasible


class Page(HTMLParser):
    """`words` is the text outside scripts, and `rows` the table rows of each section."""

    def __init__(self, html):
        super().__init__()
        self.words, self.rows, self.tags, self.section, self.inside = "", {}, [], None, None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.inside = tag
        if tag == "section":
            self.section = self.rows[dict(attributes)["id"]] = []
        elif tag == "tr":
            self.section.append([])
        elif tag in ("td", "th"):
            self.section[-1].append("")

    def handle_endtag(self, tag):
        self.inside = None

    def handle_data(self, data):
        if self.inside in ("td", "th"):
            self.section[-1][-1] += data
        if self.inside not in ("script", "style"):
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


def result_of(kind, problem, designs, **fields):
    """A search's result without the search, which would have to be compiled."""
    common = {"evaluations": 1234, "seconds": 1.0, "device": "cpu", "stopped": "finished"}
    return kind(problem=problem, designs=tuple(confirm(problem, designs)), **common, **fields)


def with_markup(gessler):
    """The paper's problem with no file, and markup in its name, currency, cases, junction 9 and pipe 12."""

    def node(name):
        return MARKUP if name == "9" else name

    network = gessler.network
    junctions = [replace(junction, id=node(junction.id)) for junction in network.junctions]
    pipes = [
        replace(
            pipe,
            id=MARKUP if pipe.id == "12" else pipe.id,
            start=node(pipe.start),
            end=node(pipe.end),
        )
        for pipe in network.pipes
    ]
    cases = [replace(case, name=case.name + MARKUP) for case in gessler.cases]
    network = jaxpipe.Network(junctions, network.reservoirs, pipes)
    return replace(
        gessler, network=network, cases=cases, name=f"{MARKUP}\x1b\udce9", currency=MARKUP, files=()
    )
