"""These show that each step lowers for CUDA, and nothing about its results or speed on a GPU."""

import math
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import jaxpipe
from jaxpipe.evaluation.prepared import preparation
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.relaxed.relaxation import relax
from jaxpipe.runtime.devices import float64_scope, to_device
from jaxpipe.search.common import descent
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.enumeration.kernel import Cutoffs, Job, screen_job
from jaxpipe.search.ga import kernel as ga_kernel
from jaxpipe.search.ga.algorithm import Shape, State
from jaxpipe.search.ga.archive import empty_archive
from jaxpipe.search.ga.settings import make_setting, run_inputs
from tests.support import networks
from tests.support.cases import sizes

FIRST_AND_COUNT = np.int32(0), np.int32(5)


@pytest.fixture(params=["gravity", "non-pipes"])
def problem(request, gessler, write):
    if request.param == "gravity":
        return gessler
    text = networks.grid(0, features=networks.EQUIPMENT + networks.OUTFLOWS)
    network = jaxpipe.read_network(write("n.inp", text))
    decision = jaxpipe.Decision("all", ["size"], sizes(100, 200))
    return jaxpipe.Problem(network, [decision], jaxpipe.Limits(min_pressure=20))


def check_lowers(function, *arguments):
    with float64_scope():
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.scatter" in text
    assert "callback" not in text
    assert "xla_cpu" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot" in line)


def test_the_ga_step(problem):
    runs = 2
    setting = make_setting(problem, generations=10)
    shape = Shape(setting.population, problem.option_counts, jaxpipe.Operators())
    model = prepare(problem).model(backend="levels")
    inputs = run_inputs([setting], runs, seed=0)
    state = State(
        strings=np.zeros((runs, shape.population, math.ceil(shape.bits / 8)), np.uint8),
        archive=empty_archive(runs, size=20, variables=len(problem.variables), dtype=np.int8),
    )
    check_lowers(partial(ga_kernel.advance, shape), model, inputs, state, *FIRST_AND_COUNT)


def test_the_enumeration_step(gessler):
    batch_size = 1024
    model = prepare(gessler).model(backend="levels")
    rows = np.zeros((16, len(gessler.variables)), np.int8)
    job = Job(prefixes=rows, end=np.zeros(16, np.int32), shift=np.zeros(16, np.int32))
    cutoffs = Cutoffs(cost=np.float64(1), deficit=np.float64(1), order=np.zeros(1, np.int32))
    check_lowers(partial(screen_job, batch_size), model, rows, job, cutoffs)


def test_the_descent_step(problem, monkeypatch):
    monkeypatch.setattr(preparation, "default_backend", lambda: "levels")
    relaxation = relax(replace(problem))  # a copy, since a problem keeps its relaxation
    ladders = Ladders(problem)
    starts, x = descent.random_starts(ladders, 8, np.random.default_rng(0))
    starts, state = to_device((starts, descent.State.at_rest(x)), relaxation.model.dtype)
    domain = descent.make_domain(relaxation, ladders)
    span = descent.Span.of(first=0, count=5)
    check_lowers(descent.advance, descent.LeastCost(), domain, starts, state, span)
