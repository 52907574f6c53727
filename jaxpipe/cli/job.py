"""A job is one command that runs as several processes, usually one on each host.

This module finds a process's place in its job, from the flags or the launcher, and joins the job.
"""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import NamedTuple

from jaxpipe.cli.messages import JOB_LOST, say
from jaxpipe.reading.faults import InputError, listed
from jaxpipe.search.methods import ON_SEVERAL_HOSTS
from jaxpipe.version import __version__

_HIGHEST_PORT = 65535

# Each launcher's variables for the number of processes, and for this one's number. Open MPI comes
# first: started inside a SLURM job, its processes inherit SLURM's numbers for the whole job.
_LAUNCHER_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
    ("SLURM_NTASKS", "SLURM_PROCID"),
)


class Membership(NamedTuple):
    """One process's place in a job."""

    host: str  # of process 0, where all meet
    port: int
    processes: int  # how many the job has
    process: int  # which of them this is, from 0


def membership(
    command: str, coordinator: str | None, processes: int | None, process: int | None
) -> Membership | None:
    """The place in a job that the flags describe, or None for a process that works alone.

    A launcher's variables stand in for `processes` and `process`, but only once a coordinator is
    named.
    """
    if coordinator is None and processes is None and process is None:
        return None
    if command not in ON_SEVERAL_HOSTS:
        raise InputError(
            f"{command} cannot use several hosts. These commands can: {listed(ON_SEVERAL_HOSTS)}."
        )
    host, port = _parse_address(coordinator or "")
    if processes is None or process is None:
        launched_processes, launched_process = _from_launcher()
        processes = launched_processes if processes is None else processes
        process = launched_process if process is None else process
    if process >= processes:
        raise InputError(
            f"with {processes} processes, --process-id must be from 0 to {processes - 1}, "
            f"not {process}."
        )
    if processes == 1:
        return None
    return Membership(host=host, port=port, processes=processes, process=process)


def _parse_address(coordinator: str) -> tuple[str, int]:
    """The host and the port of HOST:PORT. An IPv6 host loses its square brackets."""
    host, _, port = coordinator.rpartition(":")
    is_short_number = port.isdecimal() and len(port) <= len(str(_HIGHEST_PORT))
    if not (host and is_short_number and 1 <= int(port) <= _HIGHEST_PORT):
        raise InputError(
            "several hosts need --coordinator HOST:PORT, "
            "with the host of process 0 and a free port."
        )
    return host.strip("[]"), int(port)


def _from_launcher() -> tuple[int, int]:
    """The number of processes, and this one's number, as srun or mpirun set them."""
    for processes_variable, process_variable in _LAUNCHER_VARIABLES:
        processes = os.environ.get(processes_variable, "")
        process = os.environ.get(process_variable, "")
        if processes.isdecimal() and process.isdecimal():
            return int(processes), int(process)
    raise InputError(
        "--coordinator needs --processes and --process-id, "
        "unless srun or mpirun starts the command."
    )


@contextmanager
def joined(
    member: Membership, on_devices: AbstractContextManager[None], checkpoint: Path | None
) -> Iterator[None]:
    """Run the block as a member of the job, and end the process if the job is lost.

    `on_devices` starts JAX, so it is entered here, once the processes have met.
    """
    from jaxpipe.runtime import hosts
    from jaxpipe.runtime.connection import Connection
    from jaxpipe.runtime.devices import current_device, device_memory, local_devices

    def give_up(reason: str) -> None:
        if checkpoint and os.path.exists(checkpoint):
            say("error", f"{reason} Start the job again to resume from {checkpoint}.")
        else:
            say("error", f"{reason} Start the job again.")
        os._exit(JOB_LOST)  # JAX's own exit could wait for the missing process

    try:
        connection = Connection(
            host=member.host,
            port=member.port,
            processes=member.processes,
            process=member.process,
            give_up=give_up,
        )
        with on_devices, hosts.in_job(member.process, connection.exchange, len(local_devices())):
            hosts.require_same(
                what="version of jaxpipe, or the kind or memory of their devices",
                description=f"{__version__} {current_device().device_kind} {device_memory()}",
            )
            yield
    except hosts.JobLost as error:
        give_up(str(error))
