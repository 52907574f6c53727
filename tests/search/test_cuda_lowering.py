"""These show that each step lowers for CUDA, and nothing about its results or speed on a GPU."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import jaxpipe
from jaxpipe.evaluation.model import prepare
from jaxpipe.evaluation.relaxed import relax
from jaxpipe.runtime.devices import float64_scope
from jaxpipe.search.common import descent
from jaxpipe.search.common.ladders import find_ladders
from jaxpipe.search.enumeration import run as enumeration
from jaxpipe.search.ga import driver
from jaxpipe.search.ga.archive import empty_archive
from jaxpipe.search.ga.run import make_setting, rates_of
from tests.support import networks
from tests.support.cases import sizes

FIRST_AND_COUNT = np.int32(0), np.int32(5)


@pytest.fixture(params=["gravity", "fittings"])
def problem(request, gessler, write):
    if request.param == "gravity":
        return gessler
    network = jaxpipe.read_network(
        write("n.inp", networks.grid(0, features=networks.DEVICES + networks.OUTFLOWS))
    )
    return jaxpipe.Problem(
        network,
        [jaxpipe.Decision("all", ["size"], sizes(100, 200))],
        jaxpipe.Limits(min_pressure=20),
    )


def check_lowers(function, *arguments):
    with float64_scope():
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.scatter" in text
    assert "callback" not in text
    assert "xla_cpu" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot" in line)


def test_the_ga_step(problem):
    shape = driver.Shape(100, problem.option_counts, jaxpipe.Operators())
    strings = np.zeros((2, 100, -(-shape.bits // 8)), np.uint8)
    state = driver.State(strings, empty_archive(2, 20, len(problem.variables), np.int8))
    rates = rates_of([make_setting(problem, 100, 0.7, None, None, 10)], 2, 0)
    check_lowers(
        partial(driver.advance, shape),
        prepare(problem).model(backend="levels"),
        rates,
        state,
        *FIRST_AND_COUNT,
    )


def test_the_enumeration_step(gessler):
    table, index = np.zeros((16, 8), np.int8), np.zeros(16, np.int32)
    cutoffs = enumeration.Cutoffs(np.float64(1), np.float64(1), np.zeros(1, np.int32))
    model = prepare(gessler).model(backend="levels")
    check_lowers(
        partial(enumeration.step, 1024), model, table, enumeration.Job(table, index, index), cutoffs
    )


def test_the_descent_step(problem):
    relaxation = replace(relax(problem), model=prepare(problem).model(backend="levels"))
    with float64_scope():
        arrays = descent.init(
            find_ladders(problem), 8, np.random.default_rng(0), relaxation.breaks.dtype.type
        )
    check_lowers(partial(descent.advance, None), relaxation, *arrays, *FIRST_AND_COUNT)
