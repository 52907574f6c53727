"""Bad input, reported with its place, its cause and its remedy."""

import difflib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

FAULTS_SHOWN = 25  # in the text of one error
NAMES_SHOWN = 8  # in a list within one message

_FAULTS_WITH_HINTS = 50  # seeking the nearest name is too slow to repeat for thousands of faults
_LEAST_LIKENESS = 0.5  # of a suggested name to the given one, on difflib's scale of 0 to 1

# The way to a value in a problem or a TOML file, such as ("cases", 0, "demands").
Key = tuple[str | int, ...]


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong with the input, and where it is as far as that is known.

    Code that checks objects knows only the `key`. `TomlFile.tracing` finds its file and line.
    """

    message: str
    path: Path | None = None
    line: int | None = None  # counted from 1
    key: Key = ()

    def __str__(self) -> str:
        place = []
        if self.path:
            place.append(str(self.path))
        if self.line:
            place.append(f"line {self.line}")
        if not place:
            return self.message
        return f"{', '.join(place)}: {self.message}"


class InputError(ValueError):
    """Input that jaxpipe cannot use. `faults` lists all that was found wrong with it."""

    def __init__(self, *faults: Fault | str) -> None:
        self.faults = tuple(Fault(fault) if isinstance(fault, str) else fault for fault in faults)
        super().__init__(*self.faults)

    def __str__(self) -> str:
        lines = [str(fault) for fault in self.faults[:FAULTS_SHOWN]]
        not_shown = len(self.faults) - FAULTS_SHOWN
        if not_shown > 0:
            lines.append(f"... and {not_shown:,} more")
        return "\n".join(lines)


class InputWarning(UserWarning):
    """Input that is used, but may not mean what its author thinks."""


class Faults:
    """Collects faults, so that one run reports all of them. `path` is the file that they are in."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self.found: list[Fault] = []

    @property
    def can_afford_hints(self) -> bool:
        """Whether there are still few enough faults to suggest a name for each unknown one."""
        return len(self.found) < _FAULTS_WITH_HINTS

    def add(self, message: str, line: int | None = None, key: Key = ()) -> None:
        """Record a fault, to be raised later with the others."""
        self.found.append(Fault(message, path=self.path, line=line, key=key))

    def add_error(self, error: InputError, line: int | None = None, key: Key = ()) -> None:
        """Record an error's faults. Those that name no file are put at this line and key."""
        for fault in error.faults:
            if fault.path:
                self.found.append(fault)
            else:
                self.add(fault.message, line=fault.line or line, key=key + fault.key)

    def warn(self, message: str, line: int | None = None) -> None:
        """Issue an InputWarning at once. It does not count as a fault."""
        located = Fault(message, path=self.path, line=line)
        warnings.warn(str(located), InputWarning, stacklevel=2)

    @contextmanager
    def at(self, line: int | None = None, key: Key = ()) -> Iterator[None]:
        """Catch an InputError from the block, record it as `add_error` does, and carry on."""
        try:
            yield
        except InputError as error:
            self.add_error(error, line=line, key=key)

    def raise_any(self) -> None:
        """If there are faults, raise an InputError that lists each once, by file and line."""
        if not self.found:
            return
        distinct = dict.fromkeys(self.found)
        in_order = sorted(distinct, key=lambda fault: (str(fault.path), fault.line or 0))
        raise InputError(*in_order)


def unknown(kind: str, name: str, known: Iterable[str], *, hint: bool = True) -> str:
    """A message that `name` is not a known `kind`. A hint suggests the nearest, or lists some."""
    cause = f"unknown {kind} '{name}'."
    if not hint:
        return cause
    names = list(_by_folded_case(known).values())
    if not names:
        return f"{cause} None is defined."
    nearest = nearest_name(name, names)
    if nearest is None:
        return f"{cause} Use one of {listed(names)}."
    return f"{cause} Did you mean '{nearest}'?"


def nearest_name(name: str, known: Iterable[str]) -> str | None:
    """The known name that is most like `name`, whatever their case, or None if none is close."""
    names = _by_folded_case(known)
    matches = difflib.get_close_matches(name.casefold(), names, n=1, cutoff=_LEAST_LIKENESS)
    return names[matches[0]] if matches else None


def _by_folded_case(names: Iterable[str]) -> dict[str, str]:
    return {name.casefold(): name for name in names}


def listed(names: Sequence[str]) -> str:
    """Join names with commas for a message. A long list ends with a count, as "and 12 more"."""
    shown = ", ".join(names[:NAMES_SHOWN])
    not_shown = len(names) - NAMES_SHOWN
    return f"{shown} and {not_shown:,} more" if not_shown > 0 else shown


def require(name: str, value: Any, lowest: float, highest: float, whole: bool = False) -> None:
    """Raise an InputError unless the argument `name` is a number from `lowest` to `highest`."""
    # Asking for the method, and not the type, admits NumPy's and JAX's scalars.
    is_number = hasattr(value, "__index__" if whole else "__float__")
    if not (is_number and lowest <= value <= highest):
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} must be {kind} from {lowest:,} to {highest:,}, not {value!r}.")
