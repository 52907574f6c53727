"""A million random designs, each under three load cases, in one call."""

import time

import numpy as np

import jaxpipe

COUNT = 1_000_000

problem = jaxpipe.load_problem("gessler")

# A design is a row of option numbers, one for each of the problem's variables.
random = np.random.default_rng(0)
designs = random.integers(0, problem.option_counts, size=(COUNT, len(problem.variables)))

started = time.perf_counter()
result = jaxpipe.evaluate(problem, designs)
seconds = time.perf_counter() - started

least_cost = result.cost[result.feasible].min()
print(f"{COUNT:,} designs in {seconds:.1f} s, with compilation")
print(f"{result.feasible.mean():.1%} are feasible, and the cheapest costs {least_cost:,.0f}")
