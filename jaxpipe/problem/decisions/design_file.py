"""design.inp: the network's own file, with a whole design carried out in it."""

from collections.abc import Sequence

from jaxpipe.network.inp_equipment_writer import rewrite_equipment
from jaxpipe.network.inp_writer import read_back, rewrite_pipes
from jaxpipe.problem.decisions.equipment_designs import build_equipment
from jaxpipe.problem.decisions.pipe_designs import build_pipes, stranded_wells
from jaxpipe.problem.problem import Problem


def design_inp(problem: Problem, design: Sequence[int]) -> bytes:
    """The file's bytes, for a design given as option numbers. The network must have a file."""
    network = problem.network
    built, operated_anew, copies = build_equipment(problem, design)
    if built is not network:
        written = rewrite_equipment(network, built, operated_anew=operated_anew, copies=copies)
        network = read_back(written)
    elif network.file and network.joints:
        network = read_back(network.file)  # for the lines that its pipes now have
    changed, duplicates = build_pipes(problem, design)
    return rewrite_pipes(network, changed, duplicates, stranded_wells(problem, design))
