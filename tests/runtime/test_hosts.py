"""One command as a job of several processes."""

import json
import os
import shutil
import subprocess
import sys

import pytest

import jaxpipe
from jaxpipe import InputError
from jaxpipe.cli.job import Membership, membership
from tests.support.cases import ROOT

TWO_HOSTS = str(ROOT / "tests" / "support" / "two_hosts.py")
# With its own process numbers too, nothing that it starts can outlive it.
NAMESPACES = ["unshare", "--map-root-user", "--net", "--uts", "--pid", "--kill-child"]
ISOLATED = [*NAMESPACES, sys.executable, TWO_HOSTS]


@pytest.fixture(autouse=True)
def no_launcher(monkeypatch):
    """Hide the variables of any launcher that started the tests, and of any proxy."""
    for name in list(os.environ):
        if name.startswith(("SLURM_", "OMPI_")) or "_proxy" in name.lower():
            monkeypatch.delenv(name)


def skip_unless_it_can_be_isolated():
    if not shutil.which("unshare"):
        pytest.skip("needs unshare, for a network namespace with only loopback")
    trial = subprocess.run(ISOLATED, capture_output=True, text=True, check=False)
    if trial.returncode:
        cause = trial.stderr.strip()[-200:]
        pytest.skip(f"cannot make a network namespace with only loopback: {cause}")


def test_a_job_that_loses_a_process_says_so_and_resumes_to_the_answer_of_one_process(
    gessler, tmp_path
):
    skip_unless_it_can_be_isolated()
    checkpoint = tmp_path / "run"
    command = [*ISOLATED, checkpoint, "ga", "--runs", "20", "--generations", "300", "--json"]
    printed = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=400).stdout
    jobs = json.loads(printed)

    _killed, survivor = jobs["lost"]
    assert survivor["status"] == 3, survivor["errors"]
    assert survivor["output"] == ""
    assert len(survivor["errors"].splitlines()) == 1, survivor["errors"]
    assert "another process" in survivor["errors"]
    assert f"resume from {checkpoint}" in survivor["errors"]

    first, second = jobs["again"]
    assert first["status"] == 0, first["errors"]
    assert second == {"output": "", "errors": "", "status": 0}
    together = json.loads(first["output"])
    alone = json.loads(jaxpipe.to_json(jaxpipe.ga(gessler, runs=20, generations=300)))
    assert together == alone | {"resumed": True, "seconds": together["seconds"]}


def test_a_launchers_variables_count_only_when_a_coordinator_is_named(monkeypatch):
    def place(coordinator, processes=None, process=None, command="ga"):
        return membership(command, coordinator, processes, process)

    monkeypatch.setenv("SLURM_NTASKS", "4")
    monkeypatch.setenv("SLURM_PROCID", "3")
    assert place(coordinator=None) is None
    assert place("[::1]:80") == Membership("::1", port=80, processes=4, process=3)

    by_flags = place("localhost:80", processes=2, process=0)
    assert by_flags == Membership("localhost", port=80, processes=2, process=0)

    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "8")
    monkeypatch.setenv("OMPI_COMM_WORLD_RANK", "5")
    by_open_mpi = place("localhost:80", command="sweep")
    assert by_open_mpi == Membership("localhost", port=80, processes=8, process=5)


@pytest.mark.parametrize(
    ("command", "coordinator", "process", "cause"),
    [
        ("continuous", "localhost:80", 0, "continuous cannot use several hosts"),
        ("ga", None, 0, "--coordinator HOST:PORT"),
        ("ga", "localhost:65536", 0, "--coordinator HOST:PORT"),
        ("ga", "localhost:80", None, "needs --processes and --process-id"),
        ("ga", "localhost:80", 2, "from 0 to 1"),
    ],
)
def test_flags_that_make_no_job_are_refused(command, coordinator, process, cause):
    with pytest.raises(InputError, match=cause):
        membership(command, coordinator, processes=2, process=process)
