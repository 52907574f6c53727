import json
import os
import shutil
import subprocess
import sys

import pytest

import jaxpipe
from jaxpipe import InputError
from jaxpipe.cli.job import membership
from tests.support.cases import ROOT

# With its own process numbers too, nothing that it starts can outlive it.
ISOLATED = ["unshare", "--map-root-user", "--net", "--uts", "--pid", "--kill-child", sys.executable]
ISOLATED.append(str(ROOT / "tests" / "support" / "two_hosts.py"))


@pytest.fixture(autouse=True)
def no_launcher(monkeypatch):
    for name in [
        name
        for name in os.environ
        if name.startswith(("SLURM_", "OMPI_")) or "_proxy" in name.lower()
    ]:
        monkeypatch.delenv(name)


def test_a_job_that_loses_a_process_says_so_and_resumes_to_the_answer_of_one_process(
    gessler, tmp_path
):
    if not shutil.which("unshare"):
        pytest.skip("needs unshare, for a network namespace with only loopback")
    if (trial := subprocess.run(ISOLATED, capture_output=True, text=True, check=False)).returncode:
        pytest.skip(
            f"cannot make a network namespace with only loopback: {trial.stderr.strip()[-200:]}"
        )
    command = [*ISOLATED, tmp_path / "run", "ga", "--runs", "20", "--generations", "300", "--json"]
    lost, (first, second) = json.loads(
        subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=400).stdout
    )

    output, errors, status = lost[1]
    assert (output, status, len(errors.splitlines())) == ("", 3, 1), errors
    assert "another process" in errors and f"resume from {tmp_path / 'run'}" in errors
    assert second == ["", "", 0] and first[2] == 0
    form, alone = (
        json.loads(first[0]),
        json.loads(jaxpipe.to_json(jaxpipe.ga(gessler, runs=20, generations=300))),
    )
    assert form == alone | {"resumed": True, "seconds": form["seconds"]}


def test_a_launchers_variables_count_only_when_a_coordinator_is_named(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    monkeypatch.setenv("SLURM_PROCID", "3")
    assert membership("ga", None, None, None) is None
    assert membership("ga", "[::1]:80", None, None) == ("::1", 80, 4, 3)
    assert membership("ga", "localhost:80", 2, 0) == ("localhost", 80, 2, 0)
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "8")
    monkeypatch.setenv("OMPI_COMM_WORLD_RANK", "5")
    assert membership("sweep", "localhost:80", None, None) == ("localhost", 80, 8, 5)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("continuous", "localhost:80", 2, 0), "continuous cannot use several hosts"),
        (("ga", None, 2, 0), "--coordinator HOST:PORT"),
        (("ga", "localhost:65536", 2, 0), "--coordinator HOST:PORT"),
        (("ga", "localhost:80", 2, None), "needs --processes and --process-id"),
        (("ga", "localhost:80", 2, 2), "from 0 to 1"),
    ],
)
def test_flags_that_make_no_job_are_refused(flags, cause):
    with pytest.raises(InputError, match=cause):
        membership(*flags)
