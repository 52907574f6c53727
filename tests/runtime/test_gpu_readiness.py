"""What can be shown without a GPU, which is nothing about its results or speed."""

import re
import runpy
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpipe
from jaxpipe.evaluation import model
from jaxpipe.hydraulics import tables
from jaxpipe.runtime.compilation import Program
from tests.support import networks
from tests.support.cases import ROOT, sizes


def test_the_programs_of_evaluate_design_and_pareto_lower_for_several_gpus(
    write, on_devices, monkeypatch
):
    """The methods run as they would on a GPU, but each program is only lowered, and answers with zeros."""
    lowered = {}

    def lower_only(program, devices, fixed, traced, meanwhile):
        if program not in lowered:
            lowered[program] = program._trace(devices, fixed, traced).lower(
                lowering_platforms=("cuda",)
            )
        meanwhile()
        return lambda *arguments: jax.tree.map(
            lambda result: np.zeros(result.shape, result.dtype),
            program._trace(devices, fixed, arguments).out_info,
        )

    on_cpu = model.Preparation.model
    monkeypatch.setattr(
        model.Preparation, "model", lambda self, exact=False: on_cpu(self, exact, "levels")
    )
    monkeypatch.setattr(model, "device_memory", lambda: 1)
    monkeypatch.setattr(tables, "_MOST_UNROLLED", 0)  # quicker to trace
    monkeypatch.setattr(Program, "_executable", lower_only)
    monkeypatch.setattr(
        "jaxpipe.search.design.run._is_cheapest_of_all", lambda search: False
    )  # zeros make all feasible
    network, catalog = (
        jaxpipe.read_network(write("n.inp", networks.grid(1, 2, 3, keep=1))),
        sizes(*range(50, 500, 20)),
    )
    problem = jaxpipe.Problem(
        network, [jaxpipe.Decision("all", ["size"], catalog)], jaxpipe.Limits(min_pressure=20)
    )
    with on_devices(2):
        jaxpipe.evaluate(problem, np.zeros((1, len(problem.variables)), int))
        jaxpipe.design(problem, evaluations=1_000_000)
        jaxpipe.pareto(problem, evaluations=1_000_000)

    modules = {program._function.__module__.rpartition(".")[2] for program in lowered}
    assert modules >= {"evaluate", "confirm", "seeding", "local_search", "annealing", "front_seeds"}
    for text in (program.as_text() for program in lowered.values()):
        assert "callback" not in text and "xla_cpu" not in text
        assert all(
            "HIGHEST" in product
            for product in re.findall(r"stablehlo\.(?:dot|convolution).*", text)
        )


def test_a_gpus_tiles_are_as_wide_as_its_memory_allows(gessler, monkeypatch):
    def lanes(megabytes):
        monkeypatch.setattr(model, "device_memory", lambda: megabytes << 20)
        return model.prepare(replace(gessler)).model(backend="levels").lanes

    assert lanes(64) / lanes(16) == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("most_unrolled", [0, 100])
def test_a_sweep_by_levels_is_a_triangular_solve_unrolled_or_in_a_loop(most_unrolled, monkeypatch):
    monkeypatch.setattr(tables, "_MOST_UNROLLED", most_unrolled)
    random, stage = np.random.default_rng(0), np.arange(60) // 20
    matrix = (
        random.normal(size=(60, 60))
        * (stage[:, None] > stage)
        * (random.random((60, 60)) < random.random((60, 1)))
    )
    rows, columns = np.nonzero(matrix)
    table, start = (
        tables.pack("levels", rows, columns, matrix[rows, columns], stage[rows]),
        random.normal(size=(60, 3)),
    )
    assert bool(table.later) == bool(most_unrolled)
    with jax.enable_x64(True):
        found = jax.jit(
            lambda t, x: tables.substitute(t, lambda: x, lambda x, w, row: w * tables.take(x, row))
        )(table, start)
    np.testing.assert_allclose(found, np.linalg.solve(np.eye(60) - matrix, start))


def test_a_kernel_in_a_loop_counts_once_for_each_turn():
    count_kernels = runpy.run_path(str(ROOT / "scripts" / "kernel_count.py"))["count_kernels"]

    def kernels(turns):
        loop = jax.jit(lambda x: jax.lax.fori_loop(0, turns, lambda _, x: jnp.sin(x), x))
        return count_kernels(loop.lower(np.ones(100_000, np.float32)).compile().as_text())

    assert kernels(20) - kernels(10) == 10 * 3  # the sine, the counter and its test
