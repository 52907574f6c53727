"""What every command does around its one function: device, progress, output and exit status."""

import gc
import inspect
import io
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxpipe.cli import job
from jaxpipe.cli.messages import BAD_INPUT, INTERRUPTED, say
from jaxpipe.reading.faults import Fault, InputError, InputWarning

if TYPE_CHECKING:
    from jaxpipe.problem.problem import Problem
    from jaxpipe.search.result import Result

Work = Callable[..., "Result"]  # takes `time_limit`, `progress`, and perhaps `checkpoint`

_STARTED = time.monotonic()  # as near to the start of the command as can be told
_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # importing and tracing make many, and free few
_LINKS_WRITTEN_PER_SECOND = 250_000  # when a result is written up; each link in one load case
_GPU_REMEDY = (
    'For an NVIDIA GPU, install its support with: pip install "jax[cuda12]" (the extra "cuda").'
)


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
        return max(left - for_writing, left / 2)


def run(flags: Flags, problem: "Problem", work: Work, design_file: Path | None = None) -> None:
    """Call `work` where the flags say; then print and write its result, and exit.

    `design_file` is an input besides the problem's own files, which `--out` must not overwrite.
    """
    from jaxpipe.cli.output import deliver, exit_status

    command = click.get_current_context().command.name or ""
    member = job.membership(command, flags.coordinator, flags.processes, flags.process_id)
    is_first = member is None or member.process == 0  # only this one prints and writes
    if flags.out and is_first:
        _check_out_folder(flags.out, problem, design_file)
    checkpoint_keyword = _checkpoint_keyword(flags, work)

    with _workplace(flags, member):
        result = _call(work, flags, problem, checkpoint_keyword, show_progress=is_first)
        if is_first:
            deliver(result, as_json=flags.as_json, folder=flags.out)
    gc.freeze()  # or Python searches all that JAX has made for cycles before it exits
    sys.exit(exit_status(result))


def _check_out_folder(folder: Path, problem: "Problem", design_file: Path | None) -> None:
    """Refuse, before the work is done, a folder that could not take its result."""
    from jaxpipe.report.files import OUTPUT_NAMES, input_files
    from jaxpipe.runtime.writing import check_folder

    inputs = list(input_files(problem))
    if design_file:
        inputs.append(design_file)
    check_folder(folder, OUTPUT_NAMES, inputs)


def _checkpoint_keyword(flags: Flags, work: Work) -> dict[str, Path]:
    """The keyword `checkpoint` for `work`, or none if the flag is absent or of no use to it."""
    from jaxpipe.report.files import OUTPUT_NAMES

    if flags.checkpoint is None:
        return {}
    if "checkpoint" not in inspect.signature(work).parameters:
        command = click.get_current_context().info_name
        say("warning", f"{command} has no progress to save, so --checkpoint is not used.")
        return {}
    if flags.out:
        outputs = [flags.out, *(flags.out / name for name in OUTPUT_NAMES)]
        if os.path.realpath(flags.checkpoint) in map(os.path.realpath, outputs):
            message = "--out writes here too. Give the checkpoint another name."
            raise InputError(Fault(message, flags.checkpoint))
    return {"checkpoint": flags.checkpoint}


def _workplace(flags: Flags, member: job.Membership | None) -> AbstractContextManager[None]:
    """The context for a command's work: the devices that it asks for, and any job it is part of."""
    on_devices = on_device(flags.device, flags.require_device, cpu_devices=flags.cpu_devices)
    if member is None:
        return on_devices
    _ask_for_cpu_devices(flags.cpu_devices)  # joining starts JAX, and then it is too late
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


@contextmanager
def plain_messages() -> Iterator[None]:
    """Set the process up for a command, so that its user sees messages and not tracebacks.

    Bad input, a lack of memory and Ctrl-C end with a message and their exit status. A warning is
    printed without its place in the source.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # an ID may not fit the stream's encoding
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            yield
    except InputError as error:
        say("error", error)
        sys.exit(BAD_INPUT)
    except MemoryError:
        say("error", "there is not enough memory for this. Use smaller settings.")
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        say("error", "interrupted before there was a result.")
        sys.exit(INTERRUPTED)


@contextmanager
def on_device(
    wanted: str, required: bool, cache: bool = True, cpu_devices: int | None = None
) -> Iterator[None]:
    """Start JAX, and run the block on the devices `wanted`: "cpu", "gpu", or "auto" for the best.

    If "gpu" finds none, that is an error when `required`, and otherwise a warning. `cache` keeps
    compiled code between runs. `cpu_devices` is how many CPU devices share the work.
    """
    from platformdirs import user_cache_path

    from jaxpipe.runtime.compilation import keep_compiled_code
    from jaxpipe.runtime.devices import find_device, use_devices

    _ask_for_cpu_devices(cpu_devices)
    if cache:
        keep_compiled_code(Path(os.environ.get("JAXPIPE_CACHE_DIR") or user_cache_path("jaxpipe")))

    use_gpu = wanted != "cpu" and find_device("gpu") is not None
    if wanted == "gpu" and not use_gpu:
        if required:
            raise InputError(f"no GPU was found, and --require-device is set. {_GPU_REMEDY}")
        say("warning", f"no GPU was found, so this runs on the CPU. {_GPU_REMEDY}")
    with use_devices(_choose_devices("gpu" if use_gpu else "cpu", cpu_devices)):
        yield


def _choose_devices(platform: str, cpu_devices: int | None) -> list[Any]:
    """The devices of "cpu" or "gpu" that are to share the work."""
    import jax

    from jaxpipe.runtime.devices import current_device, local_devices

    if cpu_devices is None and current_device().platform == platform:
        return list(local_devices())  # fewer than all, if JAX has been given a default device
    devices = jax.local_devices(backend=platform)
    if platform == "gpu" or cpu_devices is None:
        return devices
    if len(devices) < cpu_devices:
        raise InputError(
            f"JAX has already started with {len(devices)} CPU devices. Ask for no more than that."
        )
    return devices[:cpu_devices]


def _ask_for_cpu_devices(count: int | None) -> None:
    """Tell JAX how many CPU devices to make when it starts.

    That is `count`, or else what JAX's own setting says, or else one for each usable core.
    """
    import jax

    from jaxpipe.runtime.cores import usable_cores

    is_set_already = jax.config.values["jax_num_cpu_devices"] >= 0
    if count or not is_set_already:
        with suppress(RuntimeError):  # JAX has started, in a program that calls the command line
            jax.config.update("jax_num_cpu_devices", count or usable_cores())
