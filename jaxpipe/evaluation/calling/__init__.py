"""Serves a public call.

arguments      checks of what the caller gives
blocks         a direct call, from the host
tracing        a call inside the caller's `jit`, `vmap` or `scan`
derivatives    and inside its `grad`, `jacfwd` or `jacrev`
"""
