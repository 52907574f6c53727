"""A design to begin with in a problem that runs over time, whose instants a search can hold."""

import numpy as np

from jaxpipe.evaluation.for_search.duty import duty_in
from jaxpipe.evaluation.for_search.held import Held, hold_instants
from jaxpipe.evaluation.for_search.run_judge import RunJudge
from jaxpipe.problem.decisions.as_built import as_built_designs
from jaxpipe.problem.problem import Problem
from jaxpipe.search.common.economic import EconomicDesigns
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.neighbourhoods import Neighbourhoods

_LEVEL_DESIGNS = 4
_CASES_FOR_DUTY = 8


class Reference:
    """A design, `rungs` (variables,), whose runs guide a search."""

    def __init__(self, problem: Problem, ladders: Ladders, rungs: np.ndarray) -> None:
        self.rungs = rungs
        self._problem = problem
        self._ladders = ladders
        self._design = ladders.designs(rungs)
        judge = RunJudge(problem, seed=0)
        governing = judge.scenarios.case[judge(self._design[None]).governing[0]]
        self._load_cases = list(dict.fromkeys(governing.tolist()))

    @classmethod
    def first(cls, problem: Problem, ladders: Ladders) -> "Reference":
        """The pipes as they are built if those hold; or else a level design, or the nearest."""
        as_built = ladders.rungs(as_built_designs(problem.variables))
        candidates = np.vstack([as_built, ladders.level_designs(_LEVEL_DESIGNS)])
        judge = RunJudge(problem, seed=0)
        violations = []
        for rungs in candidates:
            violations.append(judge.check(ladders.designs(rungs)).violation)
            if not violations[-1]:
                break
        return cls(problem, ladders, candidates[np.argmin(violations)])

    def held(self) -> Held:
        """Some of its instants."""
        return hold_instants(self._problem, self._design.tolist(), self._load_cases)

    def around(self, neighbourhoods: Neighbourhoods) -> EconomicDesigns:
        """What draws designs near it."""
        duty = duty_in(self._problem, self._design.tolist(), self._load_cases[:_CASES_FOR_DUTY])
        return EconomicDesigns(self._ladders, neighbourhoods, self.rungs, duty)
