import numpy as np

import jaxpipe
from jaxpipe.search.greedy import greedy_steps
from tests.support import referee
from tests.support.cases import SMALL, sizes

LEAST_PRESSURE = 44


def steps_by_epanet(path, network, catalog):
    """Monbaliu's method, with EPANET as its solver."""
    design = [0] * len(network.pipes)
    while True:
        yield list(design)
        chosen = dict(zip(network.pipes, design, strict=True))
        choices = {pipe.id: ("size", catalog[size].diameter) for pipe, size in chosen.items()}
        answer = referee.answer(path, choices)
        if min(answer.pressure.values()) >= LEAST_PRESSURE:
            return
        head = answer.head | {"R1": 60}
        gradients = [
            abs(head[pipe.start] - head[pipe.end]) / pipe.length if size < len(catalog) - 1 else 0
            for pipe, size in chosen.items()
        ]
        design[np.argmax(gradients)] += 1


def test_greedy_enlarges_the_pipe_with_the_steepest_loss_until_the_limits_hold(write):
    path = write("n.inp", SMALL)
    network = jaxpipe.read_network(path)
    catalog = sizes(80, 100, 150, 200)
    decisions = [jaxpipe.Decision("all", ["size"], catalog)]
    problem = jaxpipe.Problem(network, decisions, jaxpipe.Limits(min_pressure=LEAST_PRESSURE))
    expected = list(steps_by_epanet(path, network, catalog))
    assert len(expected) > 4
    assert [step.tolist() for step, _ in greedy_steps(problem)] == expected
