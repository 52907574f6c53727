"""Serves a public call: its `arguments`, and `blocks` from the host or a user's `tracing`."""
