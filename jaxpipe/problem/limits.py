"""The limits that a design must meet."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

NODE_LIMITS = ("min_pressure", "max_pressure", "min_head")
PIPE_LIMITS = ("max_velocity", "max_headloss_gradient")


@dataclass(frozen=True, kw_only=True)
class Limits:
    """An `_at` entry beats the plain value. The gradient is head loss per 1,000 of length."""

    min_pressure: float | None = None
    max_pressure: float | None = None
    min_head: float | None = None
    max_velocity: float | None = None
    max_headloss_gradient: float | None = None
    min_pressure_at: Mapping[str, float] | None = None
    max_pressure_at: Mapping[str, float] | None = None
    min_head_at: Mapping[str, float] | None = None
    max_velocity_at: Mapping[str, float] | None = None
    max_headloss_gradient_at: Mapping[str, float] | None = None

    def __or__(self, other: "Limits") -> "Limits":
        """These limits, with each one that `other` sets replaced as a whole."""
        given = {entry.name: getattr(other, entry.name) for entry in fields(other)}
        return replace(self, **{name: value for name, value in given.items() if value is not None})
