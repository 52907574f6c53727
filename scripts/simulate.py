#!/usr/bin/env python3
"""The same as `jaxpipe simulate`."""

from jaxpipe.cli.main import simulate

if __name__ == "__main__":
    simulate()
