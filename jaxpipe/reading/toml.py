"""TOML files, checked against a schema, with each fault traced to its line."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from jaxpipe.reading.faults import FAULTS_SHOWN, Fault, InputError
from jaxpipe.reading.text import read_text
from jaxpipe.reading.toml_lines import line_of_key
from jaxpipe.reading.toml_schema import Schema, explain

AnySchema = TypeVar("AnySchema", bound=Schema)

_QUOTED_TEXT_OR_NO_BREAK_SPACE = re.compile("(?P<quoted>\"[^\"]*\"|'[^']*')|\xa0")
_PLACE_IN_ERROR = re.compile(r" \(at (?:line (?P<line>\d+).*|end of document)\)")
_CURLY_QUOTE = re.compile("[\u201c\u201d\u2018\u2019]")
_DECIMAL_COMMA = re.compile(r"=\s*\d+,\d")


class TomlFile:
    """A parsed TOML file. Making one raises an InputError if the file is not valid TOML."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines = [_with_plain_spaces(line) for line in read_text(path).lines]
        try:
            self.data = tomllib.loads("\n".join(self.lines))
        except (ValueError, RecursionError) as error:
            raise InputError(self._syntax_fault(str(error))) from None

    def validate(self, schema: type[AnySchema]) -> AnySchema:
        """The file's data as a `schema`. Raises an InputError that lists all that does not fit."""
        with self.tracing():
            try:
                return schema.model_validate(self.data)
            except ValidationError as error:
                faults = [explain(schema, details) for details in error.errors()]
                raise InputError(*faults) from None

    @contextmanager
    def tracing(self) -> Iterator[None]:
        """Give this file's path, and the line of their key, to the block's faults with no file."""
        try:
            yield
        except InputError as error:
            faults = list(error.faults)
            for index, fault in enumerate(faults):
                if fault.path:
                    continue
                is_shown = index < FAULTS_SHOWN  # finding a line is slow
                line = line_of_key(self.lines, self.data, fault.key) if is_shown else None
                faults[index] = replace(fault, path=self.path, line=line)
            raise InputError(*faults) from None

    def _syntax_fault(self, error_text: str) -> Fault:
        """Turn tomllib's message into a fault with a line and a remedy."""
        cause = error_text
        line = len(self.lines)
        if place := _PLACE_IN_ERROR.search(error_text):
            cause = error_text[: place.start()]
            if place["line"]:
                line = int(place["line"])
        return Fault(f"this is not valid TOML: {cause}. {self._remedy(line)}", self.path, line)

    def _remedy(self, line: int) -> str:
        """The likeliest way to mend a syntax error on this line."""
        if self.path.suffix.lower() in (".inp", ".csv"):
            return "This command needs a .toml file."
        text = self.lines[line - 1] if line <= len(self.lines) else ""
        if "\\" in text:
            return "Write paths with / and not \\."
        if _CURLY_QUOTE.search(text):
            return "Use straight quotes."
        if _DECIMAL_COMMA.search(text):
            return "Write decimals with a point."
        return "Check the quotes, commas and brackets."


def _with_plain_spaces(line: str) -> str:
    """Replace the no-break spaces that pasting leaves, except within quotes."""
    return _QUOTED_TEXT_OR_NO_BREAK_SPACE.sub(lambda match: match["quoted"] or " ", line)
