"""Writes changed pipes back into the user's own .inp file, and leaves every other byte as it was."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

from jaxpipe.network.inp_reader import parse_network
from jaxpipe.network.inp_sections import number_reader, section_name, split_sections, tokenize
from jaxpipe.network.model import Network, Pipe
from jaxpipe.network.units import from_si
from jaxpipe.reading.faults import Faults, InputWarning


def rewrite_pipes(
    network: Network, changed: Mapping[str, Pipe], duplicates: Mapping[str, Pipe]
) -> bytes:
    """The network's file with these pipes changed, and these duplicates added after its last pipe."""
    file = network.file
    assert file is not None
    lines, plain = list(file.raw_lines), file.lines
    newline = lines[0][len(lines[0].rstrip("\r\n")) :] or "\n"
    mark = number_reader(split_sections(file, Faults())).decimal_mark

    def insert(at: int, rows: list[str]) -> None:
        if rows and not lines[at - 1].endswith(("\r", "\n")):
            lines[at - 1] += newline
        lines[at:at] = [row + newline for row in rows]

    for name, pipe in changed.items():
        old = network.pipes[network.link_index[name]]
        at = (old.line or 0) - 1
        row = _rewrite_row(
            plain[at],
            [match.span() for match in tokenize(plain[at], file)],
            *(_cells(network, p, mark) for p in (old, pipe)),
        )
        lines[at] = row + lines[at][len(lines[at].rstrip("\r\n")) :]
    added = [
        f" {'  '.join(_cells(network, pipe, mark))}  ;duplicate of {name}"
        for name, pipe in duplicates.items()
    ]
    insert(max((pipe.line or 0 for pipe in network.pipes), default=1), added)

    # A row of [STATUS] may overrule a pipe's own row, and the last word stands.
    written = replace(file, raw_lines=tuple(lines))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        found = {pipe.id: pipe.closed for pipe in parse_network(written).pipes}
    overruled = [
        pipe for pipe in (*changed.values(), *duplicates.values()) if found[pipe.id] != pipe.closed
    ]
    if overruled:
        end = next(
            (at for at, line in enumerate(written.lines) if section_name(line) == "END"), len(lines)
        )
        insert(
            end, ["[STATUS]", *(f" {_quoted(pipe.id)}  {_status(pipe)}" for pipe in overruled), ""]
        )
    return file.encode("".join(lines))


def _cells(network: Network, pipe: Pipe, mark: str) -> list[str]:
    units = network.units
    sizes = (
        (pipe.length, units.length),
        (pipe.diameter, units.diameter),
        (pipe.roughness, units.roughness(network.headloss)),
    )
    numbers = [
        f"{from_si(value, unit):.12g}".replace(".", mark)
        for value, unit in (*sizes, (pipe.minor_loss, 1))
    ]
    return [*map(_quoted, (pipe.id, pipe.start, pipe.end)), *numbers, _status(pipe)]


def _status(pipe: Pipe) -> str:
    return "Closed" if pipe.closed else "CV" if pipe.check_valve else "Open"


def _quoted(name: str) -> str:
    return f'"{name}"' if " " in name or "\t" in name else name


def _rewrite_row(row: str, spans: list[tuple[int, int]], old: list[str], new: list[str]) -> str:
    if (
        len(spans) == len(new) - 1 and row[spans[-1][0]].isalpha()
    ):  # a status with no minor loss before it
        old, new = old[:-2] + old[-1:], new[:-2] + new[-1:]
    differing = [column for column in range(len(new)) if old[column] != new[column]]
    end = spans[-1][1]
    row = (
        row[:end]
        + "".join(f"  {cell}" for cell in new[len(spans) : max(differing, default=0) + 1])
        + row[end:]
    )
    for column in reversed([column for column in differing if column < len(spans)]):
        start, end = spans[column]
        row = row[:start] + new[column] + row[end:]
    return row
