"""The solver's parts, each against plain NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxpipe.hydraulics import fastmath, xla_hint
from jaxpipe.hydraulics.sparse.factorisation import build_linear_system
from jaxpipe.hydraulics.sparse.linear import solve_linear
from jaxpipe.hydraulics.sparse.tables import multiply, pack
from jaxpipe.hydraulics.topology import FIRM, WEAK, find_topology
from jaxpipe.runtime.devices import to_device

EACH_BACKEND = pytest.mark.parametrize("backend", ["rows", "levels"])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-6), (np.float64, 1e-12)])
def test_powers_and_logarithms_are_as_exact_as_stated(dtype, tolerance):
    x = np.geomspace(1e-8, 1e8, 20_001).astype(dtype)
    in_float64 = x.astype(float)
    power = jax.jit(fastmath.power, static_argnums=1)
    log = jax.jit(fastmath.log)
    with jax.enable_x64(True):
        for exponent in (0.148, 0.852, 0.9):
            np.testing.assert_allclose(power(x, exponent), in_float64**exponent, rtol=tolerance)
        np.testing.assert_allclose(log(x), np.log(in_float64), rtol=tolerance, atol=tolerance)


def random_graph(seed, nodes, chords):
    """Return the ends (links, 2) of a connected graph, in which the node `nodes` is the root.

    It may have parallel links, and it has one link between two fixed heads.
    """
    random = np.random.default_rng(seed)
    root = nodes
    tree = [(node, random.integers(node + 1, root + 1)) for node in range(nodes)]
    pairs = random.integers(0, root + 1, (chords, 2)).tolist()
    others = [(start, end) for start, end in pairs if start != end]
    return random.permuted(np.array([*tree, *others, (root, root)]), axis=1)


def over_links(topology, paths):
    """Return paths over chains as a dense matrix (paths, links) of signs."""
    # The spare last column stays zero, and is that of the links in no chain.
    over_chains = np.zeros((len(paths), topology.chains + 1))
    for row, path in zip(over_chains, paths, strict=True):
        row[list(path)] = list(path.values())
    return over_chains[:, topology.chain] * topology.direction


@settings(max_examples=200)
@given(seed=st.integers(0, 10**6), nodes=st.integers(1, 30), chords=st.integers(0, 25))
def test_the_loops_are_a_basis_of_the_flows_that_keep_continuity(seed, nodes, chords):
    ends = random_graph(seed, nodes, chords)
    is_weak = np.random.default_rng(seed).random(len(ends)) < 0.1
    topology = find_topology(nodes, ends, np.where(is_weak, WEAK, FIRM))
    loops = over_links(topology, topology.loops)

    start, end = ends.T
    inflow = np.eye(nodes + 1)[end] - np.eye(nodes + 1)[start]  # (links, nodes)
    assert not (loops @ inflow).any()
    assert np.linalg.matrix_rank(loops) == len(loops) == len(ends) - nodes
    if topology.weak_links_are_private:
        assert (abs(loops[:, is_weak]).sum(axis=0) == 1).all()


@EACH_BACKEND
@pytest.mark.parametrize("hint", [True, False])
def test_a_table_multiplies_as_its_matrix_with_or_without_the_kernel_hint(
    backend, hint, monkeypatch
):
    if not hint:
        monkeypatch.setattr(xla_hint, "set_xla_metadata", None)
    random = np.random.default_rng(0)
    density = np.linspace(0, 1, 9)[:, None]  # from an empty row to a full one
    matrix = random.normal(size=(9, 40)) * (random.random((9, 40)) < density)
    source = random.normal(size=(40, 16)).astype(np.float32)

    rows, columns = np.nonzero(matrix)
    table = pack(backend, target=rows, reads=columns, weight=matrix[rows, columns])
    table = to_device(table, np.float32)
    product = jax.jit(lambda source: multiply(table, source, rows=len(matrix)))(source)
    np.testing.assert_allclose(product, matrix @ source, atol=1e-5)


@pytest.mark.parametrize("stage", [0, np.arange(300) // 2], ids=["unrolled", "in a loop"])
def test_no_level_writes_a_row_twice(stage):
    targets = np.random.default_rng(0).integers(0, 5, 300)
    table = pack("levels", target=targets, reads=np.arange(300), weight=1.0, stage=stage)
    for part in (table, *table.later):
        for targets_of_level in part.index[:, 0]:
            assert len(set(targets_of_level)) == len(targets_of_level)


@EACH_BACKEND
@pytest.mark.parametrize("transposed", [False, True])
def test_the_bordered_sparse_solve_matches_a_dense_one(backend, transposed):
    root = 25
    lanes = 2
    ends = random_graph(seed=3, nodes=root, chords=20)
    all_firm = np.full(len(ends), FIRM)
    # The tree's last three links are valves, and each holds the head of the node below it.
    branches = find_topology(root, ends, all_firm).tree[-3:]
    valves = [branch.link for branch in branches]
    topology = find_topology(root, ends, all_firm, held_nodes=[branch.node for branch in branches])
    equations = over_links(topology, topology.equations)
    loops = over_links(topology, topology.loops)

    random = np.random.default_rng(1)
    slope = random.uniform(1, 100, (len(ends), lanes))
    rhs = random.normal(size=(len(equations), lanes))
    chain_slopes = [slope[topology.chain == chain].sum(axis=0) for chain in range(topology.chains)]
    holding = np.ones((len(valves), lanes), bool)

    system = to_device(build_linear_system(topology, valves, backend, np.float64), np.float64)
    solve = jax.jit(solve_linear, static_argnames="transposed")
    with jax.enable_x64(True):
        solved = solve(system, np.array(chain_slopes), rhs, holding, transposed=transposed)
    found = np.asarray(solved.solution)

    for lane in range(lanes):
        matrix = np.hstack([equations * slope[:, lane] @ loops.T, equations[:, valves]])
        expected = np.linalg.solve(matrix.T if transposed else matrix, rhs[:, lane])
        np.testing.assert_allclose(found[:, lane], expected, atol=1e-6)
