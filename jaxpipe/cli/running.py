"""What every command does around its one function: device, progress, output and exit status."""

import gc
import inspect
import math
import os
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import click

from jaxpipe.cli import job
from jaxpipe.cli.devices import configure_devices, on_device
from jaxpipe.cli.messages import (
    say,
)
from jaxpipe.reading.faults import Fault, InputError

if TYPE_CHECKING:
    from jaxpipe.problem.problem import Problem
    from jaxpipe.runtime.compiling_time import Tally
    from jaxpipe.search.result import Result

Work = Callable[..., "Result"]  # takes `time_limit`, `progress`, and perhaps `checkpoint`

_STARTED = time.monotonic()  # as near to the start of the command as can be told
_LINKS_WRITTEN_PER_SECOND = 250_000  # when a result is written up; each link in one load case
_MOST_OF_THE_TIME = 0.5  # of the limit
_ROOM_TO_COMPILE = 2  # times the estimate
_SLOWER_OVER_TIME = 4  # since the last tile of runs must end, and the best be run again


@dataclass(frozen=True)
class Flags:
    """The values of the flags that the commands share. `cli/options.py` describes each."""

    as_json: bool
    out: Path | None
    device: str
    require_device: bool
    time_limit: float | None = None
    cpu_devices: int | None = None
    checkpoint: Path | None = None
    coordinator: str | None = None
    processes: int | None = None
    process_id: int | None = None

    def seconds_for_search(self, problem: "Problem") -> float | None:
        """The time limit to give a search that starts now, or None if there is none.

        The flag limits the whole command, and many load cases take time to write up. So that time
        is kept back, up to half of what is left.
        """
        if self.time_limit is None:
            return None
        spent = time.monotonic() - _STARTED
        left = max(self.time_limit - spent, 0.0)
        for_writing = problem.work / _LINKS_WRITTEN_PER_SECOND
        if problem.runs_over_time:
            for_writing *= _SLOWER_OVER_TIME
        return max(left - for_writing, left / 2)


def run(flags: Flags, problem: "Problem", work: Work, design_file: Path | None = None) -> None:
    """Call `work` where the flags say; then print and write its result, and exit.

    `design_file` is an input besides the problem's own files, which `--out` must not overwrite.
    """
    from jaxpipe.cli.output import deliver, exit_status
    from jaxpipe.runtime.compiling_time import tallying

    command = click.get_current_context().command.name or ""
    member = job.membership(command, flags.coordinator, flags.processes, flags.process_id)
    is_first = member is None or member.process == 0  # only this one prints and writes
    if flags.out and is_first:
        _check_out_folder(flags.out, problem, design_file)
    checkpoint_keyword = _checkpoint_keyword(flags, problem, work)

    with _workplace(flags, member):
        with tallying() as compiling:
            result = _call(work, flags, problem, checkpoint_keyword, show_progress=is_first)
        if is_first:
            deliver(result, as_json=flags.as_json, folder=flags.out)
            if flags.time_limit and result.stopped == "time limit":
                _advise_on_compiling(compiling, flags.time_limit)
    gc.freeze()  # or Python searches all that JAX has made for cycles before it exits
    sys.exit(exit_status(result))


def _advise_on_compiling(compiling: "Tally", time_limit: float) -> None:
    """Say so if compiling, or the lack of time for it, has held the search back."""
    if compiling.seconds_put_off:
        enough = math.ceil(time_limit + _ROOM_TO_COMPILE * compiling.seconds_put_off)
        say(
            "note",
            "there was no time to compile the whole search. Run it once with --time-limit"
            f" {enough}. The code is then kept, and a second run will do better in a short time.",
        )
    elif compiling.seconds > _MOST_OF_THE_TIME * time_limit:
        say(
            "note",
            f"compiling took {compiling.seconds:.0f} s, and the time limit was {time_limit:g} s."
            " The code is kept, so a second run will do better.",
        )


def _check_out_folder(folder: Path, problem: "Problem", design_file: Path | None) -> None:
    """Refuse, before the work is done, a folder that could not take its result."""
    from jaxpipe.problem.csv_files import design_files
    from jaxpipe.report.files import input_files, output_names
    from jaxpipe.runtime.writing import check_folder

    inputs = list(input_files(problem))
    if design_file:
        inputs += design_files(problem, design_file)
    check_folder(folder, output_names(problem), inputs)


def _checkpoint_keyword(flags: Flags, problem: "Problem", work: Work) -> dict[str, Path]:
    """The keyword `checkpoint` for `work`, or none if the flag is absent or of no use to it."""
    from jaxpipe.report.files import HANDOVER_NAMES, output_names

    if flags.checkpoint is None:
        return {}
    if "checkpoint" not in inspect.signature(work).parameters:
        command = click.get_current_context().info_name
        say("warning", f"{command} has no progress to save, so --checkpoint is not used.")
        return {}
    if flags.out:
        names = (*output_names(problem), *HANDOVER_NAMES)
        outputs = [flags.out, *(flags.out / name for name in names)]
        if os.path.realpath(flags.checkpoint) in map(os.path.realpath, outputs):
            message = "--out writes here too. Give the checkpoint another name."
            raise InputError(Fault(message, flags.checkpoint))
    return {"checkpoint": flags.checkpoint}


def _workplace(flags: Flags, member: job.Membership | None) -> AbstractContextManager[None]:
    """The context for a command's work: the devices that it asks for, and any job it is part of."""
    on_devices = on_device(flags.device, flags.require_device, cpu_devices=flags.cpu_devices)
    if member is None:
        return on_devices
    configure_devices(flags.cpu_devices)  # joining starts JAX, and then it is too late
    return job.joined(member, on_devices, flags.checkpoint)


def _call(
    work: Work, flags: Flags, problem: "Problem", keywords: dict[str, Path], *, show_progress: bool
) -> "Result":
    """The result of `work`, or the best that it had found when it was interrupted."""
    from jaxpipe.cli.progress import progress_display
    from jaxpipe.runtime.session import Interrupted

    display = progress_display() if show_progress else nullcontext()
    try:
        with display as progress:
            return work(time_limit=flags.seconds_for_search(problem), progress=progress, **keywords)
    except Interrupted as interruption:
        return interruption.result
