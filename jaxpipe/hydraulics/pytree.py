"""Frozen dataclasses that JAX can pass to a compiled function."""

from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static() -> Any:
    """Mark a field that selects the compiled code, instead of being an input to it."""
    return field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose fields JAX traces, apart from the `static` ones."""
    frozen = dataclass(frozen=True, eq=False)(cls)
    return jax.tree_util.register_dataclass(frozen)
