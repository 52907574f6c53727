"""An outside optimiser: pymoo proposes each generation, and one call of `evaluate` judges it.

This needs pymoo.
"""

import numpy as np
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import Problem
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.pm import PM
from pymoo.operators.repair.rounding import RoundingRepair
from pymoo.operators.sampling.rnd import IntegerRandomSampling
from pymoo.optimize import minimize

import jaxpipe

problem = jaxpipe.load_problem("gessler")


class PipeSizing(Problem):  # type: ignore[misc]  # pymoo has no type annotations
    """The problem as pymoo sees it: option numbers in, and a cost and one constraint out."""

    def _evaluate(self, designs: np.ndarray, out: dict[str, np.ndarray]) -> None:
        result = jaxpipe.evaluate(problem, designs.astype(int))
        out["F"] = result.cost  # to be minimised
        out["G"] = result.violation.sum(axis=1)  # over the load cases; must not be above 0


last_options = np.array(problem.option_counts) - 1
pipe_sizing = PipeSizing(n_var=len(last_options), n_ieq_constr=1, xl=0, xu=last_options)

# These operators work on real numbers, so their children are rounded to option numbers.
algorithm = GA(
    pop_size=100,
    sampling=IntegerRandomSampling(),
    crossover=SBX(eta=3, vtype=float, repair=RoundingRepair()),
    mutation=PM(eta=3, vtype=float, repair=RoundingRepair()),
)
found = minimize(pipe_sizing, algorithm, termination=("n_gen", 40), seed=1)

# simulate confirms the design in float64, and gives a Result to save or plot.
result = jaxpipe.simulate(problem, found.X.astype(int))
print(result.best)
