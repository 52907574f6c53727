"""Which process of which job this is, from the flags or from the launcher's variables."""

import os
from typing import NamedTuple

from jaxpipe.reading.faults import InputError, listed
from jaxpipe.search.methods import ON_SEVERAL_HOSTS

# Open MPI comes first: started inside a SLURM job, its processes inherit SLURM's numbers for the whole job.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
    ("SLURM_NTASKS", "SLURM_PROCID"),
)


class Membership(NamedTuple):
    host: str
    port: int
    processes: int
    process: int


def membership(
    command: str, coordinator: str | None, processes: int | None, process: int | None
) -> Membership | None:
    """None for a process that works alone. The launcher's variables count only once a coordinator is named."""
    if coordinator is None and processes is None and process is None:
        return None
    if command not in ON_SEVERAL_HOSTS:
        raise InputError(
            f"{command} cannot use several hosts. These commands can: {listed(ON_SEVERAL_HOSTS)}."
        )
    host, _, port = (coordinator or "").rpartition(":")
    if not (host and port.isdecimal() and len(port) < 6 and 0 < int(port) < 65536):
        raise InputError(
            "several hosts need --coordinator HOST:PORT, with the host of process 0 and a free port."
        )
    if processes is None or process is None:
        launched = _from_launcher()
        processes, process = processes or launched[0], launched[1] if process is None else process
    if process >= processes:
        raise InputError(
            f"with {processes} processes, --process-id must be from 0 to {processes - 1}, not {process}."
        )
    return Membership(host.strip("[]"), int(port), processes, process) if processes > 1 else None


def _from_launcher() -> tuple[int, int]:
    for names in _LAUNCHERS:
        processes, process = (os.environ.get(name, "") for name in names)
        if processes.isdecimal() and process.isdecimal():
            return int(processes), int(process)
    raise InputError(
        "--coordinator needs --processes and --process-id, unless srun or mpirun starts the command."
    )
