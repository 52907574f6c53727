"""Limit tables and designs as CSV files, in the network file's units."""

import csv
import io
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxpipe.network.model import Network
from jaxpipe.network.units import Units, from_si
from jaxpipe.problem import equipment_table
from jaxpipe.problem.catalog import sizes_of_diameter
from jaxpipe.problem.column_units import SHARES, UnitReader, diameters, measure_of
from jaxpipe.problem.decisions.equipment_designs import taken_away
from jaxpipe.problem.decisions.pipe_actions import ACTIONS
from jaxpipe.problem.decisions.pipe_checks import listed_diameters
from jaxpipe.problem.decisions.segments import (
    Segment,
    Segments,
    SplitDesign,
    option_of,
    require_splittable,
)
from jaxpipe.problem.decisions.variable import Variable
from jaxpipe.problem.limits import LimitKind
from jaxpipe.problem.parts import Size
from jaxpipe.problem.problem import Problem
from jaxpipe.problem.result_file import design_table, equipment_table_of
from jaxpipe.reading.cells import as_text_cell, find_id
from jaxpipe.reading.faults import Fault, Faults, InputError, listed, unknown
from jaxpipe.reading.tables import Columns, Table, TableRow, read_table

_UNDECIDED = -1  # in the place of an option number
_DESIGN_COLUMNS = Columns(
    required=("pipe", "action"),
    optional=("diameter", "product", "segment_length"),
    numeric=("diameter", "segment_length"),
)
_SAME_LENGTH = 0.011  # in the file's unit; a spreadsheet may keep only two decimals


def read_limit_table(path: Path, kind: LimitKind, network: Network) -> dict[str, float]:
    """Read one kind of limit by ID, from a CSV with a column such as node or pipe, and its name."""
    id_column = "node" if kind.element == "junction" else kind.element
    table = read_table(path, Columns(required=(id_column, kind.name), numeric=(kind.name,)))
    faults = Faults(path)
    measure = SHARES if kind.is_share else measure_of(kind.quantity, network.units)
    numbers = UnitReader(table, {kind.name: measure}, faults)

    known = dict.fromkeys(element.id for element in kind.elements(network))
    bounds: dict[str, float] = {}
    for row in table.rows:
        with faults.at(row.line):
            name = table.id(row, id_column, known)
            bound = numbers.number(row, kind.name)
            first_bound = bounds.setdefault(name, bound)
            if bound != first_bound:
                raise InputError(
                    f"{id_column} {name} is listed twice, with different limits. Keep one row."
                )
    faults.raise_any()
    return bounds


def read_design(
    problem: Problem, path: str | os.PathLike[str], rank: int = 1
) -> np.ndarray | SplitDesign:
    """Read a design's option numbers (variables,) from a CSV of pipe, action and diameter.

    Any pumps, tanks and valves are read from the equipment.csv beside it. From a result.json, it
    reads the design of this `rank`, counted from 1.

    If any pipe is in two sizes, it gives an object with `options` and `segments`, for `simulate`.
    """
    path = Path(path)
    if rank != 1 and not _is_result(path):
        message = "a CSV holds one design, so there is no other rank. Give a result.json."
        raise InputError(Fault(message, path))
    has_pipes = any(variable.pipes for variable in problem.variables)
    is_equipment = problem.decides_equipment and path.name.lower() == equipment_table.FILE_NAME
    pipes_path = path.with_name("design.csv") if is_equipment else path
    table = None
    if _is_result(path):
        table = design_table(path, rank)
    elif has_pipes or not is_equipment:
        table = read_table(pipes_path, _DESIGN_COLUMNS._replace(may_have_no_rows=not has_pipes))

    design = np.full(len(problem.variables), _UNDECIDED)
    for column, option in _read_equipment(problem, path, rank).items():
        design[column] = option
    segments = _read_pipes(problem, table, pipes_path, design) if table else {}
    return SplitDesign(tuple(design.tolist()), segments) if segments else design


