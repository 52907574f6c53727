"""`evaluate`, called directly and under tracing."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpipe
from jaxpipe import (
    Case,
    Decision,
    InputError,
    Limits,
    Problem,
    Size,
    Status,
    evaluate,
    read_network,
)
from jaxpipe.evaluation import evaluate as module
from jaxpipe.evaluation.kernels.scoring import score
from jaxpipe.evaluation.kernels.tiling import over_tiles
from jaxpipe.evaluation.on_host.starts import started_as_built
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.xla_hint import as_one_kernel, as_one_kernel_if_possible
from jaxpipe.problem.decisions.as_built import as_built_designs
from jaxpipe.runtime.devices import float64_scope
from tests.support import networks, referee
from tests.support.cases import OPTIMUM, OPTIMUM_COST, SMALL, shared, sizes
from tests.support.samples import in_epanet, own_values

pytestmark = pytest.mark.runs_briefly

DESIGNS = np.random.default_rng(0).integers(0, 8, (1200, 8))


def test_the_optimum_has_the_papers_cost_and_margin(gessler):
    result = evaluate(gessler, [OPTIMUM])
    assert result.cost == pytest.approx([OPTIMUM_COST], abs=0.005)
    assert result.pressure_margin.min() == pytest.approx(2.17, abs=0.005)
    assert result.converged.shape == (1, 3)
    assert result.feasible.all()


def test_any_count_and_any_integer_type_run_on_one_compiled_program(gessler):
    whole = evaluate(gessler, DESIGNS)
    programs = len(module._evaluate_block._compiled)
    for count, dtype in [(0, np.int64), (1, np.uint8), (513, np.int32), (1200, np.int8)]:
        last = slice(len(DESIGNS) - count, None)
        part = evaluate(gessler, DESIGNS[last].astype(dtype))
        np.testing.assert_array_equal(part.pressure_margin, whole.pressure_margin[last])

    # These are enough for tiles to leave their stragglers behind.
    many = evaluate(gessler, np.tile(DESIGNS, (50, 1)))
    np.testing.assert_array_equal(many.cost, np.tile(whole.cost, 50))
    np.testing.assert_array_equal(many.slack, np.tile(whole.slack, (50, 1)))
    assert len(module._evaluate_block._compiled) == programs


def test_tiles_that_one_kernel_cannot_hold_keep_their_own_kernels(gessler):
    def of_tile(rows):
        summed = as_one_kernel(lambda: rows.cumsum(axis=1))
        return summed.at[np.array([0, 2])].set(0)  # a scatter

    def over_all(rows, count):
        model = prepare(gessler).model()
        return as_one_kernel_if_possible(lambda: over_tiles(model, of_tile, rows, count))

    code = jax.jit(over_all).lower(np.ones((4, 2), np.float32), 4).as_text()
    assert "xla_cpu_small_call" in code


def test_it_works_inside_jit_vmap_and_scan(gessler):
    def step(carry, rows):
        return carry, jax.vmap(lambda design: evaluate(gessler, design))(rows)

    @jax.jit
    def scan(batches):
        _, results = jax.lax.scan(step, None, batches)
        return results

    found = scan(DESIGNS.reshape(3, 400, 8))
    expected = evaluate(gessler, DESIGNS)
    np.testing.assert_allclose(
        found.pressure_margin.reshape(1200, 3), expected.pressure_margin, rtol=1e-4, atol=1e-3
    )
    np.testing.assert_allclose(found.cost.ravel(), expected.cost, rtol=1e-6)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("number", [-1, 8, 256, 2**40])
def test_an_option_out_of_range_raises_in_a_direct_call(gessler, number):
    message = rf"design 1, decision 3 \(pipe 6\): the option number {number} is out of range"
    with pytest.raises(InputError, match=message):
        evaluate(gessler, [OPTIMUM, (0, 6, 0, number, 1, 1, 0, 2)])


def test_an_option_out_of_range_is_infeasible_under_tracing(gessler):
    designs = jnp.array([OPTIMUM] * 4).at[1:, 3].set(jnp.array([-1, 8, 259]))
    traced = jax.jit(lambda designs: evaluate(gessler, designs))
    result = traced(designs)
    assert result.feasible.tolist() == [True, False, False, False]
    assert (result.status[1:] == Status.INVALID_DESIGN).all()
    with jax.enable_x64(True):
        wrapping = jnp.array([OPTIMUM] * 2).at[1, 3].add(2**32)
        assert traced(wrapping).feasible.tolist() == [True, False]


def test_an_empty_batch_can_be_mapped(gessler):
    mapped = jax.vmap(lambda design: evaluate(gessler, design))
    assert jax.eval_shape(mapped, DESIGNS[:0]).status.shape == (0, 3)


@pytest.mark.parametrize(
    ("designs", "cause"),
    [(np.zeros((2, 7), int), r"shape \(n, 8\)"), (np.full((1, 8), np.nan), "NaN")],
)
def test_designs_of_the_wrong_kind_are_refused(gessler, designs, cause):
    with pytest.raises(InputError, match=cause):
        evaluate(gessler, designs)


@pytest.mark.parametrize("name", ["es_dtown_iglesias", "us_ky3"])
def test_a_pumped_network_is_solved_in_float32_to_epanets_millimetre(name):
    path = shared("networks", f"{name}.inp")
    network = read_network(path)
    decisions = [
        Decision([pipe.id], ["size"], [Size(pipe.diameter, 1), Size(1.2 * pipe.diameter, 2)])
        for pipe in network.pipes[::5]
    ]
    problem = Problem(network, decisions, Limits(min_pressure=0))
    designs = np.random.default_rng(0).integers(0, 2, (4, len(decisions)))
    found = evaluate(problem, designs).pressure_margin[:, 0]
    assert found.dtype == np.float32

    elevation = [junction.elevation for junction in network.junctions]
    is_limited = np.isfinite(problem.load_cases[0].limits["min_pressure"])
    for design, margin in zip(designs, found, strict=True):
        diameter = own_values(network)["diameter"]
        diameter[::5] *= 1 + 0.2 * design
        pressure = in_epanet(network, diameter=diameter).head - elevation
        assert margin == pytest.approx(pressure[is_limited].min(), abs=1e-3)


def test_the_start_as_built_saves_a_step_and_placeholders_give_none():
    def iterations(problem, designs, *, as_built):
        model = prepare(problem).model()
        if as_built:
            model = started_as_built(problem, prepare(problem), model)
        with float64_scope():
            return np.asarray(jax.jit(score)(model, designs).margins.iterations).mean()

    modena = jaxpipe.load_problem(shared("benchmarks", "modena", "problem.toml"))
    moves = np.random.default_rng(0).random((128, len(modena.variables))) < 0.1
    designs = np.maximum(as_built_designs(modena.variables)[0] - moves, 0)
    saved = iterations(modena, designs, as_built=False) - iterations(modena, designs, as_built=True)
    assert saved > 0.8

    hanoi = jaxpipe.load_problem("hanoi")
    model = prepare(hanoi).model()
    assert started_as_built(hanoi, prepare(hanoi), model) is model


@pytest.mark.parametrize("features", [(), ("PRV", "CV", "LAW", "EMITTER")])
def test_the_two_backends_agree(write, features):
    network = read_network(write("n.inp", networks.grid(2, 5, 5, features=features)))
    decisions = [Decision("all", ["size"], sizes(100, 150, 200, 300))]
    limits = Limits(min_pressure=20, max_velocity=2)
    problem = Problem(network, decisions, limits, [Case(), Case(demand_multiplier=1.5)])
    designs = np.random.default_rng(0).integers(0, 4, (200, len(network.pipes)), np.int8)
    with float64_scope():
        rows = jax.jit(score)(prepare(problem).model(backend="rows"), designs)
        levels = jax.jit(score)(prepare(problem).model(backend="levels"), designs)
    assert not np.asarray(rows.margins.status).any()
    np.testing.assert_allclose(rows.cost, levels.cost, rtol=1e-12)
    np.testing.assert_allclose(rows.margins.slack, levels.margins.slack, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(rows.margins.pressure, levels.margins.pressure, rtol=1e-4, atol=1e-3)


ALL_LIMITS = Limits(
    min_pressure=35,
    min_head_at={"J3": 58},
    max_pressure_at={"J1": 66},
    max_velocity=1.2,
    max_headloss_gradient=14,
    max_velocity_at={"P1": 3},
)


def violation_of_all_limits(network, answer):
    """From EPANET's answer. A velocity or a gradient 10% over its limit counts as a metre."""
    head = answer.head | {source.id: source.head for source in network.reservoirs}
    velocity_ratio = max(
        velocity / (3 if name in ("P1", "P1_dup") else 1.2)
        for name, velocity in answer.velocity.items()
    )
    gradient = max(
        1000 * abs(head[pipe.start] - head[pipe.end]) / pipe.length for pipe in network.pipes
    )
    excesses = [
        max(35 - min(answer.pressure.values()), 58 - head["J3"]),
        answer.pressure["J1"] - 66,
        10 * (velocity_ratio - 1),
        10 * (gradient / 14 - 1),
    ]
    return sum(max(0, excess) for excess in excesses)


