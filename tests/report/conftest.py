"""A result of each method on the paper's problem, made without running its search."""

from dataclasses import replace

import numpy as np
import pytest

import jaxpipe
from jaxpipe import Status
from jaxpipe.evaluation.snapshots import Snapshot
from jaxpipe.search.design.run import DesignResult
from jaxpipe.search.enumeration.run import Enumeration
from jaxpipe.search.ga.harvest import Run
from jaxpipe.search.ga.run import GAResult
from jaxpipe.search.ga.settings import Setting
from jaxpipe.search.ga.sweep import SettingResult, SweepResult
from jaxpipe.search.pareto.run import ParetoResult
from jaxpipe.studies.compare import Comparison, Entry
from tests.support.cases import OPTIMUM, OPTIMUM_COST, PROBLEMS
from tests.support.pages import DEARER, SMALLEST, result_of


@pytest.fixture(scope="module")
def enumeration(gessler):
    """The optimum and one alternative, proved."""
    designs = [OPTIMUM, DEARER]
    return result_of(Enumeration, gessler, designs, space=8**8, proved=True, settings={"top": 2})


@pytest.fixture
def ga_result(gessler):
    """Two runs of 5,000 generations. Only the second met a feasible design."""
    best = np.linspace(3e6, 2e6, 5000)
    mean = np.linspace(9e6, 3e6, 5000)
    mean[0] = np.inf
    runs = (
        Run(cost=None, generation=None, best_costs=best * 2, mean_costs=mean * 2),
        Run(cost=OPTIMUM_COST, generation=7, best_costs=best, mean_costs=mean),
    )
    settings = {"population": 100, "seed": 5}
    return result_of(GAResult, gessler, [OPTIMUM], runs=runs, settings=settings)


@pytest.fixture
def sweep_result(gessler):
    """Two rates of mutation. No run of the second reached its end."""
    setting = Setting(population=100, crossover=0.7, mutation=0.02, penalty=1.0, generations=9)
    run = Run(cost=None, generation=None, best_costs=np.ones(1), mean_costs=np.ones(1))
    finished = SettingResult(
        setting=setting,
        runs=(run,),
        success=0.8,
        interval=(0.5, 0.9),
        costs={"median": None, "max": None},
        evaluations_to_best=None,
    )
    unfinished = replace(
        finished, setting=replace(setting, mutation=0.1), runs=(), success=None, interval=None
    )
    return result_of(SweepResult, gessler, [OPTIMUM], table=(finished, unfinished))


@pytest.fixture
def comparison(gessler, enumeration):
    """One method that ran, and one that was skipped."""
    entries = (Entry("enumerate", enumeration), Entry("ga", skipped="no time"))
    return result_of(Comparison, gessler, [OPTIMUM], entries=entries)


@pytest.fixture
def design_result(gessler):
    """A search that improved once, and then used up its evaluations."""
    return result_of(
        DesignResult,
        gessler,
        [OPTIMUM, DEARER],
        space=8**8,
        proved=False,
        reason="evaluations",
        spacing=1,
        history=((1, 1.8e6), (900, OPTIMUM_COST)),
    )


@pytest.fixture
def front(gessler):
    """Two points, with resiliences of 0.25 and 0.5."""
    result = result_of(ParetoResult, gessler, [OPTIMUM, DEARER])
    cheaper, dearer = result.designs
    points = (replace(cheaper, resilience=0.25), replace(dearer, resilience=0.5))
    return replace(result, designs=points)


@pytest.fixture
def cleaned(gessler):
    """An infeasible design that cleans one pipe, and is otherwise the smallest."""
    actions = [option.action for option in gessler.variables[2].options]
    design = list(SMALLEST)
    design[2] = actions.index("clean")
    return jaxpipe.simulate(gessler, design)


@pytest.fixture
def bare_network():
    """The paper's network as it stands, with no decisions and no limits."""
    return jaxpipe.simulate(jaxpipe.read_network(PROBLEMS / "gessler.inp"))


@pytest.fixture
def unsolved(gessler):
    """A design for which no load case converged."""
    result = jaxpipe.simulate(gessler, SMALLEST)
    vars(result)["cases"] = tuple(
        Snapshot(case.name, Status.ITERATION_LIMIT, slack=-np.inf) for case in gessler.cases
    )
    return result
