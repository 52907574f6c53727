"""Runs a job of two processes, kills the first, and runs the job again. Prints what each process did, as JSON.

JAX's collectives listen on the host name's address, so this runs only in namespaces of its own, with only loopback.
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

SET_INTERFACE_FLAGS, UP = 0x8914, 1


def isolate():
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("the network namespace has more than loopback")
    socket.sethostname("localhost")
    with socket.socket() as handle:
        fcntl.ioctl(handle, SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", UP))


def start(arguments, process, *flags, **variables):
    command = [
        sys.executable,
        "-m",
        "jaxpipe",
        *arguments,
        "--coordinator",
        "127.0.0.1:7777",
        *flags,
    ]
    command += ["--cpu-devices", str(process + 1)]
    return subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | variables,
    )


def outcomes(job):
    return [(*process.communicate(), process.returncode) for process in job]


def main(checkpoint, *arguments):
    arguments = [*arguments, "--checkpoint", checkpoint]
    job = [
        start(arguments, process, "--processes", "2", "--process-id", str(process))
        for process in (0, 1)
    ]
    while not Path(checkpoint).exists() and all(process.poll() is None for process in job):
        time.sleep(0.005)
    job[0].kill()
    lost = outcomes(job)
    again = outcomes(
        [
            start(arguments, process, SLURM_NTASKS="2", SLURM_PROCID=str(process))
            for process in (0, 1)
        ]
    )
    print(json.dumps([lost, again]))


if __name__ == "__main__":
    isolate()
    if sys.argv[1:]:
        main(*sys.argv[1:])
