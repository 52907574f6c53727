import gc
import os
import signal

import jax
import pytest
from hypothesis import HealthCheck, settings

import jaxpipe
from jaxpipe.hydraulics.sparse import tables
from jaxpipe.runtime import compilation
from jaxpipe.runtime.devices import find_device, use_devices

settings.register_profile(
    "quick",
    max_examples=50,
    deadline=None,
    derandomize=True,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# Tests share their compiled code by running on one device, unless they ask for `on_devices`.
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_default_device", find_device("cpu"))


def pytest_addoption(parser):
    parser.addoption(
        "--optimised", action="store_true", help="compile every test's code as a user's is"
    )


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "runs_briefly: compiles for longer than it runs, so its code is not optimised"
    )
    # A run that a shell starts in the background ignores Ctrl-C, and its tests would never end.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.set_threshold(200_000)  # tracing makes many objects, and frees few


@pytest.fixture(autouse=True)
def quick_compilation(request, monkeypatch):
    # Code for the paper's problem is shared by many tests, so it is compiled once, and properly.
    is_shared = "gessler" in request.fixturenames
    is_brief = bool(request.node.get_closest_marker("runs_briefly")) and not is_shared
    as_a_users = request.config.getoption("--optimised")
    unoptimised = is_brief and not as_a_users
    jax.config.update("jax_disable_most_optimizations", unoptimised)
    if not as_a_users:
        # A GPU's unrolled levels are slow to compile for a CPU.
        monkeypatch.setattr(tables, "_MOST_UNROLLED", 4)
    if unoptimised:
        monkeypatch.setattr(compilation, "_OPTIONS", compilation._OPTIONS | compilation.UNOPTIMISED)


@pytest.fixture(scope="session", autouse=True)
def one_cache_for_the_run(tmp_path_factory):
    """Workers and the processes that they start share compiled code. No run sees another's."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "compiled"
    os.environ |= {"JAXPIPE_CACHE_DIR": str(folder), "JAX_NUM_CPU_DEVICES": "1"}
    compilation.keep_compiled_code(folder)


@pytest.fixture(scope="session")
def gessler():
    return jaxpipe.load_problem("gessler")


@pytest.fixture
def on_devices():
    return lambda count: use_devices(jax.devices("cpu")[:count])


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write
