import os

import jax
import pytest
from hypothesis import HealthCheck, settings

import jaxpipe
from jaxpipe.runtime.devices import use_devices

settings.register_profile(
    "quick", max_examples=50, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

# Tests run on one device, and so share their compiled code, unless they ask for more with `on_devices`.
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_default_device", jax.devices("cpu")[0])


@pytest.fixture(scope="session", autouse=True)
def own_cache_folder(tmp_path_factory):
    os.environ["JAXPIPE_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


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
