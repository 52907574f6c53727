"""EPANET as the referee. It shares no code with jaxpipe, and works in the file's own units."""

import os
import warnings
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass

from epanet import toolkit as en

TRIALS = 500
ACCURACIES = (1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3)  # tried in turn
KW_PER_HP = 0.7457

_STOP_IF_UNBALANCED = -1
_FLAT_PATTERN = "flat"


@dataclass
class Answer:
    """EPANET's solution of one instant. Each dict is keyed by ID."""

    accuracy: float  # the tightest of ACCURACIES at which it converged
    head: dict  # of the junctions that open links join to a source
    pressure: dict  # of the same junctions
    flow: dict
    velocity: dict
    closed: set  # links
    cut_off: set  # junctions with a demand and no source
    every_head: dict  # of all the junctions
    delivered: dict  # their demands, without emitters and leaks


class Epanet:
    """An open EPANET project, which can be given a design and a load case and then be solved."""

    def __init__(self, project):
        self.project = project
        is_metric = en.getflowunits(project) >= en.LPS
        if is_metric:
            self._correct_pump_powers()

    def _correct_pump_powers(self):
        """Undo one conversion of each pump's kilowatts, since EPANET 2.3.5 makes two."""
        for index in self.links().values():
            if en.getlinktype(self.project, index) != en.PUMP:
                continue
            if power := self.link(index, en.PUMP_POWER):
                en.setlinkvalue(self.project, index, en.PUMP_POWER, power * KW_PER_HP)

    def links(self):
        """Map each link's ID to EPANET's index, which counts from 1."""
        count = en.getcount(self.project, en.LINKCOUNT)
        return {en.getlinkid(self.project, index): index for index in range(1, count + 1)}

    def junctions(self):
        """Map each junction's ID to EPANET's index."""
        indices = range(1, self._sources().start)
        return {en.getnodeid(self.project, index): index for index in indices}

    def _sources(self):
        """Return the indices of the reservoirs and tanks, which follow those of the junctions."""
        nodes = en.getcount(self.project, en.NODECOUNT)
        sources = en.getcount(self.project, en.TANKCOUNT)
        return range(nodes - sources + 1, nodes + 1)

    def link(self, index, what):
        return en.getlinkvalue(self.project, index, what)

    def node(self, index, what):
        return en.getnodevalue(self.project, index, what)

    def set_pipe(self, name, diameter=None, roughness=None):
        """Change a pipe's diameter, its roughness, or both."""
        index = en.getlinkindex(self.project, name)
        length = self.link(index, en.LENGTH)
        diameter = diameter or self.link(index, en.DIAMETER)
        roughness = roughness or self.link(index, en.ROUGHNESS)
        minor_loss = self.link(index, en.MINORLOSS)
        en.setpipedata(self.project, index, length, diameter, roughness, minor_loss)

    def close(self, name):
        """Close a link. EPANET cannot close a check valve, so that is first made a plain pipe."""
        index = en.getlinkindex(self.project, name)
        if en.getlinktype(self.project, index) == en.CVPIPE:
            index = en.setlinktype(self.project, index, en.PIPE, en.UNCONDITIONAL)
        en.setlinkvalue(self.project, index, en.INITSTATUS, en.CLOSED)

    def duplicate(self, name, diameter, roughness):
        """Lay a pipe `<name>_dup` beside a pipe, with a check valve if that has one."""
        index = en.getlinkindex(self.project, name)
        ends = [en.getnodeid(self.project, node) for node in en.getlinknodes(self.project, index)]
        length = self.link(index, en.LENGTH)
        twin = en.addlink(self.project, f"{name}_dup", en.getlinktype(self.project, index), *ends)
        minor_loss = 0
        en.setpipedata(self.project, twin, length, diameter, roughness, minor_loss)

    def apply(self, choices, roughness, diameter_unit=0.001):
        """Build a design, in which new and cleaned pipes get this roughness.

        `choices` maps a pipe to its action and its diameter in metres. `diameter_unit` is the
        file's unit of diameter, in metres.
        """
        for name, (action, metres) in choices.items():
            diameter = metres / diameter_unit if metres else None
            if action == "omit":
                self.close(name)
            elif action == "duplicate":
                self.duplicate(name, diameter, roughness)
            elif action != "leave":
                self.set_pipe(name, diameter, roughness)

    def load(self, multiplier=1.0, demands=None, extra_demands=None, closed=(), time=0):
        """Set a load case, `time` seconds into the patterns.

        `demands` replace a junction's own, and `extra_demands` add to them. Neither follows a
        pattern or the multiplier.
        """
        demands = demands or {}
        extra_demands = extra_demands or {}
        multiplier *= en.getoption(self.project, en.DEMANDMULT)
        en.setoption(self.project, en.DEMANDMULT, multiplier)

        for name in demands:
            self._remove_demands(name)
        en.addpattern(self.project, _FLAT_PATTERN)
        for name, demand in [*demands.items(), *extra_demands.items()]:
            node = en.getnodeindex(self.project, name)
            en.adddemand(self.project, node, demand / multiplier, _FLAT_PATTERN, "")

        for name in closed:
            self.close(name)
        pattern_start = en.gettimeparam(self.project, en.PATTERNSTART)
        en.settimeparam(self.project, en.PATTERNSTART, pattern_start + time)

    def _remove_demands(self, name):
        node = en.getnodeindex(self.project, name)
        for category in range(1, en.getnumdemands(self.project, node) + 1):
            en.setbasedemand(self.project, node, category, 0)

    def solve(self):
        """Solve time 0 at the tightest accuracy that converges. Return None if none does."""
        en.setoption(self.project, en.TRIALS, TRIALS)
        en.setoption(self.project, en.UNBALANCED, _STOP_IF_UNBALANCED)
        en.openH(self.project)
        try:
            for accuracy in ACCURACIES:
                en.setoption(self.project, en.ACCURACY, accuracy)
                if self._converges():
                    return self._answer(accuracy)
            return None
        finally:
            en.closeH(self.project)

    def _converges(self):
        """Solve from fresh flows, and tell whether that ended within the trials."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            en.initH(self.project, en.INITFLOW)
            try:
                en.runH(self.project)
            except Exception:  # the toolkit has no class of its own
                return False
        return en.getstatistic(self.project, en.ITERATIONS) < TRIALS

    def _answer(self, accuracy):
        """Read the solution out of the project."""
        links = self.links()
        junctions = self.junctions()
        closed = {name for name, index in links.items() if not self.link(index, en.STATUS)}
        reached = self._reached_from_sources([links[name] for name in links.keys() - closed])
        supplied = {name: index for name, index in junctions.items() if index in reached}
        unsupplied = junctions.keys() - supplied.keys()
        return Answer(
            accuracy=accuracy,
            head={name: self.node(index, en.HEAD) for name, index in supplied.items()},
            pressure={name: self.node(index, en.PRESSURE) for name, index in supplied.items()},
            flow={name: self.link(index, en.FLOW) for name, index in links.items()},
            velocity={name: self.link(index, en.VELOCITY) for name, index in links.items()},
            closed=closed,
            cut_off={name for name in unsupplied if self.node(junctions[name], en.FULLDEMAND)},
            every_head={name: self.node(index, en.HEAD) for name, index in junctions.items()},
            delivered={name: self.node(index, en.DEMANDFLOW) for name, index in junctions.items()},
        )

    def _reached_from_sources(self, open_links):
        """Return the indices of the nodes that these links join to a source."""
        neighbours = defaultdict(set)
        for index in open_links:
            start, end = en.getlinknodes(self.project, index)
            neighbours[start].add(end)
            neighbours[end].add(start)
        pending = list(self._sources())
        reached = set(pending)
        while pending:
            fresh = neighbours[pending.pop()] - reached
            reached |= fresh
            pending += fresh
        return reached


@contextmanager
def opened(path):
    """Open an .inp file in EPANET, for as long as the block lasts."""
    project = en.createproject()
    try:
        en.open(project, str(path), os.devnull, "")
        yield Epanet(project)
    finally:
        en.deleteproject(project)


def answer(path, choices=None, roughness=None, diameter_unit=0.001, **case):
    """Solve a file, with a design as for `Epanet.apply` and a load case as for `Epanet.load`."""
    with opened(path) as epanet:
        epanet.apply(choices or {}, roughness, diameter_unit)
        epanet.load(**case)
        return epanet.solve()
