"""Writes changed pipes back into the user's own .inp file, and leaves every other byte alone."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from jaxpipe.network.inp_reader import parse_network
from jaxpipe.network.inp_sections import number_reader, section_name, split_sections, tokenize
from jaxpipe.network.model import Network, Pipe
from jaxpipe.network.units import from_si
from jaxpipe.reading.faults import Faults, InputWarning
from jaxpipe.reading.text import TextFile

_GAP = "  "  # between the cells that are added
_MINOR_LOSS_COLUMN = 6  # of a pipe's row; only the status follows it


def rewrite_pipes(
    network: Network,
    changed: Mapping[str, Pipe],
    duplicates: Mapping[str, Pipe],
    stopped_wells: Collection[str] = (),
) -> bytes:
    """The network's file with these pipes changed, and these duplicates added after its last pipe.

    Both are given by the ID of the existing pipe. The network must have been read from a file.
    EPANET lets a closed pipe leak, and forces a well's water through one. So the leaks of omitted
    pipes, and the demands of the `stopped_wells`, are set to zero.
    """
    file = network.file
    assert file is not None
    sections = split_sections(file, Faults())
    decimal_mark = number_reader(sections).decimal_mark
    newline = _line_end(file.raw_lines[0]) or "\n"
    old_rows = file.lines
    lines = list(file.raw_lines)

    for name, new_pipe in changed.items():
        old_pipe = network.pipes[network.link_index[name]]
        index = _line_number(old_pipe) - 1
        old_cells = _cells(network, old_pipe, decimal_mark)
        new_cells = _cells(network, new_pipe, decimal_mark)
        row = _rewrite_row(old_rows[index], file, old=old_cells, new=new_cells)
        lines[index] = row + _line_end(lines[index])

    sealed = {
        pipe.id
        for pipe in network.pipes
        if (new := changed.get(pipe.id, pipe)).leak_area + new.leak_growth
        < pipe.leak_area + pipe.leak_growth
    }
    for section, names, columns in (
        ("LEAKAGE", sealed, (1, 2)),
        ("JUNCTIONS", stopped_wells, (2,)),
        ("DEMANDS", stopped_wells, (1,)),
    ):
        for index in [row.line - 1 for row in sections[section] if row.id in names]:
            lines[index] = _with_zeros(old_rows[index], file, columns) + _line_end(lines[index])

    added_rows = []
    for name, duplicate in duplicates.items():
        cells = _GAP.join(_cells(network, duplicate, decimal_mark))
        added_rows.append(f" {cells}{_GAP};duplicate of {name}")
    last_pipe_line = max((_line_number(pipe) for pipe in network.pipes), default=1)
    _insert_rows(lines, added_rows, after_line=last_pipe_line, newline=newline)

    # A row of [STATUS] may overrule a pipe's own row. The last word stands, so add one more.
    written = replace(file, raw_lines=tuple(lines))
    if overruled := _overruled_pipes(written, [*changed.values(), *duplicates.values()]):
        status_rows = [f" {_quoted(pipe.id)}{_GAP}{_status(pipe)}" for pipe in overruled]
        rows = ["[STATUS]", *status_rows, ""]
        _insert_rows(lines, rows, after_line=_last_line_read(written), newline=newline)
    return file.encode("".join(lines))


def _rewrite_row(row: str, file: TextFile, *, old: list[str], new: list[str]) -> str:
    """Change the cells of a pipe's row that differ from `old` to `new`, and keep its spacing."""
    tokens = tokenize(row, file)
    last_token = tokens[-1]
    ends_with_word = row[last_token.start()].isalpha()
    if len(tokens) == _MINOR_LOSS_COLUMN + 1 and ends_with_word:
        # The status stands in the place of the minor loss.
        old = _without_minor_loss(old)
        new = _without_minor_loss(new)
    differing = [column for column in range(len(new)) if old[column] != new[column]]
    if not differing:
        return row

    # A short row gains cells, up to the last that differs.
    gained = "".join(_GAP + cell for cell in new[len(tokens) : max(differing) + 1])
    row = row[: last_token.end()] + gained + row[last_token.end() :]

    # Working from the right keeps the positions of the remaining tokens true.
    for column in reversed(differing):
        if column < len(tokens):
            start, end = tokens[column].span()
            row = row[:start] + new[column] + row[end:]
    return row


def _with_zeros(row: str, file: TextFile, columns: Collection[int]) -> str:
    """A row with 0 in those of these columns that it has."""
    for column, token in reversed(list(enumerate(tokenize(row, file)))):
        if column in columns:
            row = f"{row[: token.start()]}0{row[token.end() :]}"
    return row


def _cells(network: Network, pipe: Pipe, decimal_mark: str) -> list[str]:
    """All eight cells of a pipe's row, in the file's units."""
    units = network.units

    def number(value: float, unit: float) -> str:
        return f"{from_si(value, unit):.12g}".replace(".", decimal_mark)

    return [
        _quoted(pipe.id),
        _quoted(pipe.start),
        _quoted(pipe.end),
        number(pipe.length, units.length),
        number(pipe.diameter, units.diameter),
        number(pipe.roughness, units.roughness(network.headloss)),
        number(pipe.minor_loss, unit=1),
        _status(pipe),
    ]


def _without_minor_loss(cells: list[str]) -> list[str]:
    return cells[:_MINOR_LOSS_COLUMN] + cells[_MINOR_LOSS_COLUMN + 1 :]


def _status(pipe: Pipe) -> str:
    if pipe.closed:
        return "Closed"
    return "CV" if pipe.check_valve else "Open"


def _quoted(name: str) -> str:
    """An ID as one token: in quotes if it holds a space."""
    return f'"{name}"' if " " in name or "\t" in name else name


def _overruled_pipes(written: TextFile, pipes: Iterable[Pipe]) -> list[Pipe]:
    """The pipes that the written file opens though they should be closed, or the reverse."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # the first reading gave these
        read_back = parse_network(written)
    is_closed = {pipe.id: pipe.closed for pipe in read_back.pipes}
    return [pipe for pipe in pipes if is_closed[pipe.id] != pipe.closed]


def _last_line_read(file: TextFile) -> int:
    """The number of the line above [END], or of the last line if there is no [END]."""
    for lines_above, line in enumerate(file.lines):
        if section_name(line) == "END":
            return lines_above
    return len(file.raw_lines)


def _insert_rows(lines: list[str], rows: list[str], *, after_line: int, newline: str) -> None:
    """Insert rows after a line, counted from 1. That line is given an end if it has none."""
    if rows and not _line_end(lines[after_line - 1]):
        lines[after_line - 1] += newline
    lines[after_line:after_line] = [row + newline for row in rows]


def _line_end(line: str) -> str:
    """The carriage returns and line feed that end a line; empty if it has none."""
    return line.removeprefix(line.rstrip("\r\n"))


def _line_number(pipe: Pipe) -> int:
    assert pipe.line is not None  # the network was read from a file
    return pipe.line
