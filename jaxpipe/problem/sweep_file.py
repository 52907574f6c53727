"""Reads a sweep file: a problem, a number of runs, and GA settings as a grid, a list, or both."""

import math
import os
from dataclasses import replace
from itertools import product
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from jaxpipe.problem.bundled import beside, bundled_names, locate
from jaxpipe.problem.problem import Problem
from jaxpipe.problem.problem_file import check_format, load_problem
from jaxpipe.reading.faults import Fault, InputError
from jaxpipe.reading.toml import Number, Schema, TomlFile

MAX_SETTINGS = 10_000

_Population = Annotated[int, Field(ge=2)]
_Probability = Annotated[Number, Field(ge=0, le=1)]
_Amount = Annotated[Number, Field(ge=0)]
_Count = Annotated[int, Field(ge=0)]
_BUDGETS = {"generations", "paper_evaluations"}


class _SettingEntry(Schema):
    population: _Population | None = None
    crossover: _Probability | None = None
    mutation: _Probability | None = None
    penalty: _Amount | None = None
    generations: _Count | None = None
    paper_evaluations: _Count | None = None


class _GridEntry(Schema):
    population: list[_Population] = []
    crossover: list[_Probability] = []
    mutation: list[_Probability] = []
    penalty: list[_Amount] = []
    generations: list[_Count] = []
    paper_evaluations: list[_Count] = []


class _SweepEntry(_SettingEntry):
    format: int = 1
    problem: str
    runs: Annotated[int, Field(ge=1)] = 10
    grid: _GridEntry | None = None
    settings: list[_SettingEntry] = []


SETTING_NAMES = tuple(_SettingEntry.model_fields)


class Sweep(NamedTuple):
    """The first three arguments of `sweep`."""

    problem: Problem
    settings: list[dict[str, float]]
    runs: int

    def __repr__(self) -> str:
        return f"<Sweep of {self.problem.name!r}: {len(self.settings):,} settings, {self.runs:,} runs of each>"


def load_sweep(source: str | os.PathLike[str]) -> Sweep:
    """Read a sweep file, or the bundled sweep of that name."""
    file = TomlFile(locate("sweep", source))
    with file.tracing():
        check_format(file)
        entry = file.validate(_SweepEntry)
        path = beside(file.path, entry.problem)
        is_bundled = not os.path.isfile(path) and entry.problem.lower() in bundled_names("problem")
        if not is_bundled and not os.path.exists(path):
            names = ", ".join(bundled_names("problem"))
            raise InputError(
                Fault(
                    f"there is no file {path}. Name a problem file, or one of {names}.",
                    key=("problem",),
                )
            )
        problem = load_problem(entry.problem if is_bundled else path)
        shared = entry.model_dump(include=set(SETTING_NAMES), exclude_none=True)
        # In the file's order, so that its last key varies fastest.
        grid = {name: getattr(entry.grid, name) for name in file.data.get("grid", {})}
        if empty := [name for name, values in grid.items() if not values]:
            raise InputError(
                Fault(f"{empty[0]} has no values. List some, or remove it.", key=("grid", empty[0]))
            )
        listed = [setting.model_dump(exclude_none=True) for setting in entry.settings] or [{}]
        if len(listed) * math.prod(map(len, grid.values())) > MAX_SETTINGS:
            raise InputError(
                Fault(f"a sweep may have at most {MAX_SETTINGS:,} settings.", key=("grid",))
            )
        if both := [name for name in grid if any(name in setting for setting in listed)]:
            raise InputError(
                Fault(
                    f"{both[0]} is in both the grid and the list. Keep it in one.",
                    key=("grid", both[0]),
                )
            )
    settings = []
    for setting, values in product(listed, product(*grid.values())):
        own: dict[str, Any] = setting | dict(zip(grid, values, strict=True))
        settings.append(
            {
                name: value
                for name, value in shared.items()
                if not (name in _BUDGETS and _BUDGETS & set(own))
            }
            | own
        )
        if "penalty" in settings[-1]:
            settings[-1]["penalty"] /= problem.network.units.length
    return Sweep(replace(problem, files=(*problem.files, file.path)), settings, entry.runs)
