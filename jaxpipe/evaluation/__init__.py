"""Designs in; cost and margins out. The only door from search to hydraulics.

Once for each problem, on the host:
    preparation, model          the solver's tables, load cases, limits and costs for a device
    pipe_tables, precision      what each option does to a pipe; whether float32 will do

For each tile, traced by JAX:
    option_lookup, solving      from option numbers to pipes; from pipes to heads and flows
    margins, scoring            the margin at every place; each design's cost and worst margins
    tiling, screening           many designs tile by tile; dropping each at its first failure

The public functions:
    evaluate, evaluate_continuous, and their parts: arguments, blocks, tracing

In float64, for whatever a user is shown:
    confirm, design             the one verdict, and a confirmed design
    snapshots, limit_checks     one design's heads and flows, and its tightest limits
    reliability, resilience     under uncertainty; Prasad and Park's index

For the searches:
    relaxed, diameter_axis, piecewise    continuous diameters
    forecast                             what every move would do, from one adjoint solve
    judge, binding                       the verdict under all scenarios; the few that are searched
"""