def design_files(problem: Problem, path: Path) -> list[Path]:
    """The files that `read_design` reads, given this one."""
    if _is_result(path) or not problem.decides_equipment:
        return [path]
    return [path, path.with_name(equipment_table.FILE_NAME)]


def _is_result(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def _read_equipment(problem: Problem, path: Path, rank: int) -> dict[int, int]:
    """The option of each variable of equipment, by its column."""
    if _is_result(path):
        return equipment_table.read_equipment(problem, equipment_table_of(path, rank), path)
    is_named = path.name.lower() == equipment_table.FILE_NAME
    beside = path if is_named else path.with_name(equipment_table.FILE_NAME)
    if not problem.decides_equipment:
        if beside.is_file() and beside not in (path, *problem.files):
            Faults(beside).warn("this is not read, since the problem decides only pipes.")
        return {}
    if not beside.exists():
        cause = "the problem decides pumps, tanks or valves, and there is no such file."
        raise InputError(Fault(f"{cause} Keep it beside {path.name}, as --out writes it.", beside))
    table = read_table(beside, equipment_table.COLUMNS)
    return equipment_table.read_equipment(problem, table, beside)


def _read_pipes(problem: Problem, table: Table, path: Path, design: np.ndarray) -> Segments:
    """Fill in the pipes' options, in a design that has its equipment's. Returns any segments."""
    units = problem.network.units
    gone = taken_away(problem, design.tolist())
    faults = Faults(path)
    numbers = UnitReader(
        table, {"diameter": diameters(units), "segment_length": measure_of("head", units)}, faults
    )
    parts: dict[str, list[Segment]] = defaultdict(list)
    last_lines: dict[str, int] = {}
    actions: dict[str, str] = {}

    variable_index = _variable_index(problem)
    pipes_with_rows = set(gone)
    for row in table.rows:
        with faults.at(row.line):
            pipe = table.id(row, "pipe", problem.network.link_index)
            pipes_with_rows.add(pipe)
            if pipe in gone and table.text(row, "action").lower() == "omit":
                continue
            if pipe not in variable_index:
                if table.text(row, "action").lower() == "leave":
                    continue
                raise InputError(f"the problem makes no decision on pipe {pipe}. Remove this row.")

            index = variable_index[pipe]
            option = _read_option(table, numbers, row, problem.variables[index], units)
            if "segment_length" in row.cells:
                length = numbers.number(row, "segment_length") * units.length
                parts[pipe].append(_segment(problem, problem.variables[index], option, length))
                last_lines[pipe] = row.line
                action = problem.variables[index].options[option].action
                if actions.setdefault(pipe, action) != action:
                    raise InputError(f"pipe {pipe} has two actions. Give its segments the same.")
                continue
            if design[index] not in (_UNDECIDED, option):
                raise InputError(
                    f"an earlier row chose otherwise for pipe {pipe} or its group. Make them agree."
                )
            design[index] = option

    segments = {}
    for pipe, own in parts.items() if not faults.found else ():
        with faults.at(last_lines[pipe]):
            index = variable_index[pipe]
            variable = problem.variables[index]
            segments[pipe] = _checked_segments(
                variable, own, units, has_other_row=design[index] != _UNDECIDED
            )
            design[index] = option_of(
                variable, actions[pipe], max(own, key=lambda segment: segment.length)
            )

    if missing := [pipe for pipe in variable_index if pipe not in pipes_with_rows]:
        cause = f"there is no row for pipe {listed(missing)}."
        faults.add(f"{cause} Give every pipe under decision one.")
    faults.raise_any()
    design[design == _UNDECIDED] = 0  # these pipes go with a pump or a tank
    return segments


def _segment(problem: Problem, variable: Variable, option: int, length: float) -> Segment:
    action, size, _ = variable.options[option]
    if size is None:
        raise InputError(f"the action {action} lays no pipe. Leave its segment_length empty.")
    require_splittable(problem, variable)
    if length <= 0:
        raise InputError("the segment_length must be positive. Correct it, or remove the row.")
    return Segment.of(size, length)


def _checked_segments(
    variable: Variable, segments: list[Segment], units: Units, *, has_other_row: bool
) -> tuple[Segment, ...]:
    """A pipe's two segments. The second ends where the pipe does, whatever its rounding."""
    (pipe,) = variable.pipes
    if len(segments) != 2 or has_other_row:
        raise InputError(
            f"pipe {pipe.id} needs two rows with a segment_length, or one row without."
            " Add or remove a row."
        )
    first, second = segments
    total = (first.length + second.length) / units.length
    if abs(total - pipe.length / units.length) > _SAME_LENGTH or first.length >= pipe.length:
        raise InputError(
            f"the segments of pipe {pipe.id} add up to {total:.10g} {units.length_name},"
            f" and it is {pipe.length / units.length:.10g} long. Make them agree."
        )
    return first, second._replace(length=pipe.length - first.length)


def design_csv(problem: Problem, design: Sequence[int], segments: Segments | None = None) -> str:
    """Write a design's option numbers as the text of a CSV that `read_design` reads back.

    A pipe with `segments` has a row for each.
    """
    units = problem.network.units
    segments = segments or {}
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    products = ["product"] if problem.has_products else []
    lengths = ["segment_length"] if segments else []
    writer.writerow(["pipe", "action", "diameter", *products, *lengths])

    def write(pipe: str, action: str, size: Size | Segment | None = None) -> None:
        cells = [action, f"{from_si(size.diameter, units.diameter):.12g}" if size else ""]
        if products:
            cells.append(as_text_cell(size.product or "") if size else "")
        if lengths:
            cells.append(f"{size.length / units.length:.10g}" if isinstance(size, Segment) else "")
        writer.writerow([as_text_cell(pipe), *cells])

    gone = taken_away(problem, design)
    for variable, number in zip(problem.variables, design, strict=True):
        action, size, _ = variable.options[number]
        for pipe in variable.pipes:
            if pipe.id in gone:
                write(pipe.id, "omit")
                continue
            for part in segments.get(pipe.id, [size]):
                write(pipe.id, action, part)
    return text.getvalue()


def _variable_index(problem: Problem) -> dict[str, int]:
    """For each pipe under decision, the number of the variable that decides it."""
    return {
        pipe.id: index
        for index, variable in enumerate(problem.variables)
        for pipe in variable.pipes
    }


def _read_option(
    table: Table, numbers: UnitReader, row: TableRow, variable: Variable, units: Units
) -> int:
    """The number of the variable's option that has a row's action, diameter and product."""
    action = table.text(row, "action").lower()
    if action not in ACTIONS:
        raise InputError(unknown("action", action, ACTIONS))

    number_of_size = {
        option.size: number
        for number, option in enumerate(variable.options)
        if option.action == action
    }
    if not number_of_size:
        allowed = ", ".join(dict.fromkeys(option.action for option in variable.options))
        raise InputError(
            f"the problem does not allow '{action}' for this pipe. Use one of {allowed}."
        )
    sizes = [size for size in number_of_size if size is not None]
    if not sizes:  # the action takes none, so the row's diameter is not read
        return number_of_size[None]

    diameter = numbers.number(row, "diameter")
    alike = sizes_of_diameter(sizes, diameter * units.diameter)
    if not alike:
        offered = listed_diameters(sizes, units)
        raise InputError(
            f"the diameter {diameter:g} is not on offer for this pipe. Use one of {offered}."
        )
    return number_of_size[_named_product(alike, row.cells.get("product"))]


def _named_product(sizes: Sequence[Size], cell: str | None) -> Size:
    """Among the sizes of one diameter, the one that a row's product names."""
    by_product = {size.product or "": size for size in sizes}
    if cell is None and len(sizes) == 1:
        return sizes[0]
    product = find_id(cell or "", by_product)
    if product is not None:
        return by_product[product]
    offered = listed([f"'{name}'" for name in by_product])
    if cell is None:
        raise InputError(f"this diameter has several products. Name one of {offered} as product.")
    raise InputError(f"this diameter has no product '{cell}'. Use one of {offered}.")
