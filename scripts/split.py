#!/usr/bin/env python3
"""The same as `jaxpipe split`."""

from jaxpipe.cli.main import main

if __name__ == "__main__":
    main.commands["split"]()
