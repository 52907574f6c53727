"""The methods on schedules and equipment, against every design run in EPANET."""

from dataclasses import replace
from itertools import product

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpipe
from jaxpipe.evaluation.for_search.nudged import hold_when_nudged
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.problem.decisions.design_file import design_inp
from jaxpipe.search.design import run as design_run
from jaxpipe.search.design.mixed.breeding import Breeder
from jaxpipe.search.design.mixed.schedules import with_starts_shared
from jaxpipe.search.result import Unsupported
from tests.support import day_referee
from tests.support.day_referee import DAY, HOUR
from tests.support.pumped import STATION, in_epanet, load_town, random_designs

pytestmark = [
    pytest.mark.runs_briefly,
    pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning"),
]

STEPS = 6
TANKS = {12: 5.0, 16: 9.0}  # the cost of each diameter
TOP = 8


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("station")


@pytest.fixture(scope="module")
def station(folder):
    (folder / "station.inp").write_text(STATION)
    sizes = [jaxpipe.TankSize(diameter, cost) for diameter, cost in TANKS.items()]
    return jaxpipe.Problem(
        jaxpipe.read_network(folder / "station.inp"),
        [
            jaxpipe.Decision(pumps="all", actions=["schedule"], step=DAY // STEPS),
            jaxpipe.Decision(tanks="all", actions=["size"], sizes=sizes),
        ],
        jaxpipe.Limits(min_pressure_at={"b": 36}, refill=True, max_starts=STEPS),
        [jaxpipe.Case(duration=DAY)],
        energy=jaxpipe.EnergyCost(days=1),
    )


@pytest.fixture(scope="module")
def costs_in_epanet(station, folder):
    """The cost of each design that holds, by how many pumps run in each step and by its tank."""
    costs = {}
    for *counts, tank in product(*[range(3)] * STEPS, range(len(TANKS))):
        design = [*(int(n > 0) for n in counts), *(int(n > 1) for n in counts), tank]
        run = in_epanet(station, design, folder)
        levels = run.level["hill"]
        if min(run.pressure["b"]) >= 36 and min(levels) >= 0.31 and levels[-1] >= levels[0]:
            costs[tuple(counts), tank] = run.energy_cost + list(TANKS.values())[tank]
    return costs


def cheapest(costs, count=1):
    return pytest.approx(sorted(costs.values())[:count], rel=1e-4)


def starts(counts):
    return sum(max(now - before, 0) for now, before in zip(counts, np.roll(counts, 1), strict=True))


def test_enumeration_proves_the_least_whole_life_costs(station, costs_in_epanet):
    result = jaxpipe.enumerate(station, top=TOP)

    assert result.proved and 20 < len(costs_in_epanet) < 1000
    assert [design.cost for design in result.designs] == cheapest(costs_in_epanet, TOP)
    # Of two schedules that differ only by which pump has which, one is solved.
    assert result.evaluations == result.space == len(TANKS) * 2**STEPS * (2**STEPS + 1) // 2


def test_without_a_limit_on_starts_only_the_number_of_pumps_is_enumerated(station):
    free = replace(station, limits=replace(station.limits, max_starts=None))
    every_design = np.array(list(product(*map(range, free.option_counts))))

    equivalents = prepare(free).equivalents
    needed = every_design[equivalents.are_needed(every_design)]

    assert len(needed) == len(equivalents.distinct(needed)) == len(TANKS) * 3**STEPS
    assert equivalents.space(free.option_counts) == len(needed)


@pytest.mark.parametrize(
    "difference",
    [
        lambda text: text.replace("in2 well s2 10", "in2 well s2 300"),
        lambda text: text.replace("p2 s2 a HEAD duty", "p2 s2 b HEAD duty"),
        lambda text: text.replace(" s2 5 0", " s2 5 1"),
        lambda text: text.replace("[ENERGY]", "[ENERGY]\n Pump p2 Price 0.2"),
        lambda text: text + "[CONTROLS]\n LINK in2 CLOSED AT TIME 5\n",
    ],
)
def test_pumps_that_differ_in_any_way_are_not_taken_for_identical(station, write, difference):
    network = jaxpipe.read_network(write("other.inp", difference(STATION)))

    assert not prepare(replace(station, network=network)).equivalents.exist


def test_design_finds_the_optimum_by_search_alone(station, costs_in_epanet, monkeypatch):
    monkeypatch.setattr(design_run, "can_cover_all", lambda search: False)
    monkeypatch.setattr(design_run, "can_cover_cheaper", lambda search: False)
    one_start = replace(station, limits=replace(station.limits, max_starts=1))
    allowed = {key: cost for key, cost in costs_in_epanet.items() if starts(key[0]) <= 2}

    result = jaxpipe.design(one_start, evaluations=1500)

    assert not result.proved and result.evaluations <= 1500
    assert [result.best.cost] == cheapest(allowed)
    assert max(result.cases[0].period.starts.values()) == 1
    assert result.history[-1][1] == result.best.cost


def test_a_design_resumes_from_its_checkpoint_and_is_no_worse_than_its_start(station, tmp_path):
    checkpoint = tmp_path / "design.npz"
    first = jaxpipe.design(station, evaluations=300, checkpoint=checkpoint)

    resumed = jaxpipe.design(station, evaluations=400, checkpoint=checkpoint)
    restarted = jaxpipe.design(station, evaluations=1, start=first.best)

    assert first.feasible and resumed.resumed and resumed.best.cost <= first.best.cost
    assert restarted.best.cost == pytest.approx(first.best.cost)


def test_compare_runs_the_methods_that_take_equipment_and_names_the_rest(station, costs_in_epanet):
    result = jaxpipe.compare(station, ["enumerate", "continuous", "greedy", "design"])

    entries = {entry.method: entry for entry in result.entries}
    assert [entries["enumerate"].cost] == [entries["design"].cost] == cheapest(costs_in_epanet)
    for method in ("continuous", "greedy"):
        assert "no pumps, tanks or valves" in entries[method].skipped


def test_the_genetic_algorithm_counts_energy(station, costs_in_epanet):
    result = jaxpipe.ga(station, population=64, generations=40, runs=2)

    assert [result.best.cost] == cheapest(costs_in_epanet)
    assert min(run.cost for run in result.runs) == pytest.approx(result.best.cost, abs=1e-5)
    costs = [round(design.cost, 4) for design in result.designs]
    assert len(set(costs)) == len(costs) > 1


def test_a_sweep_and_a_traced_call_count_energy_too(station, costs_in_epanet):
    result = jaxpipe.sweep(station, [{"population": 64, "generations": 40}], runs=2)
    traced = jax.jit(lambda designs: jaxpipe.evaluate(station, designs).cost)

    assert [result.best.cost] == cheapest(costs_in_epanet)
    assert traced(np.array([result.best.options])).tolist() == cheapest(costs_in_epanet)


def test_what_no_method_takes_is_refused_by_name(station):
    uncertainty = jaxpipe.Uncertainty(reliability=0.9, demand_cv=0.1)
    sizes = [jaxpipe.Size(0.2, cost=1)]
    only_pipes = replace(station, decisions=[jaxpipe.Decision("all", ["size"], sizes)])

    with pytest.raises(Unsupported, match="no pumps, tanks or valves"):
        jaxpipe.pareto(station)
    with pytest.raises(Unsupported, match="dominance"):
        jaxpipe.enumerate(station, dominance=True)
    for method in (jaxpipe.design, jaxpipe.ga, jaxpipe.enumerate):
        with pytest.raises(Unsupported, match="uncertainty"):
            method(replace(station, uncertainty=uncertainty))
    with pytest.raises(Unsupported, match=r"does not count \[energy\]"):
        jaxpipe.continuous(only_pipes)
    with pytest.raises(jaxpipe.InputError, match=r"no \[energy\]"):
        jaxpipe.evaluate_continuous(only_pipes, [[0.2] * 4])


def test_a_schedule_that_fails_at_a_finer_step_is_warned_of(station, folder):
    """A full tank shuts its inlet for a whole step, and the finer run finds it lower after."""
    coarse = STATION.replace("[TIMES]", "[TIMES]\n Hydraulic Timestep 2:00\n Report Timestep 2:00")
    design = [1, 0, 0, 1, 1, 0, 1, 1, 1, 0, 1, 1, 1]
    finals = []
    for text in (coarse.replace("Hydraulic Timestep 2:00", "Hydraulic Timestep 0:12"), coarse):
        (folder / "steps.inp").write_text(text)
        problem = replace(station, network=jaxpipe.read_network(folder / "steps.inp"))
        finals.append(min(in_epanet(problem, design, folder).level["hill"][1:]))
    fine, own = finals

    def cautions(min_level):
        limits = jaxpipe.Limits(min_level=min_level)
        found = jaxpipe.simulate(replace(problem, limits=limits), design).cautions
        return [caution for caution in found if "finer" in caution]

    assert fine < own - 0.004
    assert not cautions(fine - 0.002)
    (caution,) = cautions(own - 0.001)
    assert "holds at the file's step of 2:00" in caution and "With steps of 0:12" in caution
    miss = float(caution.partition("tank hill misses min_level by ")[2].split()[0])
    assert miss == pytest.approx(own - 0.001 - fine, rel=5e-3)


def test_a_design_that_holds_by_a_hair_fails_when_its_pipes_are_nudged(station, folder):
    design = np.array([[1, 1, 0, 1, 0, 1, 1, 0, 0, 0, 0, 1, 1]])
    lowest = jaxpipe.simulate(station, design[0]).cases[0].period.lowest_pressure["b"]

    def holds_with(spare):
        limits = replace(station.limits, min_pressure_at={"b": lowest - spare}, refill=["hill"])
        problem = replace(station, limits=limits)
        assert jaxpipe.simulate(problem, design[0]).feasible
        return hold_when_nudged(problem, design).item()

    assert holds_with(spare=1e-3) and not holds_with(spare=1e-6)


def test_energy_that_is_saved_by_draining_a_tank_is_warned_of(station):
    free = replace(station, limits=jaxpipe.Limits())

    draining = jaxpipe.simulate(free, [1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 1])
    filling = jaxpipe.simulate(free, [1, 1, 0, 1, 0, 1, 1, 0, 0, 0, 0, 1, 1])

    assert any("well below their start: hill." in caution for caution in draining.cautions)
    assert not filling.cautions


def test_a_schedule_repeats_daily_and_is_cut_to_a_shorter_run(station, folder):
    design = [1, 1, 0, 1, 0, 1, 1, 0, 0, 0, 0, 1, 1]

    longer = jaxpipe.simulate(station, design, duration=2 * DAY)
    shorter = jaxpipe.simulate(station, design, duration=10 * HOUR)

    expected = in_epanet(station, design, folder, duration=2 * DAY)
    assert longer.cases[0].period.levels["hill"] == pytest.approx(
        expected.reported_levels("hill"), abs=2e-3
    )
    assert longer.best.energy_cost == pytest.approx(expected.energy_cost / 2, rel=1e-4)
    assert shorter.best.pumps["p1"].schedule == (1, 1, 0)


@pytest.fixture(scope="module")
def three_pumps(station):
    pumps = [replace(station.network.pumps[0], id=name) for name in "abc"]
    network = replace(station.network, pumps=pumps)
    return replace(station, network=network, decisions=[replace(station.decisions[0], step=HOUR)])


@given(counts=st.lists(st.integers(0, 3), min_size=23, max_size=23), rest=st.integers(0, 23))
def test_identical_pumps_share_their_starts_as_evenly_as_can_be(three_pumps, counts, rest):
    counts = np.insert(counts, rest, 0)
    stacked = (counts > np.arange(3)[:, None]).astype(np.int16)

    shared = with_starts_shared(three_pumps, stacked.reshape(1, -1)).reshape(3, 24)

    assert (shared.sum(axis=0) == counts).all()
    assert max(map(starts, shared)) == -(-starts(counts) // 3)


def test_children_are_always_designs_of_the_problem_and_every_option_is_reached(tmp_path):
    town = load_town(tmp_path)
    breeder = Breeder(town, np.random.default_rng(0))
    parents = np.tile(random_designs(town, 1), (2000, 1)).astype(np.int16)

    children = breeder.children(breeder.children(parents, parents), parents)

    for designs in (children, np.vstack([breeder.fresh(500), children])):
        assert [len(set(column)) for column in designs.T] == list(town.option_counts)
        assert designs.min() == 0 and (designs < town.option_counts).all()


def test_hill_town_has_the_optimum_that_epanet_gives_over_all_its_designs(tmp_path):
    problem = jaxpipe.load_problem("hill-town")

    result = jaxpipe.design(problem)

    best = result.best
    assert result.proved and round(best.cost) == 722_515
    assert [choice.diameter for choice in best.choices.values()] == [0.2, 0.1, 0.15, 0.2]
    assert (best.pumps["lift"].model.name, best.tanks["hill"].size.diameter) == ("medium", 6)
    (tmp_path / "design.inp").write_bytes(design_inp(problem, best.options))
    daily = day_referee.run(tmp_path / "design.inp").energy_cost
    assert best.energy_cost == pytest.approx(daily * 365 * (1 - 1.05**-25) / 0.05, rel=1e-5)
