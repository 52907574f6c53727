"""Reads an EPANET .inp file as EPANET 2.3 does, and also the forms whose meaning is plain.

The file is split into sections (`inp_sections`), and its options are read (`inp_options`). Each
other row then adds to a draft (`inp_draft`), which at the end becomes a Network and is checked.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import IO, Any, TypeVar

from jaxpipe.network.checks import MAX_LINKS, check_network, too_many_links
from jaxpipe.network.from_wntr import inp_text, is_wntr_model
from jaxpipe.network.inp_controls import read_control, read_status
from jaxpipe.network.inp_draft import Draft
from jaxpipe.network.inp_energy import read_energy
from jaxpipe.network.inp_links import read_leak, read_pipe, read_pump, read_valve
from jaxpipe.network.inp_nodes import read_demand, read_emitter, read_junction, read_source
from jaxpipe.network.inp_options import read_options
from jaxpipe.network.inp_rules import read_rules
from jaxpipe.network.inp_sections import Row, Sections, keyword, number_reader, split_sections
from jaxpipe.network.inp_times import Times, read_times
from jaxpipe.network.model import (
    Element,
    Junction,
    Network,
    Pipe,
    Pump,
    Reservoir,
    Rule,
    Tank,
    Valve,
)
from jaxpipe.network.units import CFS, FOOT
from jaxpipe.reading import text
from jaxpipe.reading.faults import Faults
from jaxpipe.reading.text import TextFile

_AnyElement = TypeVar("_AnyElement", bound=Element)

_MAX_EPANET_TOKENS = 40  # in one row
_MODELS_KEPT = 16


def read_network(path: str | bytes | os.PathLike[str] | IO[Any]) -> Network:
    """Read an .inp file into SI units: by its path, open, or as its text. Or a WNTR model.

    Raises an InputError that lists every fault found.
    """
    return as_network(path) if is_wntr_model(path) else parse_network(text.read_source(path))


def as_network(subject: object, expected: str = "a Network") -> Network:
    """A caller's Network as it is, or that of a WNTR model. Anything else raises a TypeError."""
    if isinstance(subject, Network):
        return subject
    if is_wntr_model(subject):
        return _parsed_once(inp_text(subject))
    raise TypeError(
        f"expected {expected}, not {type(subject).__name__}. Use jaxpipe.read_network to read one."
    )


@lru_cache(_MODELS_KEPT)
def _parsed_once(file: TextFile) -> Network:
    """A model that has not changed gives the same Network, and so is not prepared again."""
    return parse_network(file)


def parse_network(file: TextFile) -> Network:
    """Make a checked network from the text of an .inp file, as `read_network` does."""
    faults = Faults(file.path)
    sections = split_sections(file, faults)
    read_number = number_reader(sections)
    options = read_options(sections["OPTIONS"], read_number, faults)
    _refuse_if_too_large(sections, faults)

    draft = Draft(options, read_number, faults)
    for section, read_row in _ROW_READERS.items():
        for row in sections[section]:
            with faults.at(row.line):
                read_row(draft, row)
    times = read_times(sections["TIMES"], faults, unread=draft.unread)
    for row in sections["ENERGY"]:
        with draft.unread.at(row.line):
            read_energy(draft, row)
    rules = read_rules(draft, sections["RULES"])

    network = _finish(draft, times, rules, file)
    check_network(network, faults)
    faults.raise_any()

    _warn_of_guessed_encoding(network, file, faults)
    return network


def _read_pattern(draft: Draft, row: Row) -> None:
    """Read a row of [PATTERNS]: an ID, and factors that follow those of its earlier rows."""
    if len(row.tokens) > _MAX_EPANET_TOKENS:
        message = "all of this row's factors are used; EPANET drops those after the 39th."
        draft.faults.warn(message, row.line)
    factors = draft.patterns[row.id]
    for column in range(1, len(row.tokens)):
        factors.append(draft.number(row, column=column, what="factor"))


