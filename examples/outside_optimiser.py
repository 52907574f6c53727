"""An outside optimiser: pymoo proposes each generation, and one call of evaluate judges it. Needs pymoo."""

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


class PipeSizing(Problem):  # type: ignore[misc]
    def _evaluate(self, designs: np.ndarray, out: dict[str, np.ndarray]) -> None:
        result = jaxpipe.evaluate(problem, designs.astype(int))
        out["F"], out["G"] = result.cost, result.violation.sum(1)


highest = np.array(problem.option_counts) - 1
algorithm = GA(
    pop_size=100,
    sampling=IntegerRandomSampling(),
    crossover=SBX(eta=3, vtype=float, repair=RoundingRepair()),
    mutation=PM(eta=3, vtype=float, repair=RoundingRepair()),
)
found = minimize(
    PipeSizing(len(highest), n_ieq_constr=1, xl=0, xu=highest), algorithm, ("n_gen", 40), seed=1
)

# simulate confirms the design in float64, and gives a Result to save or plot.
result = jaxpipe.simulate(problem, found.X.astype(int))
print(result.best)
