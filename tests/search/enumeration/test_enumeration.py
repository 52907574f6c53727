"""`enumerate`, against the paper's Table 4 and against brute force."""

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpipe
from jaxpipe import Case, Decision, InputError, Limits, Problem
from jaxpipe.search.enumeration.cursor import Cursor
from jaxpipe.search.enumeration.space import Space
from tests.support import networks, referee
from tests.support.cases import PAPER, SMALL, in_words, sizes

TABLE_4 = [words for _cost, *words in PAPER["table_4"]]
ROUGHNESS = 130
DEMAND_MULTIPLIERS = (1, 0.4)


def every_design(problem):
    return list(product(*map(range, problem.option_counts)))


def chosen_options(problem, design):
    """Each variable, with the option that the design takes for it."""
    pairs = zip(problem.variables, design, strict=True)
    return [(variable, variable.options[number]) for variable, number in pairs]


def test_all_designs_give_table_4_without_its_row_38_and_pruning_gives_the_same(gessler):
    whole = jaxpipe.enumerate(gessler, top=39, prune=False)
    pruned = jaxpipe.enumerate(gessler, top=39, prune=True)
    printed = [words for row, words in enumerate(TABLE_4, start=1) if row != 38]
    assert sorted(map(in_words, whole.designs[:38])) == sorted(printed)
    assert whole.designs[37].cost < 1_848_100
    assert whole.designs[38].cost == pytest.approx(1_850_102, abs=1)
    assert whole.evaluations == whole.space == 2**24
    assert pruned.designs == whole.designs
    assert pruned.evaluations < whole.evaluations / 4
    assert whole.proved
    assert pruned.proved


def test_dominance_and_a_time_limit_give_up_the_proof(gessler):
    dominated = jaxpipe.enumerate(gessler, top=2, dominance=True)
    assert sorted(map(in_words, dominated.designs)) == sorted(TABLE_4[:2])
    assert dominated.evaluations < 2**20
    assert not dominated.proved

    timed = jaxpipe.enumerate(gessler, time_limit=0)
    assert timed.stopped == "time limit"
    assert not timed.proved


def test_with_nothing_feasible_the_nearest_of_all_designs_is_found(gessler):
    decisions = [replace(decision, diameters=[0.152, 0.254]) for decision in gessler.decisions]
    problem = replace(gessler, decisions=decisions, limits=Limits(min_pressure=30))
    violations = jaxpipe.evaluate(problem, np.array(every_design(problem))).violation.sum(axis=1)
    result = jaxpipe.enumerate(problem)
    assert result.proved
    assert not result.feasible
    assert result.best.violation == pytest.approx(violations.min(), abs=1e-3)


class Refereed(NamedTuple):
    """A design as EPANET solves it, with its extremes over the load cases. Sorts by cost."""

    cost: float
    design: tuple[int, ...]
    least_pressure: float
    most_pressure_at_j4: float
    most_velocity: float


def solve_in_epanet(path, problem, design):
    """Price a design and solve it in EPANET. Gives None if it cuts a demand off."""
    choices = {}
    cost = 0
    for variable, option in chosen_options(problem, design):
        for pipe in variable.pipes:
            choices[pipe.id] = (option.action, option.size and option.size.diameter)
            cost += pipe.length * option.size.cost if option.size else 0
    answers = [
        referee.answer(path, choices, ROUGHNESS, multiplier=multiplier)
        for multiplier in DEMAND_MULTIPLIERS
    ]
    if any(answer.cut_off for answer in answers):
        return None
    return Refereed(
        cost=round(cost, 6),
        design=design,
        least_pressure=min(min(answer.pressure.values()) for answer in answers),
        most_pressure_at_j4=max(answer.pressure.get("J4", 0) for answer in answers),
        most_velocity=max(max(answer.velocity.values()) for answer in answers),
    )


