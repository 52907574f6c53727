"""Runs a job of two processes, kills the first, and runs the job again.

Its arguments are a checkpoint's path and then a jaxpipe command. It prints what each process did,
as JSON. With no arguments it only tries whether it can isolate itself.

JAX's collectives listen on the host name's address, so this runs only in namespaces of its own,
with only loopback.
"""

import fcntl
import json
import os
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

SET_INTERFACE_FLAGS = 0x8914  # Linux's SIOCSIFFLAGS
UP = 1  # its IFF_UP
PROCESSES = (0, 1)


def isolate():
    """Refuse any network but a bare loopback, bring that up, and make it the host's address."""
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("the network namespace has more than loopback")
    socket.sethostname("localhost")
    with socket.socket() as handle:
        fcntl.ioctl(handle, SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", UP))


def start(arguments, process, *flags, **variables):
    """Start one process of the job. Each has another number of devices."""
    command = [sys.executable, "-m", "jaxpipe", *arguments, *flags]
    command += ["--coordinator", "127.0.0.1:7777"]
    command += ["--cpu-devices", str(process + 1)]
    return subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | variables,
    )


def start_by_flags(arguments, process):
    return start(arguments, process, "--processes", "2", "--process-id", str(process))


def start_as_slurm_does(arguments, process):
    return start(arguments, process, SLURM_NTASKS="2", SLURM_PROCID=str(process))


def outcome(process):
    """Wait for a process to end, and return what it printed and its exit status."""
    output, errors = process.communicate()
    return {"output": output, "errors": errors, "status": process.returncode}


def main(checkpoint, *arguments):
    arguments = [*arguments, "--checkpoint", checkpoint]

    job = [start_by_flags(arguments, process) for process in PROCESSES]
    while not Path(checkpoint).exists() and all(process.poll() is None for process in job):
        time.sleep(0.005)
    job[0].kill()
    lost = [outcome(process) for process in job]

    job = [start_as_slurm_does(arguments, process) for process in PROCESSES]
    again = [outcome(process) for process in job]
    print(json.dumps({"lost": lost, "again": again}))


if __name__ == "__main__":
    isolate()
    if sys.argv[1:]:
        main(*sys.argv[1:])
