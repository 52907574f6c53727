"""The public `solve`: every head and flow, for any batch of inputs, with derivatives.

On the host:
    solve, state      the function, and what it returns
    arguments         a caller's keywords, checked and broadcast to rows
    tables            what the device needs, besides a Model
    direct            a call that is not traced, in blocks

For each tile, traced by JAX:
    inputs            the caller's values, put in the solver's pipes and loads
    instants, runs    the solves, at one time and over time
    run_derivatives   a run gone through again, for its derivatives
    readings          a solution in the network's own order
    row_maps          between that order and the solver's
"""
