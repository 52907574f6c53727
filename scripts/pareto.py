#!/usr/bin/env python3
"""The same as `jaxpipe pareto`."""

from jaxpipe.cli.main import pareto

if __name__ == "__main__":
    pareto()
