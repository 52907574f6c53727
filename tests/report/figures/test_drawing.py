"""Where nodes and links are drawn, with and without coordinates in the file."""

import numpy as np
import pytest

import jaxpipe
from jaxpipe.report.figures.drawing import draw
from tests.support import networks
from tests.support.cases import SMALL

PLACES = "J1 0 0\nJ2 100 0\nJ3 100 50\nR1 -80 0\n"


def read(write, sections, text=SMALL):
    """The network of `text`, with more sections before its end."""
    return jaxpipe.read_network(write("net.inp", text.replace("[END]", f"{sections}\n[END]")))


def closest_pair(nodes):
    """The least distance between any two of these points."""
    distances = abs(nodes[:, None] - nodes)
    to_others = distances[~np.eye(len(nodes), dtype=bool)]
    return to_others.min()


def test_nodes_and_bends_are_where_the_file_puts_them(write):
    drawing = draw(read(write, f"[COORDINATES]\n{PLACES}[Vertex]\nP4 0 20,5 ;a bend\nP4 30 50"))
    assert drawing.nodes.tolist() == [0, 100, 100 + 50j, -80]
    assert drawing.paths[3].tolist() == [0, 20.5j, 30 + 50j, 100 + 50j]
    assert drawing.guessed == 0


@pytest.mark.parametrize(
    ("rows", "guessed"),
    [
        (PLACES.replace("100 50", "nan 50"), 1),
        (PLACES.replace("100 50", "1e999 -3.4e38"), 1),
        (PLACES.replace("-80 0", "-80") + 'nobody 1 2\n""', 1),
        ("J1 0 0\nJ2 0 0\nJ3 0 0\nR1 0 0", 4),
        ("J1 5 5", 4),
        ("x y z", 4),
    ],
)
def test_bad_coordinates_change_no_problem_and_every_node_still_has_its_own_place(
    write, rows, guessed
):
    network = read(write, f"[COORDINATES]\n{rows}\n[VERTICES]\nP1 east 4\nP9 1 1\nP2")
    assert jaxpipe.Problem(network).digest == jaxpipe.Problem(read(write, "")).digest
    drawing = draw(network)
    assert drawing.guessed == guessed
    assert closest_pair(drawing.nodes) > 0.05 * np.ptp(drawing.nodes.real)
    assert [len(path) for path in drawing.paths] == [2] * 4


@pytest.mark.parametrize("side", [5, 25])
def test_a_grid_without_coordinates_is_laid_out_with_no_pipes_crossing(write, side):
    drawing = draw(read(write, "", networks.grid(0, side, side, keep=1)))
    start, end = np.array(drawing.paths).T

    def side_of(points):
        """(pipes, points): positive where a point is to the left of a pipe."""
        return ((points - start[:, None]) * (end - start).conj()[:, None]).imag

    # Two pipes cross if each has the other's ends on opposite sides.
    straddles = side_of(start) * side_of(end) < -1e-9
    assert not (straddles & straddles.T).any()
    assert closest_pair(drawing.nodes) > 0.1 * np.median(abs(end - start))


def test_parallel_pipes_and_separate_systems_are_drawn_apart(write):
    separate_system = "[JUNCTIONS]\nK 0 1\n[RESERVOIRS]\nS 9\n[PIPES]\nQ S K 9 99 99\n"
    beside_p2 = "A J2 J1 9 99 99\nB J1 J2 9 99 99"
    network = read(write, separate_system + beside_p2)
    drawing = draw(network)
    assert closest_pair(drawing.nodes) > 0.05 * np.ptp(drawing.nodes.real)

    paths = {link.id: path for link, path in zip(network.links, drawing.paths, strict=True)}
    middles = np.array([paths["P2"].mean(), paths["A"][1], paths["B"][1]])
    assert closest_pair(middles) > 0.01
