"""Bad input, reported with its place, its cause and its remedy."""

import difflib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

FAULTS_SHOWN = 25
NAMES_SHOWN = 8

Key = tuple[str | int, ...]  # a place in a problem, such as ("cases", 0, "demands")


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong."""

    message: str
    path: Path | None = None
    line: int | None = None
    key: Key = ()

    def __str__(self) -> str:
        place = [str(self.path)] if self.path else []
        if self.line:
            place.append(f"line {self.line}")
        return f"{', '.join(place)}: {self.message}" if place else self.message


class InputError(ValueError):
    """Input that jaxpipe cannot use. `faults` lists all that was found wrong with it."""

    def __init__(self, *faults: Fault | str) -> None:
        self.faults = tuple(Fault(fault) if isinstance(fault, str) else fault for fault in faults)
        super().__init__(*self.faults)

    def __str__(self) -> str:
        lines = [str(fault) for fault in self.faults[:FAULTS_SHOWN]]
        if len(self.faults) > FAULTS_SHOWN:
            lines.append(f"... and {len(self.faults) - FAULTS_SHOWN:,} more")
        return "\n".join(lines)


class InputWarning(UserWarning):
    """Input that is used, but may not mean what its author thinks."""


class Faults:
    """Collects faults, so that one run reports all of them."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self.found: list[Fault] = []

    def add(self, message: str, line: int | None = None, key: Key = ()) -> None:
        self.found.append(Fault(message, self.path, line, key))

    def warn(self, message: str, line: int | None = None) -> None:
        warnings.warn(str(Fault(message, self.path, line)), InputWarning, stacklevel=2)

    @contextmanager
    def at(self, line: int | None = None, key: Key = ()) -> Iterator[None]:
        """Record an InputError from the block, giving this place to faults that have none."""
        try:
            yield
        except InputError as error:
            for fault in error.faults:
                if fault.path:
                    self.found.append(fault)
                else:
                    self.add(fault.message, fault.line or line, key + fault.key)

    def raise_any(self) -> None:
        if self.found:
            distinct = dict.fromkeys(self.found)
            raise InputError(
                *sorted(distinct, key=lambda fault: (str(fault.path), fault.line or 0))
            )


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is not a known `kind`, and suggest the nearest that is."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"unknown {kind} '{name}'. Did you mean '{by_folded[nearest[0]]}'?"
    if by_folded:
        return f"unknown {kind} '{name}'. Use one of {listed(list(by_folded.values()))}."
    return f"unknown {kind} '{name}'. None is defined."


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(names[:NAMES_SHOWN])
    return shown if len(names) <= NAMES_SHOWN else f"{shown} and {len(names) - NAMES_SHOWN:,} more"


def require(name: str, value: Any, lowest: float, highest: float, whole: bool = False) -> None:
    is_number = hasattr(value, "__index__") if whole else hasattr(value, "__float__")
    if not (is_number and lowest <= value <= highest):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} must be {kind} from {lowest:,} to {highest:,}, not {value!r}.")