def _read_curve_point(draft: Draft, row: Row) -> None:
    """Read a row of [CURVES]: ID x y."""
    x = draft.number(row, column=1, what="x value")
    y = draft.number(row, column=2, what="y value")
    draft.curves[row.id].append((x, y))


def _read_tag(draft: Draft, row: Row) -> None:
    """Read a row of [TAGS]: NODE|LINK ID tag. A stray row changes no head, so it is passed over."""
    if len(row.tokens) < 3:
        return
    kind, name, tag = row.tokens[:3]
    if keyword(kind, ["NODE"]):
        if name in draft.nodes:
            draft.nodes[name] = replace(draft.nodes[name], tag=tag)
    elif name in draft.links:
        draft.links[name] = replace(draft.links[name], tag=tag)


# Sections are read in this order, whatever the file's, so each finds what it refers to.
_ROW_READERS: dict[str, Callable[[Draft, Row], None]] = {
    "PATTERNS": _read_pattern,
    "CURVES": _read_curve_point,
    "JUNCTIONS": read_junction,
    "RESERVOIRS": read_source,
    "TANKS": read_source,
    "PIPES": read_pipe,
    "PUMPS": read_pump,
    "VALVES": read_valve,
    "DEMANDS": read_demand,
    "EMITTERS": read_emitter,
    "LEAKAGE": read_leak,
    "STATUS": read_status,
    "CONTROLS": read_control,
    "TAGS": _read_tag,
}


def _refuse_if_too_large(sections: Sections, faults: Faults) -> None:
    """Raise an InputError for too many links, before time is spent on reading them."""
    link_count = sum(len(sections[name]) for name in ("PIPES", "PUMPS", "VALVES"))
    if link_count > MAX_LINKS:
        faults.add(too_many_links(link_count))
        faults.raise_any()


def _finish(draft: Draft, times: Times, rules: tuple[Rule, ...], file: TextFile) -> Network:
    """Turn a complete draft into a Network, which is not yet checked."""
    options = draft.options
    network = Network(
        junctions=_only(Junction, draft.nodes),
        reservoirs=_only(Reservoir, draft.nodes),
        tanks=_only(Tank, draft.nodes),
        pipes=_only(Pipe, draft.links),
        pumps=_only(Pump, draft.links),
        valves=_only(Valve, draft.links),
        controls=tuple(draft.controls),
        patterns={name: tuple(factors) for name, factors in draft.patterns.items()},
        headloss=options.headloss,
        viscosity=options.kinematic_viscosity(),
        demand_multiplier=options.demand_multiplier,
        pressure_demand=options.pressure_demand(),
        emitter_exponent=options.emitter_exponent,
        emitter_backflow=options.emitter_backflow,
        pattern_step=times.pattern_step,
        pattern_start=times.pattern_start,
        start_clocktime=times.start_clocktime,
        duration=times.duration,
        hydraulic_step=times.hydraulic_step,
        report_step=times.report_step,
        rule_step=times.rule_step,
        rules=rules,
        energy=draft.energy,
        unread=tuple(draft.unread.found),
        head_tolerance=options.head_tolerance * FOOT,
        flow_tolerance=options.flow_tolerance * CFS,
        units=draft.units,
    )
    # The file is not an argument of Network, so that a changed copy does not claim to match it.
    object.__setattr__(network, "file", file)
    return network


def _only(kind: type[_AnyElement], elements: Mapping[str, Element]) -> tuple[_AnyElement, ...]:
    """The elements of one class, in the order in which they were read."""
    return tuple(element for element in elements.values() if isinstance(element, kind))


def _warn_of_guessed_encoding(network: Network, file: TextFile, faults: Faults) -> None:
    """Warn at the first ID whose letters depend on a code page, which can only be guessed."""
    if file.encoding.startswith("utf"):
        return
    for element in (*network.nodes, *network.links):
        if not element.id.isascii():
            message = (
                "read as Western European text."
                f" If the ID '{element.id}' looks wrong, save the file as UTF-8."
            )
            faults.warn(message, element.line)
            return
