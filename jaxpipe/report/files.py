"""Writes results. No input is ever overwritten, and no file is ever left half written."""

import csv
import io
import os
from pathlib import Path

from jaxpipe.network.inp_writer import rewrite_pipes
from jaxpipe.problem.csv_files import design_csv
from jaxpipe.problem.designs import build_pipes
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import Faults, InputError
from jaxpipe.report.json_form import sweep_row, to_json
from jaxpipe.runtime.writing import check_folder, write_files
from jaxpipe.search.ga.sweep import SweepResult
from jaxpipe.search.pareto.run import ParetoResult
from jaxpipe.search.result import Result

REPORT = "report.html"
OUTPUT_NAMES = ("result.json", "design.csv", "design.inp", "sweep.csv", "front.csv", REPORT)


def save(result: Result, folder: str | os.PathLike[str]) -> list[Path]:
    """Write result.json, report.html, design.csv and, if the network came from a file, design.inp."""
    problem = result.problem
    contents = {"result.json": (to_json(result) + "\n").encode()}
    if isinstance(result, SweepResult):
        contents["sweep.csv"] = csv_bytes(_sweep_csv(result))
    if isinstance(result, ParetoResult):
        contents["front.csv"] = csv_bytes(_front_csv(result))
    if result.designs:
        contents["design.csv"] = csv_bytes(design_csv(problem, result.best.options))
        if problem.network.file:
            contents["design.inp"] = rewrite_pipes(
                problem.network, *build_pipes(problem, result.best.options)
            )
    check_folder(Path(folder), [*contents, REPORT], input_files(problem))
    written = write_files(Path(folder), contents) + _write_report(result, Path(folder))
    fresh = {path.name for path in written}
    if stale := [
        name for name in OUTPUT_NAMES if name not in fresh and os.path.exists(Path(folder) / name)
    ]:
        Faults(Path(folder)).warn(
            f"these files were there before, and are not part of this result: {', '.join(stale)}."
        )
    return written


def _write_report(result: Result, folder: Path) -> list[Path]:
    """It comes last and may fail alone: no fault in a picture should cost a long search its result."""
    try:
        from jaxpipe.report.page import (
            to_html,  # loads Plotly and Jinja, which most commands never need
        )

        return write_files(folder, {REPORT: to_html(result).encode()})
    except Exception as error:
        cause = (
            error.faults[0].message
            if isinstance(error, InputError)
            else f"{type(error).__name__}: {error}"
        )
        Faults(folder / REPORT).warn(
            f"the report was not written, but the other files were. {cause}"
        )
        return []


def _sweep_csv(result: SweepResult) -> str:
    rows, text = (
        [sweep_row(row, result.problem.network.units) for row in result.table],
        io.StringIO(),
    )
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _front_csv(result: ParetoResult) -> str:
    points = [
        (design.cost, design.resilience)
        for design in result.designs
        if design.resilience is not None
    ]
    rows = (
        f"{rank},{cost:.2f},{resilience!r}\n" for rank, (cost, resilience) in enumerate(points, 1)
    )
    return "rank,cost,resilience\n" + "".join(rows)


def csv_bytes(text: str) -> bytes:
    """Without the mark, a spreadsheet takes UTF-8 for its local code page."""
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "surrogateescape")


def input_files(problem: Problem) -> list[Path]:
    return [*problem.files, *([problem.network.file.path] if problem.network.file else [])]
