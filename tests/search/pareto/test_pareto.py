import csv
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpipe
from jaxpipe.search.pareto.front import Front, undominated
from tests.support import referee
from tests.support.cases import SMALL, sizes

MILLIMETRES = (80, 100, 150, 200, 250)
POINTS = st.lists(st.tuples(st.integers(0, 12), st.integers(0, 12)), min_size=1, max_size=40)


def by_brute_force(points):
    return sorted(
        {a for a in points if not any(b != a and b[0] <= a[0] and b[1] >= a[1] for b in points)}
    )


def front_of(points):
    array = np.array(points, float)
    return Front(array, *array.T).pick(undominated(*array.T))


@given(POINTS)
def test_the_front_and_its_hypervolume_are_brute_forces(points):
    front = front_of(points)
    assert list(zip(front.cost, front.resilience, strict=True)) == by_brute_force(points)
    cells = sum(
        any(x >= cost and y < high for cost, high in points)
        for x, y in product(range(10), range(2, 13))
    )
    assert front.hypervolume(10, 2) == cells


@given(POINTS, st.integers(2, 6))
def test_thinning_keeps_both_ends(points, count):
    front = front_of(points)
    thin = front.thinned(count)
    assert thin.size == min(count, front.size) and (thin.cost[[0, -1]] == front.cost[[0, -1]]).all()


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    (path := tmp_path_factory.mktemp("net") / "n.inp").write_text(SMALL)
    decisions = [jaxpipe.Decision("all", ["size"], sizes(*MILLIMETRES))]
    return jaxpipe.Problem(jaxpipe.read_network(path), decisions, jaxpipe.Limits(min_pressure=30))


def test_it_finds_the_front_that_epanet_gives_by_trying_every_design(small, tmp_path):
    pipes, points = small.network.pipes, []
    for diameters in product(MILLIMETRES, repeat=4):
        choices = {
            pipe.id: ("size", size / 1000) for pipe, size in zip(pipes, diameters, strict=True)
        }
        pressure = np.array(
            list(referee.answer(small.network.file.path, choices).pressure.values())
        )
        at_nodes = [np.take(diameters, places) for places in ([0, 1, 3], [1, 2], [2, 3])]
        demand, uniformities = (
            np.array([5, 8.5, 6]),
            np.array([at.mean() / at.max() for at in at_nodes]),
        )
        resilience = (
            (uniformities * demand) @ (pressure - 30) / (demand @ (60 - np.array([40, 42, 41])))
        )
        cost = sum(
            pipe.length * size**1.5 / 50 for pipe, size in zip(pipes, diameters, strict=True)
        )
        points += [(cost, resilience)] if pressure.min() >= 30 else []
    result = jaxpipe.pareto(small)
    found = [(design.cost, design.resilience) for design in result.designs]
    assert np.array(found) == pytest.approx(np.array(by_brute_force(points)), abs=1e-5)

    jaxpipe.save(result, tmp_path)
    rows = list(csv.DictReader((tmp_path / "front.csv").read_text().splitlines()))
    assert [float(row["resilience"]) for row in rows] == [resilience for _, resilience in found]
    assert (
        tuple(jaxpipe.read_design(small, tmp_path / "result.json", rank=3))
        == result.designs[2].options
    )
    with pytest.raises(jaxpipe.InputError, match=f"Use 1 to {len(found)}"):
        jaxpipe.read_design(small, tmp_path / "result.json", rank=len(found) + 1)
    assert "The price of resilience" in (tmp_path / "report.html").read_text()


def test_a_budget_is_kept_and_a_checkpoint_resumes_with_nothing_worse(small, tmp_path):
    saved = jaxpipe.pareto(small, evaluations=30_000, checkpoint=tmp_path / "state")
    assert (
        saved.evaluations <= 30_000
        and saved.designs == jaxpipe.pareto(small, evaluations=30_000).designs
    )
    resumed = jaxpipe.pareto(small, time_limit=0, checkpoint=tmp_path / "state")
    assert resumed.resumed and resumed.designs == saved.designs
