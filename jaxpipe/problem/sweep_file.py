"""Reads a sweep file: a problem, a number of runs, and GA settings as a grid, a list, or both.

Each entry of the list is crossed with each point of the grid. What the top of the file states is
shared by all the settings that result.
"""

import math
import os
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import Field

from jaxpipe.problem.bundled import beside, bundled_names, locate
from jaxpipe.problem.problem import Problem
from jaxpipe.problem.problem_file import check_format, load_problem
from jaxpipe.problem.schema import FORMAT
from jaxpipe.reading.faults import Fault, InputError
from jaxpipe.reading.toml import TomlFile
from jaxpipe.reading.toml_schema import Number, Schema

MAX_SETTINGS = 10_000

_BUDGETS = {"generations", "paper_evaluations"}  # two ways to say how long a run is

_Setting = dict[str, float]  # some of the GA's arguments, by name
_Grid = dict[str, list[float]]  # the values that each of some arguments takes

_Population = Annotated[int, Field(ge=2)]
_Probability = Annotated[Number, Field(ge=0, le=1)]
_Amount = Annotated[Number, Field(ge=0)]
_Count = Annotated[int, Field(ge=0)]


class _SettingEntry(Schema):
    """One entry of the list `settings`."""

    population: _Population | None = None
    crossover: _Probability | None = None
    mutation: _Probability | None = None
    penalty: _Amount | None = None  # per unit of head, in the network file's units
    generations: _Count | None = None
    paper_evaluations: _Count | None = None


class _GridEntry(Schema):
    """The table [grid]."""

    population: list[_Population] = []
    crossover: list[_Probability] = []
    mutation: list[_Probability] = []
    penalty: list[_Amount] = []
    generations: list[_Count] = []
    paper_evaluations: list[_Count] = []


class _SweepEntry(_SettingEntry):
    """A whole sweep file. The keys that it inherits are the shared values."""

    format: int = FORMAT
    problem: str  # a path, or the name of a bundled problem
    runs: Annotated[int, Field(ge=1)] = 10  # of each setting
    grid: _GridEntry | None = None
    settings: list[_SettingEntry] = []


SETTING_NAMES = tuple(_SettingEntry.model_fields)


class Sweep(NamedTuple):
    """What a sweep file asks for, in SI units: the first three arguments of `sweep`."""

    problem: Problem
    settings: list[dict[str, float]]
    runs: int

    def __repr__(self) -> str:
        counts = f"{len(self.settings):,} settings, {self.runs:,} runs of each"
        return f"<Sweep of {self.problem.name!r}: {counts}>"


def load_sweep(source: str | os.PathLike[str]) -> Sweep:
    """Read a sweep file, or the bundled sweep of that name."""
    file = TomlFile(locate("sweep", source))
    with file.tracing():
        check_format(file)
        entry = file.validate(_SweepEntry)
        problem = load_problem(_problem_source(file.path, entry.problem))
        # In the file's order, so that its last key varies fastest.
        grid = {name: getattr(entry.grid, name) for name in file.data.get("grid", {})}
        # With no list, the grid is crossed with one entry that sets nothing.
        entries = [_stated_values(setting) for setting in entry.settings] or [{}]
        _check_grid(grid, entries)

    shared = _stated_values(entry)
    settings = []
    for listed_values, grid_values in product(entries, _grid_points(grid)):
        setting = _with_shared_values(listed_values | grid_values, shared)
        if "penalty" in setting:
            setting["penalty"] /= problem.network.units.length
        settings.append(setting)

    problem = replace(problem, files=(*problem.files, file.path))
    return Sweep(problem=problem, settings=settings, runs=entry.runs)


def _problem_source(sweep_file: Path, name: str) -> Path | str:
    """The path of the problem that a sweep file names, or that name if the problem is bundled."""
    path = beside(sweep_file, name)
    if not os.path.isfile(path) and name.lower() in bundled_names("problem"):
        return name
    if not os.path.exists(path):
        bundled = ", ".join(bundled_names("problem"))
        message = f"there is no file {path}. Name a problem file, or one of {bundled}."
        raise InputError(Fault(message, key=("problem",)))
    return path


def _stated_values(entry: _SettingEntry) -> _Setting:
    """The GA's arguments to which an entry gives a value."""
    return entry.model_dump(include=set(SETTING_NAMES), exclude_none=True)


def _check_grid(grid: _Grid, entries: list[_Setting]) -> None:
    """Raise an InputError unless the grid can be crossed with these entries of the list."""
    for name, values in grid.items():
        if not values:
            message = f"{name} has no values. List some, or remove it."
            raise InputError(Fault(message, key=("grid", name)))

    point_count = math.prod(len(values) for values in grid.values())
    if len(entries) * point_count > MAX_SETTINGS:
        message = f"a sweep may have at most {MAX_SETTINGS:,} settings."
        raise InputError(Fault(message, key=("grid",)))

    for name in grid:
        if any(name in entry for entry in entries):
            message = f"{name} is in both the grid and the list. Keep it in one."
            raise InputError(Fault(message, key=("grid", name)))


def _grid_points(grid: _Grid) -> list[_Setting]:
    """Every combination of the grid's values. An empty grid has one, which sets nothing."""
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def _with_shared_values(own: _Setting, shared: _Setting) -> _Setting:
    """Complete a setting from the shared values. Its own budget replaces one of either kind."""
    if _BUDGETS.intersection(own):
        shared = {name: value for name, value in shared.items() if name not in _BUDGETS}
    return shared | own