def in_a_clear_gap(values, share_below):
    """A limit with about this share of the values below it, in the widest gap nearby."""
    start = int(share_below * len(values))
    nearby = np.sort(values)[start : start + 60]
    widest = np.diff(nearby).argmax()
    return nearby[widest : widest + 2].mean()


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_it_equals_brute_force_through_epanet(write, seed):
    path = write("n.inp", networks.grid(seed, 2, 3, keep=1))
    network = jaxpipe.read_network(path)
    catalog = sizes(100, 150, 250, roughness=ROUGHNESS)
    decisions = [
        Decision(["P2", "P3"], ["size", "omit"], catalog),
        Decision(["P4", "P5"], ["size"], catalog, group=True),
        Decision(["P7", "P8"], ["leave", "duplicate"], catalog),
    ]
    unlimited = Problem(network, decisions)
    outcomes = [solve_in_epanet(path, unlimited, design) for design in every_design(unlimited)]
    solved = sorted(outcome for outcome in outcomes if outcome is not None)

    # Each limit rules out a good share of the designs, and none of them is near it.
    min_pressure = in_a_clear_gap([one.least_pressure for one in solved], share_below=0.3)
    max_pressure = in_a_clear_gap([one.most_pressure_at_j4 for one in solved], share_below=0.8)
    max_velocity = in_a_clear_gap([one.most_velocity for one in solved], share_below=0.7)
    expected = [
        one.design
        for one in solved
        if one.least_pressure >= min_pressure
        and one.most_pressure_at_j4 <= max_pressure
        and one.most_velocity <= max_velocity
    ]
    assert len(expected) > 15

    limits = Limits(
        min_pressure=min_pressure, max_pressure_at={"J4": max_pressure}, max_velocity=max_velocity
    )
    cases = [Case(demand_multiplier=multiplier) for multiplier in DEMAND_MULTIPLIERS]
    problem = Problem(network, decisions, limits, cases)
    for top in (7, 1000):
        found = jaxpipe.enumerate(problem, top=top).designs
        assert [design.options for design in found] == expected[:top]


def test_a_space_beyond_64_bits_is_proved_when_cheap_designs_hold_and_refused_when_not():
    # A star of 30 pipes, of which only one carries enough to need more than the smallest size.
    junctions = [jaxpipe.Junction(f"J{n}", elevation=0, demand=0.001) for n in range(30)]
    junctions[7] = replace(junctions[7], demand=0.03)
    pipes = [
        jaxpipe.Pipe(f"P{n}", "R", f"J{n}", length=100 + n, diameter=0.1, roughness=120)
        for n in range(30)
    ]
    network = jaxpipe.Network(junctions, [jaxpipe.Reservoir("R", head=30)], pipes)
    decision = Decision("all", ["size"], sizes(80, 100, 150, 200, 300))
    problem = Problem(network, [decision], Limits(min_pressure=25))

    result = jaxpipe.enumerate(problem, top=3)
    assert result.space == 5**30
    assert result.proved
    above_the_smallest = [
        {pipe: option for pipe, option in enumerate(design.options) if option}
        for design in result.designs
    ]
    assert above_the_smallest == [{7: 2}, {7: 2, 0: 1}, {7: 2, 1: 1}]

    with pytest.raises(InputError, match=r"9\.3e20 designs.* years\. Use design"):
        jaxpipe.enumerate(problem, prune=False)


def designs_in_band(space, low, high):
    """All that a cursor lists in one band. A new one takes each step, from what the last saved."""

    def new_cursor():
        return Cursor(space, band_tops=[low, high], batch_size=7)

    designs = []
    cursor = new_cursor()
    cursor.top = low  # as if the first band were done
    while not cursor.ended:
        saved = cursor.save()
        cursor = new_cursor()
        cursor.restore(saved)
        batch = cursor.step(high)
        if batch is None:
            continue
        for prefix, first, count in zip(batch.prefixes, batch.first_row, batch.counts, strict=True):
            rows = space.last_table.options[first : first + count]
            designs += map(tuple, (prefix + rows).tolist())
    return designs


@given(st.floats(0, 1), st.floats(0, 1), st.sampled_from([1, 4, 20, 10**4]))
def test_a_band_holds_each_design_of_its_costs_once(write, one_end, other_end, most_rows):
    network = jaxpipe.read_network(write("n.inp", SMALL))
    problem = Problem(network, [Decision("all", ["size", "omit"], sizes(100, 150, 200))])
    space = Space(problem, np.int8, most_rows)
    off_any_cost = 0.123
    low = min(one_end, other_end) * space.dearest + off_any_cost
    high = max(one_end, other_end) * space.dearest + off_any_cost

    def cost(design):
        return sum(option.cost for _, option in chosen_options(problem, design))

    expected = [design for design in every_design(problem) if low < cost(design) <= high]
    assert sorted(designs_in_band(space, low, high)) == expected
    assert space.log_count_up_to(space.dearest * 1.01) == pytest.approx(math.log(4**4))
