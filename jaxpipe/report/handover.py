"""What an engineer hands on: pipes.csv, quantities.csv and design.geojson, in the file's units."""

import csv
import io
import json
import math
from collections.abc import Sequence
from typing import Any

from jaxpipe.network.inp_coordinates import read_coordinates
from jaxpipe.network.model import Junction, Reservoir
from jaxpipe.network.units import from_si
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.cells import as_cell
from jaxpipe.report.equipment_items import equipment_items
from jaxpipe.report.schedule import ScheduledPipe, bill_items
from jaxpipe.search.result import Result

_Record = dict[str, str | float | None]

_COST_DECIMALS = 2
_READING_DECIMALS = 3


def pipes_csv(problem: Problem, schedule: list[ScheduledPipe]) -> str:
    """A row for each pipe of the network."""
    records = [_pipe_record(problem, row) for row in schedule]
    return _csv_text(list(records[0]) if records else ["pipe"], records)


def quantities_csv(result: Result, schedule: list[ScheduledPipe]) -> str:
    """A row for each item of the bill. There is no row for the total, so the costs sum to it."""
    problem = result.problem
    units = problem.network.units
    records: list[_Record] = [
        {
            "action": item.action,
            "diameter": from_si(item.diameter, units.diameter),
            "product": item.product,
            "pipes": item.pipe_count,
            "length": from_si(item.length, units.length),
            "price": item.price * units.length,
            "cost": round(item.cost, _COST_DECIMALS),
        }
        for item in bill_items(schedule)
    ]
    products = ["product"] if problem.has_products else []
    columns = ["action", "diameter", *products, "pipes", "length", "price", "cost"]
    if problem.decides_equipment:
        columns.append("equipment")
        records += [
            {"action": item.action, "cost": item.cost, "equipment": f"{item.name}: {item.words}"}
            for item in equipment_items(problem.network, result.best)
            if item.action in ("size", "duplicate")
        ]
    return _csv_text(columns, records)


def design_geojson(result: Result, schedule: list[ScheduledPipe]) -> str | None:
    """The pipes and nodes that the network's file places, or None if it places none."""
    network = result.problem.network
    positions, bends, *_ = read_coordinates(network)
    if not positions:
        return None
    features = []
    for row in schedule:
        pipe = row.pipe
        if pipe.start in positions and pipe.end in positions:
            path = [positions[pipe.start], *bends.get(pipe.id, ()), positions[pipe.end]]
            points = [[point.real, point.imag] for point in path]
            features.append(_feature("LineString", points, _pipe_record(result.problem, row)))
    for number, node in enumerate(network.nodes):
        if (point := positions.get(node.id)) is not None:
            features.append(
                _feature("Point", [point.real, point.imag], _node_record(result, number))
            )
    return json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False) + "\n"


def _feature(kind: str, coordinates: list[Any], properties: _Record) -> dict[str, Any]:
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _pipe_record(problem: Problem, row: ScheduledPipe) -> _Record:
    units = problem.network.units
    pipe, work, velocity = row

    def in_units(diameter: float | None) -> float | None:
        return None if diameter is None else from_si(diameter, units.diameter)

    record: _Record = {
        "pipe": pipe.id,
        "from": pipe.start,
        "to": pipe.end,
        "length": from_si(pipe.length, units.length),
        "action": work.action,
        "old_diameter": in_units(pipe.diameter),
        "new_diameter": in_units(row.new_diameter),
    }
    if problem.has_bores:
        record["internal_diameter"] = in_units(work.laid.bore if work.laid else row.new_diameter)
    if problem.has_products:
        record["product"] = work.laid.product if work.laid else None
    record["cost"] = round(row.cost, _COST_DECIMALS)
    record["max_velocity"] = _reading(velocity, units.length)
    return record


def _node_record(result: Result, number: int) -> _Record:
    network = result._network
    units = network.units
    node = network.nodes[number]
    elevation = node.head if isinstance(node, Reservoir) else node.elevation
    lowest = highest = None
    if isinstance(node, Junction) and result._envelope:
        lowest = float(result._envelope.lowest_of_all.value[number])
        highest = float(result._envelope.highest_pressure.value[number])
    return {
        "node": node.id,
        "kind": type(node).__name__.lower(),
        "elevation": from_si(elevation, units.length),
        "min_pressure": _reading(lowest, units.pressure),
        "max_pressure": _reading(highest, units.pressure),
    }


def _reading(value: float | None, unit: float) -> float | None:
    is_known = value is not None and math.isfinite(value)
    return round((value or 0) / unit, _READING_DECIMALS) if is_known else None


def _csv_text(columns: Sequence[str], records: list[_Record]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([as_cell(record.get(column)) for column in columns] for record in records)
    return text.getvalue()
