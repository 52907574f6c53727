"""The checks of shape and type where the solver is entered. These tests only trace."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxpipe import read_network
from jaxpipe.hydraulics.builders.loads import build_loads
from jaxpipe.hydraulics.builders.system import build_system
from jaxpipe.hydraulics.numbering import Slot, number_network
from jaxpipe.hydraulics.pipes import Coefficients
from jaxpipe.hydraulics.sensitivity import respond
from jaxpipe.hydraulics.solve import solve
from jaxpipe.network.instant import instant
from tests.support.cases import ROOT, SMALL

# The small network is a triangle of pipes, fed by one more.
JUNCTIONS = 3
LOOPED = 3
BRANCHED = 1
LANES = 8


def ones(*shape, dtype=np.float32):
    return np.ones(shape, dtype)


@pytest.fixture
def arguments(write):
    """Right arguments for `solve`, by name. Without float64, JAX traces them all as float32."""
    network = read_network(write("n.inp", SMALL))
    slots = [Slot(link) for link in range(len(network.pipes))]
    numbering = number_network(network, [instant(network)], slots)
    return {
        "system": build_system(numbering, "rows", np.float32),
        "pipes": Coefficients(resistance=ones(LOOPED, LANES)),
        "branched_loss": ones(BRANCHED, LANES),
        "loads": build_loads(numbering, tolerance=1e-3),
    }


def test_right_arguments_pass(arguments):
    assert jax.eval_shape(solve, **arguments).head.shape == (JUNCTIONS, LANES)


@pytest.mark.parametrize(
    ("name", "wrong", "complaint"),
    [
        ("pipes", Coefficients(ones(LANES, LOOPED)), "shape.*pipes.resistance"),
        ("pipes", Coefficients(ones(LOOPED, LANES, dtype=np.int32)), "type.*pipes.resistance"),
        ("pipes", Coefficients(ones(LOOPED, LANES), minor=ones(LANES)), "shape.*pipes.minor"),
        ("branched_loss", ones(BRANCHED + 1, LANES), "shape.*branched_loss"),
    ],
)
def test_solve_names_an_argument_of_the_wrong_shape_or_type(arguments, name, wrong, complaint):
    with pytest.raises(AssertionError, match=complaint):
        jax.eval_shape(solve, **arguments | {name: wrong})


def test_solve_refuses_loads_for_another_number_of_lanes(arguments):
    arguments["loads"] = arguments["loads"]._replace(rise=ones(1, LANES - 1))
    with pytest.raises(AssertionError, match=r"shape.*loads\.rise"):
        jax.eval_shape(solve, **arguments)


def test_solve_is_checked_under_a_gradient_too(arguments):
    def total_head(branched_loss, system, pipes, loads):
        return solve(system, pipes, branched_loss, loads).head.sum()

    del arguments["branched_loss"]
    with pytest.raises(AssertionError, match=r"shape.*branched_loss"):
        jax.eval_shape(jax.grad(total_head), ones(BRANCHED + 1, LANES), **arguments)


def test_respond_refuses_weights_that_leave_out_a_junction(arguments):
    root = jax.eval_shape(solve, **arguments)
    weights = root._replace(head=ones(JUNCTIONS - 1, LANES))
    with pytest.raises(AssertionError, match=r"shape.*weights\.head"):
        jax.eval_shape(respond, arguments["system"], arguments["pipes"], root, weights)


def test_importing_the_solver_does_not_import_chex():
    script = "import sys, jaxpipe.hydraulics.solve; assert 'chex' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)
