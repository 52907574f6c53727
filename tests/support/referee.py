"""EPANET as the referee. It shares no code with jaxpipe, and works in the file's own units."""

import os
import warnings
from contextlib import contextmanager
from dataclasses import dataclass

from epanet import toolkit as en

TRIALS = 500
KW_PER_HP = 0.7457


@dataclass
class Answer:
    accuracy: float
    head: dict  # of the junctions that open links join to a source
    pressure: dict
    flow: dict
    velocity: dict
    closed: set
    cut_off: set  # junctions with a demand and no source


class Epanet:
    def __init__(self, project):
        self.project = project
        if en.getflowunits(project) >= en.LPS:
            # EPANET 2.3.5 converts kilowatts twice.
            for link in self.links().values():
                if en.getlinktype(project, link) == en.PUMP and (
                    power := self.link(link, en.PUMP_POWER)
                ):
                    en.setlinkvalue(project, link, en.PUMP_POWER, power * KW_PER_HP)

    def links(self):
        return {
            en.getlinkid(self.project, i): i
            for i in range(1, en.getcount(self.project, en.LINKCOUNT) + 1)
        }

    def junctions(self):
        count = en.getcount(self.project, en.NODECOUNT) - en.getcount(self.project, en.TANKCOUNT)
        return {en.getnodeid(self.project, i): i for i in range(1, count + 1)}

    def link(self, index, what):
        return en.getlinkvalue(self.project, index, what)

    def set_pipe(self, name, diameter=None, roughness=None):
        index = en.getlinkindex(self.project, name)
        length, old_diameter, old_roughness, minor = (
            self.link(index, what) for what in (en.LENGTH, en.DIAMETER, en.ROUGHNESS, en.MINORLOSS)
        )
        en.setpipedata(
            self.project, index, length, diameter or old_diameter, roughness or old_roughness, minor
        )

    def close(self, name):
        index = en.getlinkindex(self.project, name)
        if en.getlinktype(self.project, index) == en.CVPIPE:
            index = en.setlinktype(self.project, index, en.PIPE, en.UNCONDITIONAL)
        en.setlinkvalue(self.project, index, en.INITSTATUS, en.CLOSED)

    def duplicate(self, name, diameter, roughness):
        index = en.getlinkindex(self.project, name)
        ends = [en.getnodeid(self.project, node) for node in en.getlinknodes(self.project, index)]
        length = self.link(index, en.LENGTH)
        twin = en.addlink(self.project, f"{name}_dup", en.getlinktype(self.project, index), *ends)
        en.setpipedata(self.project, twin, length, diameter, roughness, 0)

    def apply(self, choices, roughness, diameter_unit=0.001):
        """`choices` maps a pipe to its action and its diameter in metres."""
        for name, (action, diameter) in choices.items():
            if action == "omit":
                self.close(name)
            elif action == "duplicate":
                self.duplicate(name, diameter / diameter_unit, roughness)
            elif action != "leave":
                self.set_pipe(name, diameter and diameter / diameter_unit, roughness)

    def load(self, multiplier=1.0, demands=None, extra_demands=None, closed=(), time=0):
        multiplier *= en.getoption(self.project, en.DEMANDMULT)
        en.setoption(self.project, en.DEMANDMULT, multiplier)
        en.addpattern(self.project, "flat")
        for name in demands or {}:
            node = en.getnodeindex(self.project, name)
            for category in range(1, en.getnumdemands(self.project, node) + 1):
                en.setbasedemand(self.project, node, category, 0)
        for name, demand in [*(demands or {}).items(), *(extra_demands or {}).items()]:
            en.adddemand(
                self.project, en.getnodeindex(self.project, name), demand / multiplier, "flat", ""
            )
        for name in closed:
            self.close(name)
        en.settimeparam(
            self.project, en.PATTERNSTART, en.gettimeparam(self.project, en.PATTERNSTART) + time
        )

    def solve(self):
        """Time 0 at the tightest accuracy that converges, or None if none does."""
        en.setoption(self.project, en.TRIALS, TRIALS)
        en.setoption(self.project, en.UNBALANCED, -1)
        en.openH(self.project)
        try:
            for accuracy in (1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3):
                en.setoption(self.project, en.ACCURACY, accuracy)
                if self._converges():
                    return self._answer(accuracy)
            return None
        finally:
            en.closeH(self.project)

    def _converges(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            en.initH(self.project, en.INITFLOW)
            try:
                en.runH(self.project)
            except Exception:  # the toolkit has no class of its own
                return False
        return en.getstatistic(self.project, en.ITERATIONS) < TRIALS

    def _answer(self, accuracy):
        links, junctions = self.links(), self.junctions()
        closed = {name for name, index in links.items() if not self.link(index, en.STATUS)}
        neighbours = {}
        for name in links.keys() - closed:
            a, b = en.getlinknodes(self.project, links[name])
            neighbours.setdefault(a, []).append(b)
            neighbours.setdefault(b, []).append(a)
        stack = list(range(len(junctions) + 1, en.getcount(self.project, en.NODECOUNT) + 1))
        reached = set(stack)
        while stack:
            fresh = set(neighbours.get(stack.pop(), [])) - reached
            reached |= fresh
            stack += fresh

        def at_nodes(what):
            return {
                name: en.getnodevalue(self.project, i, what)
                for name, i in junctions.items()
                if i in reached
            }

        def in_links(what):
            return {name: self.link(index, what) for name, index in links.items()}

        dry = {
            n
            for n, i in junctions.items()
            if i not in reached and en.getnodevalue(self.project, i, en.FULLDEMAND)
        }
        return Answer(
            accuracy,
            at_nodes(en.HEAD),
            at_nodes(en.PRESSURE),
            in_links(en.FLOW),
            in_links(en.VELOCITY),
            closed,
            dry,
        )


@contextmanager
def opened(path):
    project = en.createproject()
    try:
        en.open(project, str(path), os.devnull, "")
        yield Epanet(project)
    finally:
        en.deleteproject(project)


def answer(path, choices=None, roughness=None, diameter_unit=0.001, **case):
    with opened(path) as epanet:
        epanet.apply(choices or {}, roughness, diameter_unit)
        epanet.load(**case)
        return epanet.solve()
