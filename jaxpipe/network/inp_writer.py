"""Writes changed pipes back into the user's own .inp file, and leaves every other byte alone."""

import warnings
from collections.abc import Collection, Iterable, Mapping

from jaxpipe.network.inp_edits import GAP, Edits, quoted
from jaxpipe.network.inp_reader import parse_network
from jaxpipe.network.inp_sections import tokenize
from jaxpipe.network.model import Network, Pipe
from jaxpipe.reading.faults import InputWarning
from jaxpipe.reading.text import TextFile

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
    edits = Edits(file)
    for name, new_pipe in changed.items():
        rewrite_pipe(edits, network, old=network.pipes[network.link_index[name]], new=new_pipe)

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
        for line in [row.line for row in edits.sections[section] if row.id in names]:
            edits.set_text(line, _with_zeros(edits.text(line), file, columns))

    insert_duplicates(edits, network, duplicates)

    # A row of [STATUS] may overrule a pipe's own row. The last word stands, so add one more.
    for pipe in _overruled_pipes(edits.edited(), [*changed.values(), *duplicates.values()]):
        edits.append("STATUS", [quoted(pipe.id), _status(pipe)])
    return file.encode("".join(edits.edited().raw_lines))


def rewrite_pipe(edits: Edits, network: Network, *, old: Pipe, new: Pipe) -> None:
    """Change the row of one of the network's pipes."""
    line = _line_number(old)
    old_cells = _cells(network, old, edits)
    new_cells = _cells(network, new, edits)
    edits.set_text(line, _rewrite_row(edits.text(line), edits.file, old=old_cells, new=new_cells))


def insert_duplicates(edits: Edits, network: Network, duplicates: Mapping[str, Pipe]) -> None:
    """Add pipes, given by the ID of the one beside each, after the network's last."""
    last_pipe_line = max((_line_number(pipe) for pipe in network.pipes), default=1)
    for name, duplicate in duplicates.items():
        cells = pipe_row(edits, network, duplicate)
        edits.insert(f" {cells}{GAP};duplicate of {name}", after=last_pipe_line)


def pipe_row(edits: Edits, network: Network, pipe: Pipe) -> str:
    """The row of a new pipe."""
    return GAP.join(_cells(network, pipe, edits))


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
    gained = "".join(GAP + cell for cell in new[len(tokens) : max(differing) + 1])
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


def _cells(network: Network, pipe: Pipe, edits: Edits) -> list[str]:
    """All eight cells of a pipe's row, in the file's units."""
    units = network.units
    number = edits.number
    return [
        quoted(pipe.id),
        quoted(pipe.start),
        quoted(pipe.end),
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


def read_back(written: TextFile) -> Network:
    """The network in an edited file."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # the first reading gave these
        return parse_network(written)


def _overruled_pipes(written: TextFile, pipes: Iterable[Pipe]) -> list[Pipe]:
    """The pipes that the written file opens though they should be closed, or the reverse."""
    is_closed = {pipe.id: pipe.closed for pipe in read_back(written).pipes}
    return [pipe for pipe in pipes if is_closed[pipe.id] != pipe.closed]


def _line_number(pipe: Pipe) -> int:
    assert pipe.line is not None  # the network was read from a file
    return pipe.line
