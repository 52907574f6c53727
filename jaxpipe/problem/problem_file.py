"""Reads a problem file, converting from its network's units to SI."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

from jaxpipe.network.inp_links import setting_unit
from jaxpipe.network.inp_reader import read_network
from jaxpipe.network.model import Network
from jaxpipe.problem import schema
from jaxpipe.problem.bundled import beside, locate
from jaxpipe.problem.catalog_checks import catalog_warnings, size_causes
from jaxpipe.problem.csv_files import read_limit_table
from jaxpipe.problem.limits import LIMIT_KINDS, RULES_OF_PRACTICE, LimitKind, Limits
from jaxpipe.problem.parts import (
    Action,
    Case,
    Decision,
    EnergyCost,
    FireFlow,
    PumpModel,
    Size,
    TankSize,
    Uncertainty,
)
from jaxpipe.problem.price_list import read_price_list
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.clock import parse_duration, parse_seconds
from jaxpipe.reading.faults import Fault, Faults, InputError, Key, unknown
from jaxpipe.reading.toml import TomlFile
from jaxpipe.reading.workbook import is_workbook

# A size is compared with this many above it, so that an overlong price list is refused quickly.
_SIZES_COMPARED = 1000

_Catalogs = Mapping[str, tuple[Size, ...]]  # by name


def load_problem(source: str | os.PathLike[str]) -> Problem:
    """Read a problem file, or the bundled problem of that name.

    Raises an InputError that lists every fault.
    """
    file = TomlFile(locate("problem", source))
    with file.tracing():
        check_format(file)
        entry = file.validate(schema.ProblemEntry)
        network = read_network(_existing_file(file.path, entry.network, key=("network",)))
        return _Converter(file.path, network, currency=entry.currency).problem(entry)


def check_format(file: TomlFile) -> None:
    """Refuse a file of another format. Call this first, or its new keys would seem misspelt."""
    version = file.data.get("format", schema.FORMAT)
    if isinstance(version, int) and version != schema.FORMAT:
        cause = f"this version of jaxpipe reads format {schema.FORMAT}, not {version}."
        raise InputError(Fault(f"{cause} Upgrade it.", key=("format",)))


def _existing_file(problem_file: Path, name: str, key: Key = ()) -> Path:
    """The path that a problem file means by `name`. Raises an InputError if nothing is there."""
    path = beside(problem_file, name)
    if not os.path.exists(path):
        message = f"there is no file {path}. Paths are relative to the problem file."
        raise InputError(Fault(message, key=key))
    return path


class _StatedSize(NamedTuple):
    """A size and where it is stated: on a line of a price list, or at a key of the problem file."""

    entry: schema.SizeEntry
    path: Path | None = None
    line: int | None = None
    key: Key = ()


class _Converter:
    """Turns the entries of one problem file into the parts of a Problem, in SI units.

    A method's `key` is where its entry lies in the file. Faults are gathered, and raised together.
    """

    def __init__(self, path: Path, network: Network, *, currency: str) -> None:
        self._currency = currency
        self._path = path
        self._network = network
        self._units = network.units
        self._faults = Faults()  # with no path, so that `TomlFile.tracing` finds their lines
        self._files_read = [path]

    def problem(self, entry: schema.ProblemEntry) -> Problem:
        """Convert the whole file, and read the tables that it names."""
        catalogs = {name: self._catalog(name, catalog) for name, catalog in entry.catalogs.items()}
        decisions = [
            self._decision(decision, catalogs, key=("decisions", index))
            for index, decision in enumerate(entry.decisions)
        ]
        limits = self._limits(entry.limits, key=("limits",))
        cases = [self._case(case, key=("cases", index)) for index, case in enumerate(entry.cases)]
        self._faults.raise_any()

        uncertainty = Uncertainty(**dict(entry.uncertainty)) if entry.uncertainty else None
        return Problem(
            network=self._network,
            decisions=decisions,
            limits=limits,
            cases=cases,
            uncertainty=uncertainty,
            energy=EnergyCost(**dict(entry.energy)) if entry.energy else None,
            name=entry.name or self._path.stem,
            currency=entry.currency,
            files=tuple(self._files_read),
        )

    def _table_file(self, name: str) -> Path:
        """The path of a table that the problem names. It is noted as one of its files."""
        path = _existing_file(self._path, name)
        self._files_read.append(path)
        return path

    def _catalog(self, name: str, entry: schema.CatalogEntry) -> tuple[Size, ...]:
        """Convert and check a catalogue, and sort it by diameter."""
        sizes: list[Size] = []
        for stated in self._stated_sizes(entry, key=("catalogs", name)):
            size = self._size(stated.entry, default_roughness=entry.roughness)
            for cause in size_causes(size, earlier=sizes[-_SIZES_COMPARED:]):
                fault = Fault(cause, path=stated.path, line=stated.line, key=stated.key)
                self._faults.found.append(fault)
            sizes.append(size)

        if sizes and not self._faults.found:
            for message in catalog_warnings(name, sizes, self._network):
                Faults(self._path).warn(message)
        return tuple(sorted(sizes, key=lambda size: size.diameter))

    def _stated_sizes(self, entry: schema.CatalogEntry, key: Key) -> list[_StatedSize]:
        """A catalogue's own sizes, or those of its price list. After a fault there are none."""
        has_file = entry.file is not None
        has_sizes = bool(entry.sizes)
        if has_file == has_sizes:
            self._faults.add("give a catalogue either a file or sizes, and not both.", key=key)
            return []

        if entry.sheet is not None and not is_workbook(Path(entry.file or "")):
            self._faults.add("only an .xlsx file has a sheet. Remove this.", key=(*key, "sheet"))
            return []

        stated = []
        if entry.file is not None:
            with self._faults.at(key=(*key, "file")):
                path = self._table_file(entry.file)
                for row in read_price_list(
                    path, self._network, sheet=entry.sheet, currency=self._currency
                ):
                    stated.append(_StatedSize(row.size, path=path, line=row.line))
        elif entry.sizes:
            for index, size in enumerate(entry.sizes):
                stated.append(_StatedSize(size, key=(*key, "sizes", index)))
        return stated

    def _size(self, entry: schema.SizeEntry, *, default_roughness: float | None) -> Size:
        """Convert one size. Its costs are per unit of length, so they are divided by that unit."""
        units = self._units
        roughness = default_roughness if entry.roughness is None else entry.roughness
        cleaning_cost = entry.cleaning_cost
        if cleaning_cost is not None:
            cleaning_cost /= units.length
        return Size(
            diameter=entry.diameter * units.diameter,
            cost=entry.cost / units.length,
            roughness=_in_si(roughness, units.roughness(self._network.headloss)),
            cleaning_cost=cleaning_cost,
            internal_diameter=_in_si(entry.internal_diameter, units.diameter),
            product=entry.product or None,
            pressure_rating=_in_si(entry.pressure_rating, units.pressure),
        )

    def _decision(self, entry: schema.DecisionEntry, catalogs: _Catalogs, key: Key) -> Decision:
        """Convert a decision. Its elements and actions are checked when the Problem is made."""
        pipes = entry.pipes
        if all(named is None for named in (pipes, entry.pumps, entry.tanks, entry.valves)):
            message = "the key 'pipes' is missing. Add it, or else pumps, tanks or valves."
            self._faults.add(message, key=key)
        if isinstance(pipes, dict):
            pipes = self._tagged_pipes(pipes["tag"], key=(*key, "pipes"))
        actions = [cast(Action, action.lower()) for action in entry.actions]
        catalog: tuple[Size, ...] = ()
        if pipes is not None or entry.catalog is not None:
            catalog = self._chosen_catalog(entry.catalog, actions, catalogs, key)
        diameters = None
        if entry.diameters is not None:
            diameters = [diameter * self._units.diameter for diameter in entry.diameters]
        step = None if entry.step is None else self._seconds(entry.step, key=(*key, "step"))
        setting = self._setting_unit(entry.valves)
        return Decision(
            pipes=() if pipes is None else pipes,
            actions=actions,
            catalog=catalog,
            diameters=diameters,
            group=entry.group,
            pumps=entry.pumps,
            tanks=entry.tanks,
            valves=entry.valves,
            models=[self._pump_model(model) for model in entry.models],
            step=step,
            speeds=entry.speeds,
            tank=entry.tank,
            levels=[level * self._units.length for level in entry.levels],
            sizes=[self._tank_size(size) for size in entry.sizes],
            settings=[value * setting for value in entry.settings],
        )

    def _pump_model(self, entry: schema.PumpModelEntry) -> PumpModel:
        units = self._units
        efficiency = entry.efficiency
        if isinstance(efficiency, list):
            efficiency = tuple((flow * units.flow, percent) for flow, percent in efficiency)
        curve = tuple((flow * units.flow, head * units.length) for flow, head in entry.curve)
        return PumpModel(entry.name, curve, cost=entry.cost, efficiency=efficiency)

    def _tank_size(self, entry: schema.TankSizeEntry) -> TankSize:
        """Convert a tank's size. As in [TANKS], even its diameter is a length."""
        unit = self._units.length
        return TankSize(
            diameter=entry.diameter * unit,
            cost=entry.cost,
            elevation=_in_si(entry.elevation, unit),
            max_level=_in_si(entry.max_level, unit),
        )

    def _setting_unit(self, names: str | list[str] | None) -> float:
        """That of the first of these valves. It is a fault, found later, if the others differ."""
        valves = (one for one in self._network.valves if names == "all" or one.id in (names or ()))
        return next((setting_unit(valve.kind, self._units) for valve in valves), 1.0)

    def _tagged_pipes(self, tag: str, key: Key) -> list[str]:
        """The IDs of the pipes that have this tag. It is a fault if there are none."""
        tagged = [pipe.id for pipe in self._network.pipes if pipe.tag == tag]
        if not tagged:
            tags = [pipe.tag for pipe in self._network.pipes if pipe.tag]
            self._faults.add(unknown("pipe tag", tag, tags), key=key)
        return tagged

    def _chosen_catalog(
        self, name: str | None, actions: list[Action], catalogs: _Catalogs, key: Key
    ) -> tuple[Size, ...]:
        """The catalogue that a decision names, or else the file's first; empty if there is none."""
        if name is None:
            name = next(iter(catalogs), "")
            needs_catalog = any(action not in ("leave", "omit") for action in actions)
            if needs_catalog and len(catalogs) > 1:
                message = f'there are several catalogues. Name one, as in catalog = "{name}".'
                self._faults.add(message, key=key)
        elif name not in catalogs:
            self._faults.add(unknown("catalog", name, catalogs), key=(*key, "catalog"))
        return catalogs.get(name, ())

    def _limits(self, entry: schema.LimitsEntry | None, key: Key) -> Limits:
        """Convert the limits of the problem or of one case."""
        if entry is None:
            return Limits()
        limits: dict[str, Any] = {}
        for name, stated in dict(entry).items():
            if name in RULES_OF_PRACTICE:
                limits[name] = stated
            elif stated is not None:
                with self._faults.at(key=(*key, name)):
                    limits[name] = self._limit(LIMIT_KINDS[name.removesuffix("_at")], stated)
        return Limits(**limits)

    def _limit(self, kind: LimitKind, stated: Any) -> Any:
        """Convert one limit: a bound, bounds by ID, or the name of a CSV file of bounds by ID."""
        if not kind.has_values:
            return stated
        unit = kind.stated_unit(self._units)
        if isinstance(stated, str):
            stated = read_limit_table(self._table_file(stated), kind, self._network)
        if isinstance(stated, dict):
            return _times_unit(stated, unit)
        return stated * unit

    def _case(self, entry: schema.CaseEntry, key: Key) -> Case:
        """Convert a case. The elements that it names are checked when the Problem is made."""
        duration = None
        if entry.duration is not None:
            with self._faults.at(key=(*key, "duration")):
                duration = parse_duration(entry.duration)

        flow_unit = self._units.flow
        fire_flow = None
        if entry.fire_flow:
            fire_flow = self._fire_flow(entry.fire_flow, key=(*key, "fire_flow"))
        return Case(
            name=entry.name,
            time=self._seconds(entry.time, key=(*key, "time")),
            duration=duration,
            demand_multiplier=entry.demand_multiplier,
            demands=_times_unit(entry.demands, flow_unit),
            extra_demands=_times_unit(entry.extra_demands, flow_unit),
            closed=entry.closed,
            limits=self._limits(entry.limits, key=(*key, "limits")),
            fire_flow=fire_flow,
            each_closed=entry.each_closed,
        )

    def _fire_flow(self, entry: schema.FireFlowEntry, key: Key) -> FireFlow:
        duration = None
        if entry.duration is not None:
            duration = self._seconds(entry.duration, key=(*key, "duration"))
        return FireFlow(
            nodes=entry.nodes,
            flow=entry.flow * self._units.flow,
            start=self._seconds(entry.start, key=(*key, "start")),
            duration=duration,
        )

    def _seconds(self, text: str, key: Key) -> int:
        """Convert a time. After a fault it is 0."""
        with self._faults.at(key=key):
            return round(parse_seconds(text))
        return 0


def _in_si(value: float | None, unit: float) -> float | None:
    return None if value is None else value * unit


def _times_unit(values: Mapping[str, float], unit: float) -> dict[str, float]:
    """Convert values by ID to SI, given the SI value of their unit."""
    return {name: value * unit for name, value in values.items()}
