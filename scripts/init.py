#!/usr/bin/env python3
"""The same as `jaxpipe init`."""

from jaxpipe.cli.main import init

if __name__ == "__main__":
    init()
