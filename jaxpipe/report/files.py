"""Writes a result's files to a folder. No input is overwritten, and no file left half written."""

import csv
import io
import os
from pathlib import Path

from jaxpipe.problem import equipment_table
from jaxpipe.problem.csv_files import design_csv
from jaxpipe.problem.decisions.design_file import design_inp
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import Faults, InputError
from jaxpipe.report.file_values import sweep_row
from jaxpipe.report.handover import design_geojson, pipes_csv, quantities_csv
from jaxpipe.report.json_form import to_json
from jaxpipe.report.schedule import pipe_schedule
from jaxpipe.runtime.writing import StaleFiles, check_folder, is_input, write_files
from jaxpipe.search.ga.sweep import SweepResult
from jaxpipe.search.pareto.run import ParetoResult
from jaxpipe.search.result import Result

REPORT = "report.html"
OUTPUT_NAMES = ("result.json", "design.csv", "design.inp", "sweep.csv", "front.csv", REPORT)
# A price list may well have one of these names. It is then kept, and the rest are still written.
HANDOVER_NAMES = ("pipes.csv", "quantities.csv", "design.geojson")


def save(result: Result, folder: str | os.PathLike[str]) -> list[Path]:
    """Write a result's files to a folder, and return their paths.

    There are always result.json and report.html. A design adds design.csv, pipes.csv and
    quantities.csv; design.inp if the network came from a file; and design.geojson if that has
    coordinates. Decisions on pumps, tanks or valves add equipment.csv, a sweep adds sweep.csv, and
    a front adds front.csv.
    """
    folder = Path(folder)
    contents = _data_files(result)
    inputs = input_files(result.problem)
    check_folder(folder, [*contents, REPORT], inputs)
    taken = [name for name in HANDOVER_NAMES if is_input(folder / name, inputs)]
    for name, content in _handover_files(result._as_laid).items():
        if name in taken:
            Faults(folder / name).warn(
                "this is an input, so the result's file of that name is left out."
            )
        else:
            contents[name] = content
    try:
        written = write_files(folder, contents)
    except StaleFiles:
        _write_report(result, folder)  # the others are new, so it must be too
        raise
    written += _write_report(result, folder)
    _warn_of_stale_files(folder, [*(path.name for path in written), *taken])
    return written


def output_names(problem: Problem) -> tuple[str, ...]:
    """The files that a result of this problem may have, and that must not be among its inputs."""
    return (*OUTPUT_NAMES, *[equipment_table.FILE_NAME] * problem.decides_equipment)


def input_files(problem: Problem) -> list[Path]:
    """Every file that the problem was read from, with its network's last."""
    paths = list(problem.files)
    if problem.network.file:
        paths.append(problem.network.file.path)
    return paths


def csv_bytes(text: str) -> bytes:
    """Encode a CSV file as ASCII if it can be, and otherwise as UTF-8 with a byte order mark.

    Without the mark, a spreadsheet takes UTF-8 for its local code page.
    """
    encoding = "ascii" if text.isascii() else "utf-8-sig"
    return text.encode(encoding, errors="surrogateescape")


def _data_files(result: Result) -> dict[str, bytes]:
    """The contents of the files that are always written first, by name."""
    problem = result.problem
    contents = {"result.json": (to_json(result) + "\n").encode()}
    if isinstance(result, SweepResult):
        contents["sweep.csv"] = csv_bytes(_sweep_csv(result))
    if isinstance(result, ParetoResult):
        contents["front.csv"] = csv_bytes(_front_csv(result))
    if result.designs:
        contents["design.csv"] = csv_bytes(
            design_csv(problem, result.best.options, result.best.segments)
        )
        if problem.decides_equipment:
            table = equipment_table.equipment_csv(problem, result.best.options)
            contents[equipment_table.FILE_NAME] = csv_bytes(table)
        if problem.network.file:
            contents["design.inp"] = design_inp(
                result._as_laid.problem, result._as_laid.best.options
            )
    return contents


def _handover_files(result: Result) -> dict[str, bytes]:
    if not result.designs:
        return {}
    schedule = pipe_schedule(result)
    contents = {
        "pipes.csv": csv_bytes(pipes_csv(result.problem, schedule)),
        "quantities.csv": csv_bytes(quantities_csv(result, schedule)),
    }
    if geojson := design_geojson(result, schedule):
        contents["design.geojson"] = geojson.encode()
    return contents


def _sweep_csv(result: SweepResult) -> str:
    """A row for each setting, with the columns that the JSON has as keys."""
    units = result.problem.network.units
    rows = [sweep_row(row, units) for row in result.table]
    text = io.StringIO()
    writer = csv.DictWriter(text, fieldnames=list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _front_csv(result: ParetoResult) -> str:
    """A row for each point of the front. If no design is feasible, there are only the headings."""
    front = [design for design in result.designs if design.resilience is not None]
    lines = ["rank,cost,resilience\n"]
    for rank, design in enumerate(front, start=1):
        lines.append(f"{rank},{design.cost:.2f},{design.resilience!r}\n")
    return "".join(lines)


def _write_report(result: Result, folder: Path) -> list[Path]:
    """Write report.html and return its path in a list; or warn, and return an empty list.

    It is written last and may fail alone: no fault in a picture should cost a search its result.
    """
    try:
        # This loads Plotly and Jinja, which most commands never need.
        from jaxpipe.report.page import to_html

        return write_files(folder, {REPORT: to_html(result).encode()})
    except InputError as error:
        cause = error.faults[0].message
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
    Faults(folder / REPORT).warn(f"the report was not written, but the other files were. {cause}")
    return []


def _warn_of_stale_files(folder: Path, fresh: list[str]) -> None:
    """Point out the files of an earlier result, which a reader would take for part of this one."""
    every_name = (*OUTPUT_NAMES, equipment_table.FILE_NAME, *HANDOVER_NAMES)
    stale = [name for name in every_name if name not in fresh and os.path.exists(folder / name)]
    if stale:
        names = ", ".join(stale)
        Faults(folder).warn(
            f"these files were there before, and are not part of this result: {names}."
        )
