"""What every command does around its one function: device, progress, output and exit status."""

import gc
import inspect
import io
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxpipe.cli.job import Membership, membership
from jaxpipe.reading.faults import Fault, InputError, InputWarning
from jaxpipe.version import __version__

if TYPE_CHECKING:
    from jaxpipe.problem.problem import Problem
    from jaxpipe.search.result import Result

NO_FEASIBLE_DESIGN, BAD_INPUT, JOB_LOST, INTERRUPTED = 1, 2, 3, 130

_STARTED = time.monotonic()
_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # importing and tracing make many, and free few
_LINKS_WRITTEN_PER_SECOND = 250_000  # each in one load case
_GPU_REMEDY = (
    'For an NVIDIA GPU, install its support with: pip install "jax[cuda12]" (the extra "cuda").'
)


@dataclass(frozen=True)
class Flags:
    """The flags that the commands share."""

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

    def time_left(self, problem: "Problem") -> float | None:
        """For the search. The limit is on the whole command, and many load cases take time to write up."""
        if self.time_limit is None:
            return None
        left = max(self.time_limit - (time.monotonic() - _STARTED), 0.0)
        return max(
            left - problem.work / _LINKS_WRITTEN_PER_SECOND,
            left / 2,
        )


def say(kind: str, message: object) -> None:
    from jaxpipe.report.formatting import printable

    for line in printable(str(message)).splitlines():
        with suppress(OSError):  # a log on a full disk must not end the work
            click.echo(f"{kind}: {line}", err=True)


@contextmanager
def plain_messages() -> Iterator[None]:
    """Bad input and Ctrl-C end with a message and their exit status, and warnings are one line each."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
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
    import jax
    from platformdirs import user_cache_path

    from jaxpipe.runtime.compilation import keep_compiled_code
    from jaxpipe.runtime.devices import current_device, find_device, local_devices, use_devices

    _ask_for_cpu_devices(cpu_devices)
    if cache:
        keep_compiled_code(Path(os.environ.get("JAXPIPE_CACHE_DIR") or user_cache_path("jaxpipe")))
    gpu = None if wanted == "cpu" else find_device("gpu")
    if wanted == "gpu" and gpu is None:
        if required:
            raise InputError(f"no GPU was found, and --require-device is set. {_GPU_REMEDY}")
        say("warning", f"no GPU was found, so this runs on the CPU. {_GPU_REMEDY}")
    devices = (
        jax.local_devices(backend="gpu") if gpu else jax.local_devices(backend="cpu")[:cpu_devices]
    )
    if cpu_devices is None and current_device().platform == devices[0].platform:
        devices = list(local_devices())  # fewer if JAX has been given a default device
    if not gpu and len(devices) < (cpu_devices or 0):
        raise InputError(
            f"JAX has already started with {len(devices)} CPU devices. Ask for no more than that."
        )
    with use_devices(devices):
        yield


def _ask_for_cpu_devices(count: int | None) -> None:
    """One for each usable core, unless the flag or JAX's own setting says otherwise."""
    import jax

    from jaxpipe.runtime.cores import usable_cores

    if count or jax.config.jax_num_cpu_devices < 0:  # type: ignore[attr-defined]
        with suppress(RuntimeError):  # JAX has started, in a program that calls the command line
            jax.config.update("jax_num_cpu_devices", count or usable_cores())


def run(
    flags: Flags, problem: "Problem", work: Callable[..., "Result"], design_file: Path | None = None
) -> None:
    """Call `work`, with `time_limit`, `progress` and any `checkpoint`; then print, write and exit."""
    from jaxpipe.cli.progress import progress_display
    from jaxpipe.report.files import OUTPUT_NAMES, input_files
    from jaxpipe.report.terminal import succeeded
    from jaxpipe.runtime.session import Interrupted
    from jaxpipe.runtime.writing import check_folder

    command = click.get_current_context().command.name or ""
    member = membership(command, flags.coordinator, flags.processes, flags.process_id)
    is_first = member is None or member.process == 0
    if flags.out and is_first:
        other_inputs = [design_file] if design_file else []
        check_folder(flags.out, OUTPUT_NAMES, [*input_files(problem), *other_inputs])
    saving = _checkpoint_argument(flags, work, OUTPUT_NAMES)
    devices = on_device(flags.device, flags.require_device, cpu_devices=flags.cpu_devices)
    with _in_job(flags, member, devices) if member else devices:
        try:
            with progress_display() if is_first else nullcontext() as progress:
                result = work(time_limit=flags.time_left(problem), progress=progress, **saving)
        except Interrupted as interruption:
            result = interruption.result
        if is_first:
            _deliver(flags, result)
    gc.freeze()  # or Python searches all that JAX has made for cycles before it exits
    sys.exit(
        INTERRUPTED
        if result.stopped == "interrupted"
        else 0
        if succeeded(result)
        else NO_FEASIBLE_DESIGN
    )


@contextmanager
def _in_job(
    flags: Flags, member: Membership, devices: AbstractContextManager[None]
) -> Iterator[None]:
    from jaxpipe.runtime import hosts
    from jaxpipe.runtime.connection import Connection
    from jaxpipe.runtime.devices import current_device, device_memory, local_devices

    def give_up(message: str) -> None:
        is_saved = flags.checkpoint and os.path.exists(flags.checkpoint)
        say(
            "error",
            f"{message} Start the job again"
            + (f" to resume from {flags.checkpoint}." if is_saved else "."),
        )
        os._exit(JOB_LOST)  # JAX's own exit could wait for the missing process

    _ask_for_cpu_devices(flags.cpu_devices)
    try:
        connection = Connection(*member, give_up)
        with devices, hosts.in_job(member.process, connection.exchange, len(local_devices())):
            kind = f"{__version__} {current_device().device_kind} {device_memory()}"
            hosts.require_same("version of jaxpipe, or the kind or memory of their devices", kind)
            yield
    except hosts.JobLost as error:
        give_up(str(error))


def _checkpoint_argument(
    flags: Flags, work: Callable[..., "Result"], outputs: Iterable[str]
) -> dict[str, Path]:
    if flags.checkpoint is None:
        return {}
    if "checkpoint" not in inspect.signature(work).parameters:
        say(
            "warning",
            f"{click.get_current_context().info_name} has no progress to save, so --checkpoint is not used.",
        )
        return {}
    taken = [flags.out, *(flags.out / name for name in outputs)] if flags.out else []
    if os.path.realpath(flags.checkpoint) in map(os.path.realpath, taken):
        raise InputError(
            Fault("--out writes here too. Give the checkpoint another name.", flags.checkpoint)
        )
    return {"checkpoint": flags.checkpoint}


def _deliver(flags: Flags, result: Any) -> None:
    from rich.console import Console

    from jaxpipe.report.files import save
    from jaxpipe.report.json_form import to_json
    from jaxpipe.report.terminal import render, succeeded, verdict

    # Each happens even if the other fails: a closed pipe must not lose the files, nor a full disk the result.
    try:
        if flags.as_json:
            click.echo(to_json(result))
            if not succeeded(result):
                say("warning", verdict(result))
        else:
            console = Console(width=None if sys.stdout.isatty() else 120, highlight=False)
            for part in render(result):
                console.print(part)
    finally:
        if flags.out:
            say("wrote", ", ".join(map(str, save(result, flags.out))))
