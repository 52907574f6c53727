import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxpipe.hydraulics import fastmath, xla_hint
from jaxpipe.hydraulics.linear import build_linear_system, solve_linear
from jaxpipe.hydraulics.tables import multiply, pack
from jaxpipe.hydraulics.topology import WEAK, find_topology
from jaxpipe.runtime.devices import to_device

SCHEDULES = pytest.mark.parametrize("schedule", ["rows", "levels"])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-6), (np.float64, 1e-12)])
def test_powers_and_logarithms_are_as_exact_as_stated(dtype, tolerance):
    x = np.geomspace(1e-8, 1e8, 20_001).astype(dtype)
    with jax.enable_x64(True):
        for exponent in (0.148, 0.852, 0.9):
            np.testing.assert_allclose(
                jax.jit(fastmath.power, static_argnums=1)(x, exponent),
                x.astype(float) ** exponent,
                tolerance,
            )
        np.testing.assert_allclose(
            jax.jit(fastmath.log)(x), np.log(x.astype(float)), tolerance, tolerance
        )


def random_graph(seed, nodes, chords):
    """Node `nodes` is the root. Parallel links and links between two fixed heads are included."""
    random = np.random.default_rng(seed)
    tree = [(node, random.integers(node + 1, nodes + 1)) for node in range(nodes)]
    others = [
        pair for pair in random.integers(0, nodes + 1, (chords, 2)).tolist() if pair[0] != pair[1]
    ]
    return random.permuted(np.array([*tree, *others, (nodes, nodes)]), axis=1)


def over_links(topology, paths):
    dense = np.zeros((len(paths), topology.chains + 1))
    for row, path in zip(dense, paths, strict=True):
        row[list(path)] = list(path.values())
    return dense[:, topology.chain] * topology.direction


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(0, 25))
def test_the_loops_are_a_basis_of_the_flows_that_keep_continuity(seed, nodes, chords):
    ends = random_graph(seed, nodes, chords)
    weak = np.random.default_rng(seed).random(len(ends)) < 0.1
    topology = find_topology(nodes, ends, weak * WEAK)
    loops = over_links(topology, topology.loops)
    incidence = np.eye(nodes + 1)[ends[:, 1]] - np.eye(nodes + 1)[ends[:, 0]]
    assert not (loops @ incidence).any()
    assert np.linalg.matrix_rank(loops) == len(loops) == len(ends) - nodes
    if topology.weak_links_are_private:
        assert (abs(loops[:, weak]).sum(0) == 1).all()


@SCHEDULES
@pytest.mark.parametrize("hint", [True, False])
def test_a_table_multiplies_as_its_matrix_with_or_without_the_kernel_hint(
    backend, hint, monkeypatch
):
    if not hint:
        monkeypatch.setattr(xla_hint, "set_xla_metadata", None)
    random = np.random.default_rng(0)
    matrix = random.normal(size=(9, 40)) * (random.random((9, 40)) < np.linspace(0, 1, 9)[:, None])
    source = random.normal(size=(40, 16)).astype(np.float32)
    table = to_device(pack(backend, *np.nonzero(matrix), matrix[np.nonzero(matrix)]), np.float32)
    np.testing.assert_allclose(
        jax.jit(lambda source: multiply(table, source, 9))(source), matrix @ source, atol=1e-5
    )


def test_no_level_writes_a_row_twice():
    targets = np.random.default_rng(0).integers(0, 5, 300)
    for stage in (0, np.arange(300) // 2):  # few stages are unrolled, and many are a loop
        table = pack("levels", targets, np.arange(300), 1.0, stage)
        for level in (level for part in (table, *table.later) for level in part.index[:, 0]):
            assert len(set(level)) == len(level)


@SCHEDULES
@pytest.mark.parametrize("transposed", [False, True])
def test_the_bordered_sparse_solve_matches_a_dense_one(backend, transposed):
    ends, random = random_graph(3, 25, 20), np.random.default_rng(1)
    branches = find_topology(25, ends, np.zeros(len(ends), int)).tree[-3:]
    valves = [branch.link for branch in branches]
    topology = find_topology(
        25, ends, np.zeros(len(ends), int), [branch.node for branch in branches]
    )
    equations, loops = over_links(topology, topology.loops + topology.paths), len(topology.loops)
    slope, rhs = random.uniform(1, 100, (len(ends), 2)), random.normal(size=(len(equations), 2))
    of_chains = np.array(
        [slope[topology.chain == chain].sum(0) for chain in range(topology.chains)]
    )
    system = to_device(build_linear_system(topology, valves, backend, np.float64), np.float64)
    with jax.enable_x64(True):
        found, *_ = jax.jit(solve_linear, static_argnums=4)(
            system, of_chains, rhs, np.ones((3, 2), bool), transposed
        )
    for lane in range(2):
        matrix = np.hstack([equations * slope[:, lane] @ equations[:loops].T, equations[:, valves]])
        np.testing.assert_allclose(
            np.asarray(found)[:, lane],
            np.linalg.solve(matrix.T if transposed else matrix, rhs[:, lane]),
            atol=1e-6,
        )
