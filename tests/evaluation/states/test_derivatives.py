"""The derivatives of `solve` at an instant, against EPANET's finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from jaxpipe import read_network, solve
from tests.support import networks
from tests.support.cases import OPTIMUM, SMALL
from tests.support.samples import in_epanet, own_values

pytestmark = pytest.mark.runs_briefly

STEP = 1e-3  # of each value


def fields_of(network, precision):
    def fields(keywords):
        state = solve(network, **keywords, precision=precision)
        return {"head": state.head, "demand": state.demand, "flow": state.flow}

    return fields


def by_epanet(network, point, name):
    """Each field's derivatives (elements, inputs) in one keyword, times that keyword's values."""
    columns = []
    for factor in STEP * np.eye(len(point[name])):
        above, below = (
            in_epanet(network, **point | {name: point[name] * (1 + sign * factor)})
            for sign in (1, -1)
        )
        columns.append(
            [(up - down) / (2 * STEP) for up, down in zip(above[:3], below, strict=False)]
        )
    return dict(
        zip(["head", "demand", "flow"], map(np.transpose, zip(*columns, strict=True)), strict=True)
    )


@pytest.mark.parametrize(
    ("formula", "features"),
    [
        ("D-W", ()),
        ("H-W", ("PRV", "PSV", "LAW", "EMITTER", "FCV", "PDA", "CV")),
        ("C-M", ("TCV", "GPV", "CURVE", "POWER", "FULL")),
    ],
)
def test_both_modes_match_epanets_finite_differences(write, formula, features):
    text = networks.grid(8, formula=formula, minor_losses=True, features=features)
    network = read_network(write("n.inp", text))
    point = own_values(network)
    reverse = jax.jit(jax.jacrev(fields_of(network, "float32")))(point)
    with jax.enable_x64(True):
        forward = jax.jacfwd(fields_of(network, "float64"))(point)

    for name, values in point.items():
        for field, expected in by_epanet(network, point, name).items():
            allowed = 3e-3 * abs(expected).max() + (2e-4 if field == "head" else 1e-6)
            for found in (forward, reverse):
                scaled = np.asarray(found[field][name]) * values
                np.testing.assert_allclose(
                    scaled, expected, atol=allowed, err_msg=f"{field} {name}"
                )


def test_a_failed_row_adds_nothing_to_a_shared_gradient(write):
    network = read_network(write("n.inp", SMALL))
    own = own_values(network)
    demand = np.array([own["demand"], own["demand"], [np.nan, 0, 0], own["demand"]])
    closed = np.zeros((4, 4), bool)
    closed[1, 0] = True  # the only main
    scale = np.array([[1], [1], [1], [-1]])

    def misfit(diameter):
        state = solve(network, diameter=diameter * scale, demand=demand, closed=closed)
        return jnp.where(state.converged, ((state.pressure - 30) ** 2).sum(axis=-1), 0).sum()

    def in_the_good_row(diameter):
        pressure = in_epanet(network, diameter=diameter).head - [10, 12, 11]
        return ((pressure - 30) ** 2).sum()

    steps = 1e-5 * np.eye(4)
    above, below = ([*map(in_the_good_row, own["diameter"] + sign * steps)] for sign in (1, -1))
    expected = np.subtract(above, below) / 2e-5
    np.testing.assert_allclose(jax.grad(misfit)(own["diameter"]), expected, rtol=1e-3)


def test_a_design_has_derivatives_in_every_load_case(gessler):
    def lowest(source_head):
        return solve(gessler, OPTIMUM, source_head=source_head).pressure.min(axis=-1)

    # Raising all the reservoirs together raises every head by as much.
    heads = own_values(gessler.network)["source_head"]
    jacobian = jax.jacrev(lowest)(heads)
    np.testing.assert_allclose(jacobian.sum(axis=1), 1, rtol=1e-4)
    expected = (lowest(heads + [0.1, 0]) - lowest(heads - [0.1, 0])) / 0.2  # noqa: RUF005
    np.testing.assert_allclose(jacobian[:, 0], expected, atol=2e-3)


def test_gradients_go_through_scan_and_shard_map_and_second_ones_are_refused(write):
    network = read_network(write("n.inp", SMALL))
    demand = own_values(network)["demand"]
    # In the one main, the loss goes as the total demand to the power 1.852.
    loss = 60 - in_epanet(network).head[0]

    def head(factor):
        return solve(network, demand=factor[..., None] * demand).head[..., 0]

    def total(factors):
        return jax.lax.scan(lambda so_far, factor: (so_far + head(factor), None), 0.0, factors)[0]

    factors = np.array([0.5, 1, 1.5], np.float32)
    expected = -1.852 * loss * factors**0.852
    np.testing.assert_allclose(jax.jit(jax.grad(total))(factors), expected, rtol=1e-3)

    mesh = Mesh(np.array(jax.devices("cpu")), ("rows",))
    rows = PartitionSpec("rows")
    shared = jax.shard_map(head, mesh=mesh, in_specs=rows, out_specs=rows)
    found = jax.jit(jax.grad(lambda factors: shared(factors).sum()))(factors)
    np.testing.assert_allclose(found, expected, rtol=1e-3)

    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(head)(jnp.float32(1))
