"""Under a fire at every node and each pipe closed, every method's design holds in EPANET."""

from functools import partial

import jaxpipe
from jaxpipe import Case, Decision, FireFlow, Limits, Problem
from tests.support import networks, referee
from tests.support.cases import sizes

MILLIMETRES = [60, 80, 100, 125, 150, 200, 250]


def make_problem(folder, features=()):
    path = folder / "n.inp"
    path.write_text(networks.grid(2, 3, 3, features=features, keep=1))
    cases = [Case(fire_flow=FireFlow("all", 0.015)), Case(each_closed="all")]
    limits = Limits(min_pressure=25, max_velocity=2.5)
    return Problem(
        jaxpipe.read_network(path), [Decision("all", ["size"], sizes(*MILLIMETRES))], limits, cases
    )


def holds(problem, choices):
    loads = [{"extra_demands": {node.id: 15}} for node in problem.network.junctions]
    loads += [{"closed": [pipe.id]} for pipe in problem.network.pipes]
    answers = (referee.answer(problem.network.file.path, choices, **load) for load in loads)
    return all(
        min(one.pressure.values()) >= 25 and max(one.velocity.values()) <= 2.5 for one in answers
    )


def test_with_a_pump_no_pipe_of_designs_answer_can_go_down_a_size(tmp_path):
    problem = make_problem(tmp_path, ["LAW"])
    best = jaxpipe.design(problem, evaluations=8_000).best
    assert best.feasible and holds(problem, best.choices)
    for pipe, option in zip(best.choices, best.options, strict=True):
        if option:
            smaller = ("size", MILLIMETRES[option - 1] / 1000)
            assert not holds(problem, best.choices | {pipe: smaller}), pipe


def test_the_ga_learns_the_cases_that_bind_and_resumes_exactly(tmp_path):
    problem = make_problem(tmp_path)
    run = partial(jaxpipe.ga, problem, population=32, runs=2, generations=20)
    whole = run()
    assert whole.feasible
    assert all(holds(problem, design.choices) for design in whole.designs[:3])

    while (part := run(time_limit=0, checkpoint=tmp_path / "state")).stopped != "finished":
        assert part.evaluations < whole.evaluations
    assert part.designs == whole.designs
    assert part.runs == whole.runs
    assert part.evaluations == whole.evaluations


def test_continuous_learns_them_too(tmp_path):
    problem = make_problem(tmp_path)
    result = jaxpipe.continuous(problem, starts=8)
    assert result.relaxed.violation < 0.1
    assert holds(problem, result.best.choices)
