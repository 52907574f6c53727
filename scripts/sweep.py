#!/usr/bin/env python3
"""The same as `jaxpipe sweep`."""

from jaxpipe.cli.main import sweep

if __name__ == "__main__":
    sweep()
