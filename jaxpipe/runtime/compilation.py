"""How the hot programs are compiled, and keeping them between runs."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

# A GPU ignores both. The first uses AVX-512 where there is any. The second stops XLA from splitting a
# tile's small loops over threads, which loses more to the caches than it gains.
_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def program(function: Callable[..., Any], *static: str) -> Any:
    """`jax.jit` for a function that is called from the host, never from inside another."""
    return jax.jit(function, static_argnames=static, compiler_options=_OPTIONS)


def keep_compiled_code(folder: Path) -> None:
    """Cached code gets executed, so the folder must be the user's own. Only the command line calls this."""
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with suppress(OSError):  # without a cache every run compiles, and is no less right
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