def test_every_limit_is_judged_as_epanet_would_in_each_of_many_cases(write):
    path = write("n.inp", networks.grid(7, 2, 3))
    network = read_network(path)
    decisions = [Decision("all", ["leave", "duplicate"], sizes(100, 200, roughness=130))]
    multipliers = np.linspace(0.3, 1, 19)
    cases = [Case(demand_multiplier=multiplier) for multiplier in multipliers]
    problem = Problem(network, decisions, ALL_LIMITS, cases)
    designs = np.random.default_rng(0).integers(0, 3, (24, len(network.pipes)))

    result = evaluate(problem, designs)
    kinds_broken = set()
    for design, violations in zip(designs, result.violation, strict=True):
        shown = jaxpipe.simulate(problem, design)
        kinds_broken |= {check.limit for check in shown.limits if not check.holds}
        for multiplier, violation in zip(multipliers[::6], violations[::6], strict=True):
            answer = referee.answer(path, shown.best.choices, 130, multiplier=multiplier)
            assert violation == pytest.approx(violation_of_all_limits(network, answer), abs=5e-3)
    assert 0 < result.feasible.sum() < len(designs)
    assert len(kinds_broken) >= 2


def test_a_design_that_cuts_a_demand_off_is_infeasible_and_one_that_cuts_off_none_is_not(write):
    network = read_network(write("n.inp", SMALL))
    problem = Problem(network, [Decision(["P3", "P4"], ["leave", "omit"])], Limits(min_pressure=10))
    result = evaluate(problem, [[0, 0], [1, 0], [1, 1]])
    assert result.feasible.tolist() == [True, True, False]
    assert result.status[2, 0] == Status.CUT_OFF
    assert evaluate(replace(problem, cases=[Case(demands={"J3": 0})]), [[1, 1]]).feasible.all()


def test_a_solve_that_does_not_converge_is_not_feasible_and_spoils_no_other(write):
    controls = "[CONTROLS]\nLINK P4 CLOSED IF NODE J3 ABOVE 43\nLINK P4 OPEN IF NODE J3 BELOW 42"
    network = read_network(write("n.inp", SMALL.replace("[END]", controls)))
    problem = Problem(network, [Decision(["P3"], ["size"], sizes(75, 200))], Limits(min_pressure=0))
    result = evaluate(problem, [[0], [1]])
    assert result.status[:, 0].tolist() == [Status.ITERATION_LIMIT, Status.CONVERGED]
    assert result.feasible.tolist() == [False, True]
    assert result.pressure_margin[0, 0] == -np.inf
