"""The shapes and types that `solve_cases` states. Nothing here is compiled."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxpipe.evaluation.kernels.option_lookup import discrete_tile
from jaxpipe.evaluation.kernels.solving import solve_cases
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.runtime.devices import float64_scope
from tests.support.cases import ROOT


def first_group(cases):
    return jax.tree.map(lambda groups: groups[0], cases)


def trace_solve(model, cases_of):
    """Trace the solve of five designs, under the cases that `cases_of()` gives."""

    def solve(options):
        return solve_cases(model, discrete_tile(model, options), cases_of())

    with float64_scope():
        return jax.eval_shape(solve, np.zeros((len(model.costs), 5), np.int8))


def test_all_the_groups_of_cases_in_place_of_one_are_refused(gessler):
    model = prepare(gessler).model()
    with pytest.raises(AssertionError, match="assert_shape"):
        trace_solve(model, lambda: model.cases)


def test_the_cases_of_a_model_of_another_precision_are_refused(gessler):
    fast = prepare(gessler).model()
    exact = prepare(gessler).model(exact=True)
    with pytest.raises(AssertionError, match="assert_type"):
        trace_solve(fast, lambda: first_group(exact.cases))


def test_chex_is_not_imported_until_a_solve_is_traced():
    code = "import sys; from jaxpipe import evaluate, simulate; print('chex' in sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert output.strip() == "False"
