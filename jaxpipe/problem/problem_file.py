"""Reads a problem file, converting from its network's units to SI."""

import os
from pathlib import Path
from statistics import median
from typing import Any, cast

from jaxpipe.network.inp_reader import read_network
from jaxpipe.network.model import Network
from jaxpipe.problem import schema
from jaxpipe.problem.bundled import beside, locate
from jaxpipe.problem.csv_files import read_limit_table, read_sizes
from jaxpipe.problem.decisions.pipes import size_causes
from jaxpipe.problem.limits import LIMIT_KINDS, Limits
from jaxpipe.problem.parts import Action, Case, Decision, FireFlow, Size, Uncertainty
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.clock import parse_seconds
from jaxpipe.reading.faults import Fault, Faults, InputError, Key, unknown
from jaxpipe.reading.toml import TomlFile

# Outside these, in metres, a catalogue's middle diameter suggests inches taken for millimetres or the reverse.
_USUAL_DIAMETERS = (0.03, 5.0)
_LARGE_DIAMETER = 1.5


def load_problem(source: str | os.PathLike[str]) -> Problem:
    """Read a problem file, or the bundled problem of that name. Raises an InputError that lists every fault."""
    file = TomlFile(locate("problem", source))
    with file.tracing():
        check_format(file)
        entry = file.validate(schema.ProblemEntry)
        return _Converter(
            file.path, read_network(_existing(file.path, entry.network, ("network",)))
        ).problem(entry)


def check_format(file: TomlFile) -> None:
    version = file.data.get("format", schema.FORMAT)
    if isinstance(version, int) and version != schema.FORMAT:
        message = (
            f"this version of jaxpipe reads format {schema.FORMAT}, not {version}. Upgrade it."
        )
        raise InputError(Fault(message, key=("format",)))


def _existing(file: Path, name: str, key: Key = ()) -> Path:
    if not os.path.exists(path := beside(file, name)):
        raise InputError(
            Fault(f"there is no file {path}. Paths are relative to the problem file.", key=key)
        )
    return path


