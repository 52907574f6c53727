"""What the schemas of TOML files are made of, and pydantic's errors put in plain words."""

import typing
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field
from pydantic_core import ErrorDetails

from jaxpipe.reading.faults import Fault, Key, unknown

_LONGEST_VALUE_SHOWN = 60  # characters

# By the first word of pydantic's name for an error, such as dict_type or finite_number.
_EXPECTED = {
    "dict": "a table",
    "model": "a table",
    "list": "a list",
    "string": "text in quotes",
    "float": "a number",
    "int": "a whole number",
    "bool": "true or false",
    "finite": "a finite number",
}


def is_number(value: Any) -> bool:
    """Whether a TOML value is a number. `isinstance` would count true and false as numbers."""
    return type(value) in (int, float)


def _number_as_text(value: Any) -> Any:
    return str(value) if is_number(value) else value


Number = Annotated[float, Field(allow_inf_nan=False)]
Id = Annotated[str, BeforeValidator(_number_as_text)]  # a name; 7 may stand for "7"


class Schema(BaseModel):
    """The keys of one TOML table. An unknown key, or a value of another type, is refused."""

    # A validator is built on first use, which keeps importing quick.
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


def explain(schema: type[Schema], details: ErrorDetails) -> Fault:
    """Turn one of pydantic's errors for a file of this schema into a fault with its key."""
    key = tuple(details["loc"])
    names = [part for part in key if isinstance(part, str)]
    name = names[-1] if names else "the value"

    match details["type"]:
        case "extra_forbidden":
            message = unknown("key", name, _keys_allowed_in(schema, key[:-1]))
        case "missing":
            message = f"the key '{name}' is missing. Add it."
        case "value_error":  # raised by a validator of ours, in words that follow the name
            message = f"{name} {details['ctx']['error']}"
        case _:
            given = str(details["input"])[:_LONGEST_VALUE_SHOWN]
            message = f"{name} must be {_expected(details)}, not {given!r}."
    return Fault(message, key=key)


def _expected(details: ErrorDetails) -> str:
    """What a refused value should have been, such as "a list"."""
    first_word, _, _ = details["type"].partition("_")
    if first_word in _EXPECTED:
        return _EXPECTED[first_word]
    return details["msg"].removeprefix("Input should be ")


def _keys_allowed_in(schema: type[Schema], table: Key) -> list[str]:
    """The keys that one table may have, within a file of this schema."""
    for part in table:
        if isinstance(part, str) and part in schema.model_fields:
            schema = _schema_within(schema.model_fields[part].annotation) or schema
    return list(schema.model_fields)


def _schema_within(annotation: Any) -> type[Schema] | None:
    """The schema that an annotation such as `list[Entry] | None` holds, if it holds one."""
    if isinstance(annotation, type) and issubclass(annotation, Schema):
        return annotation
    for argument in typing.get_args(annotation):
        if schema := _schema_within(argument):
            return schema
    return None
