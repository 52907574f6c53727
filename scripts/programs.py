"""Finds the package's compiled programs, for gpu_check.py and the tests."""

import importlib
import pkgutil

import jaxpipe
from jaxpipe.runtime.compilation import Program


def every_program() -> set[Program]:
    """All that the package defines, so that a new one cannot be forgotten."""
    programs = set()
    for found in pkgutil.walk_packages(jaxpipe.__path__, prefix="jaxpipe."):
        if not found.name.endswith("__main__"):
            values = vars(importlib.import_module(found.name)).values()
            programs |= {value for value in values if isinstance(value, Program)}
    return programs