class _Converter:
    def __init__(self, path: Path, network: Network) -> None:
        self.path, self.network, self.units = path, network, network.units
        self.faults = Faults()
        self.files = [path]

    def table_file(self, name: str) -> Path:
        self.files.append(_existing(self.path, name))
        return self.files[-1]

    def problem(self, entry: schema.ProblemEntry) -> Problem:
        catalogs = {
            name: self.catalog(catalog, ("catalogs", name))
            for name, catalog in entry.catalogs.items()
        }
        decisions = [
            self.decision(one, catalogs, ("decisions", at))
            for at, one in enumerate(entry.decisions)
        ]
        limits = self.limits(entry.limits, ("limits",))
        cases = [self.case(case, ("cases", at)) for at, case in enumerate(entry.cases)]
        self.faults.raise_any()
        return Problem(
            self.network,
            decisions,
            limits,
            cases,
            uncertainty=Uncertainty(**dict(entry.uncertainty)) if entry.uncertainty else None,
            name=entry.name or self.path.stem,
            currency=entry.currency,
            files=tuple(self.files),
        )

    def catalog(self, entry: schema.CatalogEntry, key: Key) -> tuple[Size, ...]:
        rows: list[tuple[Fault, schema.SizeEntry]] = []
        if (entry.file is None) == (not entry.sizes):
            self.faults.add("give a catalogue either a file or sizes, and not both.", key=key)
        elif entry.file is not None:
            with self.faults.at(key=(*key, "file")):
                path = self.table_file(entry.file)
                rows = [(Fault("", path, line), row) for line, row in read_sizes(path, self.units)]
        else:
            rows = [
                (Fault("", key=(*key, "sizes", at)), row)
                for at, row in enumerate(entry.sizes or [])
            ]
        sizes: list[Size] = []
        for place, row in rows:
            roughness = entry.roughness if row.roughness is None else row.roughness
            size = Size(
                row.diameter * self.units.diameter,
                row.cost / self.units.length,
                None
                if roughness is None
                else roughness * self.units.roughness(self.network.headloss),
                None if row.cleaning_cost is None else row.cleaning_cost / self.units.length,
            )
            causes = size_causes(size, sizes[-1000:])
            self.faults.found += [
                Fault(cause, place.path, place.line, place.key) for cause in causes
            ]
            sizes.append(size)
        if sizes and not self.faults.found:
            self.warn_of_other_units(sizes, str(key[-1]))
        return tuple(sorted(sizes, key=lambda size: size.diameter))

    def warn_of_other_units(self, sizes: list[Size], name: str) -> None:
        warn, formula = Faults(self.path).warn, self.network.headloss
        middle = median(size.diameter for size in sizes)
        widest = max((pipe.diameter for pipe in self.network.pipes), default=0)
        dwarfs_the_network = middle > _LARGE_DIAMETER and _USUAL_DIAMETERS[0] < widest < middle / 3
        if dwarfs_the_network or not _USUAL_DIAMETERS[0] <= middle <= _USUAL_DIAMETERS[1]:
            shown = f"{middle / self.units.diameter:g} {self.units.diameter_name}"
            warn(
                f"the catalogue '{name}' may be in other units than the network: its middle diameter is {shown}."
            )
        if len({size.roughness is None for size in sizes}) > 1:
            warn(
                f"some sizes of the catalogue '{name}' have no roughness. With those, a pipe keeps its own."
            )
        low, high = {"H-W": (20, 200), "D-W": (0, 0.02), "C-M": (0.004, 0.1)}[formula]
        if any(size.roughness is not None and not low <= size.roughness <= high for size in sizes):
            warn(
                f"the catalogue '{name}' has a roughness that is unusual for the network's formula, {formula}."
            )

    def decision(
        self, entry: schema.DecisionEntry, catalogs: dict[str, tuple[Size, ...]], key: Key
    ) -> Decision:
        pipes: Any = entry.pipes
        if isinstance(pipes, dict):
            tag, tags = pipes["tag"], [pipe.tag for pipe in self.network.pipes if pipe.tag]
            pipes = [pipe.id for pipe in self.network.pipes if pipe.tag == tag]
            if not pipes:
                self.faults.add(unknown("pipe tag", tag, tags), key=(*key, "pipes"))
        actions = [cast(Action, action.lower()) for action in entry.actions]
        name = next(iter(catalogs), "") if entry.catalog is None else entry.catalog
        if entry.catalog is not None and name not in catalogs:
            self.faults.add(unknown("catalog", name, catalogs), key=(*key, "catalog"))
        elif (
            entry.catalog is None
            and len(catalogs) > 1
            and not {"leave", "omit"}.issuperset(actions)
        ):
            self.faults.add(
                f'there are several catalogues. Name one, as in catalog = "{name}".', key=key
            )
        diameters = (
            None
            if entry.diameters is None
            else [value * self.units.diameter for value in entry.diameters]
        )
        return Decision(
            pipes, actions, catalogs.get(name, ()), diameters=diameters, group=entry.group
        )

    def limits(self, entry: schema.LimitsEntry | None, key: Key) -> Limits:
        limits: dict[str, Any] = {}
        for name, value in entry or ():
            kind = LIMIT_KINDS[name.removesuffix("_at")]
            unit, _ = kind.unit(self.units)
            with self.faults.at(key=(*key, name)):
                given = (
                    read_limit_table(self.table_file(value), kind, self.network)
                    if isinstance(value, str)
                    else value
                )
                if isinstance(given, dict):
                    limits[name] = {where: amount * unit for where, amount in given.items()}
                elif given is not None:
                    limits[name] = given * unit
        return Limits(**limits)

    def case(self, entry: schema.CaseEntry, key: Key) -> Case:
        time = 0
        with self.faults.at(key=(*key, "time")):
            time = round(parse_seconds(entry.time))
        return Case(
            entry.name,
            time=time,
            demand_multiplier=entry.demand_multiplier,
            demands={node: demand * self.units.flow for node, demand in entry.demands.items()},
            extra_demands={
                node: demand * self.units.flow for node, demand in entry.extra_demands.items()
            },
            closed=entry.closed,
            limits=self.limits(entry.limits, (*key, "limits")),
            fire_flow=FireFlow(fire.nodes, fire.flow * self.units.flow)
            if (fire := entry.fire_flow)
            else None,
            each_closed=entry.each_closed,
        )
