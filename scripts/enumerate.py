#!/usr/bin/env python3
"""The same as `jaxpipe enumerate`."""

from jaxpipe.cli.main import enumerate_designs

if __name__ == "__main__":
    enumerate_designs()
