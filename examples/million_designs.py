"""A million random designs, each under three load cases, in one call."""

import time

import numpy as np

import jaxpipe

problem = jaxpipe.load_problem("gessler")
designs = np.random.default_rng(0).integers(
    0, problem.option_counts, (1_000_000, len(problem.variables))
)

started = time.perf_counter()
result = jaxpipe.evaluate(problem, designs)
print(f"{len(designs):,} designs in {time.perf_counter() - started:.1f} s, with compilation")
print(
    f"{result.feasible.mean():.1%} are feasible, and the cheapest costs {result.cost[result.feasible].min():,.0f}"
)
