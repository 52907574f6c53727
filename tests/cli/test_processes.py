"""What only a real process can show."""

import json
import os
import signal
import subprocess
import sys
import zipfile

import pytest

from jaxpipe.cli.devices import configure_devices
from tests.support import networks
from tests.support.cases import OPTIMUM_COST, ROOT


def python(*arguments, cwd=ROOT, **environment):
    """Run Python with these arguments and extra variables, and check that it succeeds."""
    command = [sys.executable, *map(str, arguments)]
    env = os.environ | environment
    result = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env, check=False)
    assert result.returncode == 0, result.stderr
    return result


def test_a_second_run_compiles_nothing_and_a_damaged_cache_does_no_harm(tmp_path):
    def run(*, compiles):
        variables = {"JAXPIPE_CACHE_DIR": str(tmp_path), "JAX_LOG_COMPILES": "1"}
        result = python("scripts/ga.py", "--json", **variables)
        assert ("XLA compilation" in result.stderr) == compiles
        return json.loads(result.stdout)["designs"]

    designs = run(compiles=True)
    assert designs[0]["cost"] == OPTIMUM_COST
    assert run(compiles=False) == designs

    smallest = min(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    smallest.write_bytes(smallest.read_bytes()[:-100])
    assert run(compiles=True) == designs


def test_a_limit_too_short_to_compile_the_search_says_what_to_do():
    result = python("-m", "jaxpipe", "design", "hanoi", "--time-limit", "0.1", "--json")
    assert json.loads(result.stdout)["stopped"] == "time limit"
    assert "no time to compile the whole search. Run it once with --time-limit" in result.stderr


def test_a_command_leaves_a_gpus_memory_to_others_unless_it_is_told_otherwise(monkeypatch):
    variable = "XLA_PYTHON_CLIENT_PREALLOCATE"
    monkeypatch.setenv(variable, "true")
    configure_devices(None)
    assert os.environ[variable] == "true"
    monkeypatch.delenv(variable)
    configure_devices(None)
    assert os.environ[variable] == "false"


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar_and_ctrl_c_keeps_the_best_so_far(tmp_path):
    # A test runner in the background passes on an ignored Ctrl-C, so this restores the usual one.
    code = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("jaxpipe")
"""
    endless = ["ga", "--generations", "100000000", "--time-limit", "120"]
    command = [sys.executable, "-c", code, *endless, "--json", "--out", tmp_path]
    env = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    reader, terminal = os.openpty()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=env) as process:
        os.close(terminal)
        shown = b""
        while b"designs/s" not in shown:
            shown += os.read(reader, 4096)
        process.send_signal(signal.SIGINT)
        output, _ = process.communicate()
    os.close(reader)

    assert process.returncode == 130
    form = json.loads(output)
    assert form["stopped"] == "interrupted"
    assert form["designs"][0]["feasible"]
    assert (tmp_path / "design.csv").exists()


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    code = """
import jaxpipe
from jaxpipe.cli.main import main
print(jaxpipe.__file__)
main(["ga"])
"""
    text = python("-c", code, cwd=tmp_path, PYTHONPATH=str(tmp_path / "site")).stdout
    assert text.startswith(str(tmp_path))
    assert "1,750,306" in text


def test_importing_is_light_and_changes_nothing_global():
    code = """
import sys, jaxpipe, jaxpipe.cli.main, jaxpipe.runtime.writing
assert "jax" not in sys.modules and "numpy" not in sys.modules
import os, signal, warnings, jax, numpy, optax, scipy.sparse.csgraph
def state():
    return {
        "jax": dict(jax.config.values),
        "environment": dict(os.environ),
        "warnings": list(warnings.filters),
        "numpy": numpy.geterr(),
        "ctrl-c": signal.getsignal(signal.SIGINT),
    }
before = state()
from jaxpipe import *
assert state() == before
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    assert not python("-c", code).stdout


def test_the_benchmark_runs_and_agrees_with_epanet(write):
    network = write("grid.inp", networks.grid(0, 8, 8))
    text = python("scripts/benchmark.py", network, "--batches", "1,100").stdout
    assert text.count("100.0%") == 3
    assert "Designs per second" in text
