"""What can be shown without a GPU, which is nothing about its results or speed."""

import re
import runpy
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpipe
from jaxpipe.evaluation.confirm import confirming_model
from jaxpipe.evaluation.prepared import preparation
from jaxpipe.hydraulics.sparse import tables
from jaxpipe.hydraulics.sparse.gathers import build_gather
from jaxpipe.runtime.compilation import Program
from tests.support import networks
from tests.support.cases import ROOT, sizes
from tests.support.days import town_problem


@pytest.fixture
def lowered(monkeypatch):
    """Methods run as on a GPU, but each program is only lowered for CUDA, and answers with zeros.

    It gives the text of each program under each structure of its arguments.
    """
    texts = {}

    def lower_only(program, devices, fixed, traced, meanwhile):
        key = program, jax.tree.structure(traced)
        if key not in texts:
            lowering = program._trace(devices, fixed, traced).lower(lowering_platforms=("cuda",))
            texts[key] = lowering.as_text()
        meanwhile()
        results = program._trace(devices, fixed, traced).out_info
        return lambda *_: jax.tree.map(lambda result: np.zeros(result.shape, result.dtype), results)

    monkeypatch.setattr(preparation, "default_backend", lambda: "levels")
    monkeypatch.setattr(preparation, "device_memory", lambda: 1)
    monkeypatch.setattr(tables, "_MOST_UNROLLED", 0)  # quicker to trace
    monkeypatch.setattr(Program, "_executable", lower_only)
    return texts


def test_every_program_lowers_for_several_gpus(write, on_devices, lowered, monkeypatch):
    # Answers of zero make every design feasible, which would end the search at once.
    monkeypatch.setattr("jaxpipe.search.design.run.is_cheapest_of_all", lambda search: False)
    network = jaxpipe.read_network(write("n.inp", networks.grid(1, 2, 3, keep=1)))
    decisions = [jaxpipe.Decision("all", ["size"], sizes(*range(50, 500, 20)))]
    problem = jaxpipe.Problem(network, decisions, jaxpipe.Limits(min_pressure=20))
    uncertainty = jaxpipe.Uncertainty(reliability=0.9, demand_cv=0.1)
    design = np.zeros(len(problem.variables), int)
    with on_devices(2):
        jaxpipe.evaluate(problem, design)
        jaxpipe.solve(problem, design)
        jaxpipe.design(problem, evaluations=1_000_000)
        jaxpipe.pareto(problem, evaluations=1_000_000)
        jaxpipe.ga(problem, runs=1, generations=1)
        jaxpipe.enumerate(problem, time_limit=0)
        jaxpipe.continuous(problem, time_limit=0)
        jaxpipe.simulate(replace(problem, uncertainty=uncertainty), design)
        a_day = town_problem()
        jaxpipe.evaluate(a_day, [0] * len(a_day.variables))
        jaxpipe.simulate(a_day, [0] * len(a_day.variables))

    every_program = runpy.run_path(str(ROOT / "scripts" / "programs.py"))["every_program"]
    missed = every_program() - {program for program, _ in lowered}
    assert not [program.name for program in missed]
    for text in lowered.values():
        assert "callback" not in text
        assert "xla_cpu" not in text
        products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
        assert all("HIGHEST" in product for product in products)


def test_a_gpus_tiles_are_as_wide_as_its_memory_allows(gessler, monkeypatch):
    def lanes(megabytes):
        monkeypatch.setattr(preparation, "device_memory", lambda: megabytes << 20)
        return preparation.prepare(replace(gessler)).model(backend="levels").lanes

    assert lanes(64) / lanes(16) == pytest.approx(4, rel=0.01)


def test_confirming_one_design_takes_no_whole_tile_of_a_gpu(gessler, lowered, monkeypatch):
    monkeypatch.setattr(preparation, "device_memory", lambda: 64 << 30)
    problem = replace(gessler)
    assert preparation.prepare(problem).model(exact=True).lanes > 60_000
    assert confirming_model(problem).lanes <= 1024


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), backend=st.sampled_from(["rows", "levels"]))
def test_a_gather_has_the_gradient_of_its_matrix(seed, backend):
    random = np.random.default_rng(seed)
    # Some rows are read so often that they get a level of their own, and the last are never read.
    rows = np.minimum(random.geometric(0.05, 200), 90)
    gather = jax.tree.map(jnp.asarray, build_gather(backend, rows, count=100))
    values, weights = random.normal(size=(2, 200, 3)).astype(np.float32)
    gradient = jax.grad(lambda values: (gather(values) * weights).sum())(values[:100])
    np.testing.assert_allclose(gradient, np.eye(100)[rows].T @ weights, atol=1e-5)


@pytest.mark.parametrize("most_unrolled", [0, 100])
def test_substitution_by_levels_is_a_triangular_solve(most_unrolled, monkeypatch):
    monkeypatch.setattr(tables, "_MOST_UNROLLED", most_unrolled)
    random = np.random.default_rng(0)
    stage = np.arange(60) // 20
    weights = random.normal(size=(60, 60))
    is_term = random.random((60, 60)) < random.random((60, 1))
    matrix = weights * (stage[:, None] > stage) * is_term
    rows, columns = np.nonzero(matrix)
    table = tables.pack("levels", rows, columns, matrix[rows, columns], stage[rows])
    assert bool(table.later) == bool(most_unrolled)

    @jax.jit
    def solve(table, start):
        return tables.substitute(table, lambda: start, lambda x, w, row: w * tables.take(x, row))

    start = random.normal(size=(60, 3))
    with jax.enable_x64(True):
        found = solve(table, start)
    np.testing.assert_allclose(found, np.linalg.solve(np.eye(60) - matrix, start))


def test_a_kernel_in_a_loop_counts_once_for_each_turn():
    count_kernels = runpy.run_path(str(ROOT / "scripts" / "kernel_count.py"))["count_kernels"]

    def kernels(turns):
        loop = jax.jit(lambda x: jax.lax.fori_loop(0, turns, lambda _, x: jnp.sin(x), x))
        return count_kernels(loop.lower(np.ones(100_000, np.float32)).compile().as_text())

    assert kernels(20) - kernels(10) == 10 * 3  # the sine, the counter and its test
