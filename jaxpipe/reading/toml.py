"""TOML files, checked against a schema, with each fault traced to its line."""

import re
import tomllib
import typing
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from jaxpipe.reading.faults import FAULTS_SHOWN, Fault, InputError, Key, unknown
from jaxpipe.reading.text import read_text

Number = Annotated[float, Field(allow_inf_nan=False)]
Id = Annotated[
    str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value)
]

_LONGEST_TRACED_FILE = 2000  # lines; tracing parses the file many times
_PASTED_SPACES = re.compile("(\"[^\"]*\"|'[^']*')|\xa0")  # no-break spaces outside quotes
_EXPECTED = {"dict": "a table", "model": "a table", "list": "a list", "string": "text in quotes"}
_EXPECTED |= {
    "float": "a number",
    "int": "a whole number",
    "bool": "true or false",
    "finite": "a finite number",
}


class Schema(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


AnySchema = TypeVar("AnySchema", bound=Schema)


class TomlFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines = [
            _PASTED_SPACES.sub(lambda found: found[1] or " ", line)
            for line in read_text(path).lines
        ]
        try:
            self.data = tomllib.loads("\n".join(self.lines))
        except (ValueError, RecursionError) as error:
            place = re.search(r" \(at (?:line (\d+).*|end of document)\)", str(error))
            line = int(place[1]) if place and place[1] else len(self.lines)
            cause = str(error)[: place.start()] if place else str(error)
            raise InputError(
                Fault(f"this is not valid TOML: {cause}. {self._remedy(line)}", path, line)
            ) from None

    def _remedy(self, line: int) -> str:
        text = self.lines[line - 1] if line <= len(self.lines) else ""
        if self.path.suffix.lower() in (".inp", ".csv"):
            return "This command needs a .toml file."
        if "\\" in text:
            return "Write paths with / and not \\."
        if re.search("[\u201c\u201d\u2018\u2019]", text):
            return "Use straight quotes."
        if re.search(r"=\s*\d+,\d", text):
            return "Write decimals with a point."
        return "Check the quotes, commas and brackets."

    def validate(self, schema: type[AnySchema]) -> AnySchema:
        with self.tracing():
            try:
                return schema.model_validate(self.data)
            except ValidationError as error:
                raise InputError(
                    *(_explain(schema, details) for details in error.errors())
                ) from None

    @contextmanager
    def tracing(self) -> Iterator[None]:
        """Give this file's name, and the line of their key, to faults from the block that have no file."""
        try:
            yield
        except InputError as error:
            faults = [
                fault
                if fault.path
                else replace(
                    fault,
                    path=self.path,
                    line=self.line_of(fault.key) if at < FAULTS_SHOWN else None,
                )
                for at, fault in enumerate(error.faults)
            ]
            raise InputError(*faults) from None

    def line_of(self, key: Key) -> int | None:
        """tomllib keeps no positions, so find the shortest start of the file that holds the key."""
        depth = _depth(self.data, key)
        if not depth or len(self.lines) > _LONGEST_TRACED_FILE:
            return None
        counts = range(len(self.lines) + 1)
        end = bisect_left(
            counts, True, key=lambda count: _depth(self._parse(count)[1], key) >= depth
        )
        start = self._parse(end - 1)[0]
        # A list or inline table may span lines: narrow to the entry, or to the name itself.
        lines = [(n, self.lines[n - 1].partition("#")[0]) for n in range(start + 1, end + 1)]
        tables = [n for n, text in lines if text.lstrip().startswith("{")]
        place = next((part for part in reversed(key) if isinstance(part, int)), None)
        if place is not None and place < len(tables):
            return tables[place]
        word = re.compile(rf"(?<![\w.]){re.escape(str(key[-1]))}(?![\w.])")
        return next((n for n, text in lines if word.search(text)), start + 1)

    def _parse(self, count: int) -> tuple[int, dict[str, Any]]:
        """The longest run of whole statements within the first `count` lines."""
        for end in range(count, 0, -1):
            with suppress(tomllib.TOMLDecodeError):
                return end, tomllib.loads("\n".join(self.lines[:end]))
        return 0, {}


def _depth(data: Any, key: Key) -> int:
    """How many parts of the key lead somewhere in the data."""
    for depth, part in enumerate(key):
        try:
            if isinstance(data, str):
                return depth
            data = data[part]
        except (KeyError, IndexError, TypeError):
            return depth
    return len(key)


def _explain(schema: type[Schema], details: ErrorDetails) -> Fault:
    key, kind = tuple(details["loc"]), details["type"]
    name = next((part for part in reversed(key) if isinstance(part, str)), "the value")
    if kind == "extra_forbidden":
        return Fault(unknown("key", name, _keys_at(schema, key[:-1])), key=key)
    if kind == "missing":
        return Fault(f"the key '{name}' is missing. Add it.", key=key)
    if kind == "value_error":
        return Fault(f"{name} {details['ctx']['error']}", key=key)
    expected = _EXPECTED.get(kind.partition("_")[0]) or details["msg"].removeprefix(
        "Input should be "
    )
    return Fault(f"{name} must be {expected}, not {str(details['input'])[:60]!r}.", key=key)


def _keys_at(schema: type[Schema], key: Key) -> list[str]:
    def inner(annotation: Any) -> type[Schema] | None:
        if isinstance(annotation, type) and issubclass(annotation, Schema):
            return annotation
        return next(filter(None, map(inner, typing.get_args(annotation))), None)

    for part in key:
        if isinstance(part, str) and part in schema.model_fields:
            schema = inner(schema.model_fields[part].annotation) or schema
    return list(schema.model_fields)
