import math
from dataclasses import replace
from itertools import product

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


def test_all_designs_give_table_4_without_its_row_38_and_pruning_gives_the_same(gessler):
    whole, pruned = (jaxpipe.enumerate(gessler, top=39, prune=prune) for prune in (False, True))
    printed = [row[1:] for number, row in enumerate(PAPER["table_4"], 1) if number != 38]
    assert sorted(map(in_words, whole.designs[:38])) == sorted(printed)
    assert (
        whole.designs[37].cost
        < 1_848_100
        < whole.designs[38].cost
        == pytest.approx(1_850_102, abs=1)
    )
    assert whole.evaluations == whole.space == 2**24
    assert pruned.designs == whole.designs
    assert pruned.evaluations < whole.evaluations / 4
    assert whole.proved and pruned.proved


def test_dominance_and_a_time_limit_give_up_the_proof(gessler):
    dominated, timed = (
        jaxpipe.enumerate(gessler, top=2, dominance=True),
        jaxpipe.enumerate(gessler, time_limit=0),
    )
    assert sorted(map(in_words, dominated.designs)) == sorted(
        row[1:] for row in PAPER["table_4"][:2]
    )
    assert dominated.evaluations < 2**20
    assert not dominated.proved and not timed.proved
    assert timed.stopped == "time limit"


def test_with_nothing_feasible_the_nearest_of_all_designs_is_found(gessler):
    decisions = [replace(decision, diameters=[0.152, 0.254]) for decision in gessler.decisions]
    problem = replace(gessler, decisions=decisions, limits=Limits(min_pressure=30))
    every = np.array(list(product(*map(range, problem.option_counts))))
    result = jaxpipe.enumerate(problem)
    assert result.proved and not result.feasible
    assert result.best.violation == pytest.approx(
        jaxpipe.evaluate(problem, every).violation.sum(1).min(), abs=1e-3
    )


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_it_equals_brute_force_through_epanet(write, seed):
    path = write("n.inp", networks.grid(seed, 2, 3, keep=1))
    network, catalog = jaxpipe.read_network(path), sizes(100, 150, 250, roughness=130)
    decisions = [
        Decision(["P2", "P3"], ["size", "omit"], catalog),
        Decision(["P4", "P5"], ["size"], catalog, group=True),
        Decision(["P7", "P8"], ["leave", "duplicate"], catalog),
    ]
    problem, solved = Problem(network, decisions), []
    for design in product(*map(range, problem.option_counts)):
        chosen = [
            (variable, variable.options[number])
            for variable, number in zip(problem.variables, design, strict=True)
        ]
        choices = {
            pipe.id: (action, size and size.diameter)
            for variable, (action, size, _) in chosen
            for pipe in variable.pipes
        }
        cost = sum(
            pipe.length * size.cost
            for variable, (_, size, _) in chosen
            for pipe in variable.pipes
            if size
        )
        answers = [
            referee.answer(path, choices, 130, multiplier=multiplier) for multiplier in (1, 0.4)
        ]
        if not any(answer.cut_off for answer in answers):
            low, high = (
                min(min(a.pressure.values()) for a in answers),
                max(a.pressure.get("J4", 0) for a in answers),
            )
            solved.append(
                (round(cost, 6), design, low, high, max(max(a.velocity.values()) for a in answers))
            )
    # Each limit lies in a clear gap between two designs, and rules out a good share of them.
    bounds = []
    for values, share in zip(list(zip(*solved, strict=True))[2:], (0.3, 0.8, 0.7), strict=True):
        near = np.sort(values)[int(share * len(values)) :][:60]
        bounds.append(near[np.diff(near).argmax() :][:2].mean())
    expected = sorted(
        row[:2]
        for row in solved
        if row[2] >= bounds[0] and row[3] <= bounds[1] and row[4] <= bounds[2]
    )
    limits = Limits(
        min_pressure=bounds[0], max_pressure_at={"J4": bounds[1]}, max_velocity=bounds[2]
    )
    problem = Problem(network, decisions, limits, [Case(), Case(demand_multiplier=0.4)])
    assert len(expected) > 15
    for top in (7, 1000):
        assert [design.options for design in jaxpipe.enumerate(problem, top=top).designs] == [
            row[1] for row in expected[:top]
        ]


def test_a_space_beyond_64_bits_is_proved_when_cheap_designs_hold_and_refused_when_not():
    junctions = [jaxpipe.Junction(f"J{n}", 0, 0.001) for n in range(30)]
    pipes = [jaxpipe.Pipe(f"P{n}", "R", f"J{n}", 100 + n, 0.1, 120) for n in range(30)]
    junctions[7] = replace(junctions[7], demand=0.03)
    network = jaxpipe.Network(junctions, [jaxpipe.Reservoir("R", 30)], pipes)
    problem = Problem(
        network, [Decision("all", ["size"], sizes(80, 100, 150, 200, 300))], Limits(min_pressure=25)
    )
    result = jaxpipe.enumerate(problem, top=3)
    assert result.space == 5**30 and result.proved
    raised = [
        {at: number for at, number in enumerate(design.options) if number}
        for design in result.designs
    ]
    assert raised == [{7: 2}, {7: 2, 0: 1}, {7: 2, 1: 1}]
    with pytest.raises(InputError, match=r"9\.3e20 designs.* years\. Use design"):
        jaxpipe.enumerate(problem, prune=False)


@given(st.floats(0, 1), st.floats(0, 1), st.sampled_from([1, 4, 20, 10**4]))
def test_a_band_holds_each_design_of_its_costs_once(write, low, high, most_rows):
    problem = Problem(
        jaxpipe.read_network(write("n.inp", SMALL)),
        [Decision("all", ["size", "omit"], sizes(100, 150, 200))],
    )
    space = Space(problem, np.int8, most_rows)
    low, high = sorted(share * space.dearest + 0.123 for share in (low, high))
    found, cursor = [], Cursor(space, [low, high], 7)
    cursor.top = low
    while not cursor.ended:
        # Each step is taken by a new walk, from what the last one saved.
        saved, cursor = cursor.save(), Cursor(space, [low, high], 7)
        cursor.restore(saved)
        for prefix, start, count in zip(*cursor.step(high) or (), strict=True):
            found += map(tuple, (prefix + space.last.options[start : start + count]).tolist())
    costs = {
        design: sum(
            variable.options[number].cost
            for variable, number in zip(problem.variables, design, strict=True)
        )
        for design in product(range(4), repeat=4)
    }
    assert sorted(found) == [design for design, cost in costs.items() if low < cost <= high]
    assert space.log_counts(space.dearest * 1.01)[1][-1] == pytest.approx(math.log(4**4))
