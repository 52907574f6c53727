#!/usr/bin/env python3
"""The same as `jaxpipe design`."""

from jaxpipe.cli.main import design

if __name__ == "__main__":
    design()
