"""`enumerate` agrees with trying every design.inp in EPANET, on small problems of every feature."""

import itertools
import os

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import jaxpipe
from jaxpipe.evaluation.confirm import exact_costs, verdict
from jaxpipe.problem.decisions.design_file import design_inp
from tests.support.small_problems import FEATURES, TOO_NEAR, SmallProblem

pytestmark = [pytest.mark.runs_briefly, pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning")]

# Each problem compiles anew, so the suite draws only a few.
EXAMPLES = int(os.environ.get("JAXPIPE_TEST_EXAMPLES", "3"))


def covered_closures(small, problem, path):
    """The closures after which EPANET still supplies everyone, with every pipe that can be laid."""
    fullest = design_inp(problem, [count - 1 for count in problem.option_counts]).decode()
    # A PSV that lacks pressure is a fault of the design, and does not excuse a closure.
    path.write_text(fullest.replace(f"PSV {small.setting}", "PSV 0"))
    for pipe in small.bursts:
        if small.supplies_everyone(small.solve(path, closed=[pipe])[0]):
            yield pipe
            if pipe == small.duplicated and "duplicate" in small.features:
                yield f"{pipe}_dup"


def products_bought(small, problem, design):
    by_name = {(product.name, product.diameter): product for product in small.products}
    bought = {}
    for variable, number in zip(problem.variables, design, strict=True):
        action, size, _ = variable.options[number]
        if size:
            name = variable.ids[0] + "_dup" * (action == "duplicate")
            bought[name] = by_name[size.product, round(size.diameter * 1000)]
    return bought


@settings(max_examples=EXAMPLES, phases=[Phase.explicit, Phase.generate])
@given(
    seed=st.integers(0, 10**6),
    features=st.frozensets(st.sampled_from(FEATURES), min_size=3, max_size=7),
)
@example(seed=1, features=frozenset({"well", "emitter", "check valve", "PRV", "burst", "leak"}))
@example(seed=2, features=frozenset({"pressure-driven", "own limit", "PSV", "duplicate", "burst"}))
@example(seed=3, features=frozenset({"ratings", "telescoping", "pump", "min_velocity", "well"}))
@example(seed=4, features=frozenset({"max_sizes", "telescoping", "FCV", "duplicate"}))
def test_the_optimum_and_every_verdict_are_epanets(tmp_path_factory, seed, features):
    folder = tmp_path_factory.mktemp("small")
    small = SmallProblem(seed, features)
    (folder / "net.inp").write_text(small.network())
    (folder / "prices.csv").write_text(small.prices())
    (folder / "problem.toml").write_text(small.problem())
    problem = jaxpipe.load_problem(folder / "problem.toml")

    path = folder / "design.inp"
    closures = list(covered_closures(small, problem, path))
    assert set(problem.uncovered) == set(small.bursts) - set(closures)

    designs = np.array(list(itertools.product(*map(range, problem.option_counts))))
    margins = np.zeros(len(designs))
    for row, design in enumerate(designs):
        path.write_bytes(design_inp(problem, design))
        margins[row] = small.margin(path, products_bought(small, problem, design), closures)

    is_clear = abs(margins) > TOO_NEAR
    disagree = is_clear & (verdict(problem, designs).feasible != (margins > 0))
    assert designs[disagree].tolist() == []

    result = jaxpipe.enumerate(problem, top=1)
    costs = exact_costs(problem, designs)
    cost = result.best.cost if result.feasible else np.inf
    assert result.proved
    assert cost <= costs[margins > TOO_NEAR].min(initial=np.inf)
    assert cost >= costs[margins > -TOO_NEAR].min(initial=np.inf)
    broken = [check for check in result.limits if not check.holds]
    assert result.feasible == (not broken and all(case.converged for case in result.cases))
