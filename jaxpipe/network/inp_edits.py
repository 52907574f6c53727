"""Edits to the text of an .inp file, which leave every other byte alone."""

from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from dataclasses import replace

from jaxpipe.network.inp_sections import Row, number_reader, section_name, split_sections, tokenize
from jaxpipe.network.units import from_si
from jaxpipe.reading.faults import Faults
from jaxpipe.reading.text import TextFile

GAP = "  "  # between the cells that are added

_LONGEST_ID = 31  # bytes, in EPANET


class Edits:
    """Gathers changes by the numbers of the lines as they were read, and then makes them all."""

    def __init__(self, file: TextFile) -> None:
        self.file = file
        self.sections = split_sections(file, Faults())
        self._decimal_mark = number_reader(self.sections).decimal_mark
        self._old_rows = file.lines
        self._new_rows: dict[int, str] = {}
        self._inserted: dict[int, list[str]] = defaultdict(list)
        self._appended: dict[str, list[str]] = defaultdict(list)

    def number(self, value: float, unit: float = 1.0) -> str:
        """An SI value as a cell, in a unit and with the file's decimal mark."""
        return f"{from_si(value, unit):.12g}".replace(".", self._decimal_mark)

    def text(self, line: int) -> str:
        """A line as it now stands, without its end."""
        return self._new_rows.get(line, self._old_rows[line - 1])

    def set_text(self, line: int, text: str) -> None:
        self._new_rows[line] = text

    def with_cell(self, line: int, column: int, cell: str) -> str:
        """A line's text with one of its cells replaced."""
        text = self.text(line)
        start, end = tokenize(text, self.file)[column].span()
        return text[:start] + cell + text[end:]

    def set_cells(self, line: int, cells: Sequence[str]) -> None:
        """Replace all of a line's cells. Its comment stays."""
        text = self.text(line)
        tokens = tokenize(text, self.file)
        self.set_text(line, text[: tokens[0].start()] + GAP.join(cells) + text[tokens[-1].end() :])

    def comment_out(self, rows: Iterable[Row]) -> None:
        """Turn rows into comments, so that the reader still sees what was there."""
        for row in rows:
            self.set_text(row.line, f";{self._old_rows[row.line - 1]}")

    def insert(self, text: str, *, after: int) -> None:
        self._inserted[after].append(text)

    def append(self, section: str, cells: Sequence[str]) -> None:
        """Add a row to a further section of this name, at the end of the file."""
        self._appended[section].append(f" {GAP.join(cells)}")

    def edited(self) -> TextFile:
        """The file with all the edits made."""
        raw_lines = self.file.raw_lines
        newline = _line_end(raw_lines[0]) or "\n"
        ending = []
        for section, rows in self._appended.items():
            ending += [f"[{section}]", *rows, ""]
        last_read = self._last_line_read()

        lines = []
        for line, raw in enumerate(raw_lines, start=1):
            added = self._inserted.get(line, []) + (ending if line == last_read else [])
            if line in self._new_rows:
                raw = self._new_rows[line] + _line_end(raw)
            lines.append(raw + newline if added and not _line_end(raw) else raw)
            lines += [row + newline for row in added]
        return replace(self.file, raw_lines=tuple(lines))

    def _last_line_read(self) -> int:
        """The number of the line above [END], or of the last line if there is no [END]."""
        for lines_above, line in enumerate(self._old_rows):
            if section_name(line) == "END":
                return lines_above
        return len(self._old_rows)


def quoted(name: str) -> str:
    """An ID as one token: in quotes if it holds a space."""
    return f'"{name}"' if " " in name or "\t" in name else name


def unused_id(stem: str, suffix: str, taken: Container[str]) -> str:
    """The first of P_dup, P_dup2, P_dup3 and so on that is not taken, for P and _dup."""
    name = _with_suffix(stem, suffix)
    number = 1
    while name in taken:
        number += 1
        name = _with_suffix(stem, f"{suffix}{number}")
    return name


def _with_suffix(name: str, suffix: str) -> str:
    """Add a suffix to an ID, which is first cut so that EPANET accepts the whole."""
    room = _LONGEST_ID - len(suffix)
    stem = name.encode(errors="ignore")[:room]
    return stem.decode(errors="ignore") + suffix  # the cut may have split a letter


def _line_end(line: str) -> str:
    """The carriage returns and line feed that end a line; empty if it has none."""
    return line.removeprefix(line.rstrip("\r\n"))
