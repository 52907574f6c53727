"""EPANET as the referee of a run over time, in the file's own units."""

import math
import warnings
from collections import defaultdict

from epanet import toolkit as en

from tests.support import referee

HOUR = 3600
DAY = 24 * HOUR

_TRIALS = 300
_ACCURACIES = (1e-6, 1e-5, 1e-4, 1e-3)  # tried in turn, at each solve


class Run:
    """Every solve of a run. Each dict is keyed by ID, and each list goes with `times`."""

    def __init__(self, report_step):
        self.report_step = report_step
        self.times = []
        self.pressure = defaultdict(list)  # of the junctions
        self.demand = defaultdict(list)
        self.velocity = defaultdict(list)  # of the pipes
        self.level = defaultdict(list)  # of the tanks
        self.power = defaultdict(list)  # of the pumps, in kW
        self.is_running = defaultdict(list)
        self.price = defaultdict(list)  # of a kWh, for each pump

    @property
    def report_times(self):
        return [time for time in self.times if time % self.report_step == 0]

    def reported_levels(self, tank):
        levels = zip(self.times, self.level[tank], strict=True)
        return [level for time, level in levels if time % self.report_step == 0]

    @property
    def lowest_pressure(self):
        """By junction, for those that ever have a demand."""
        return {name: min(seen) for name, seen in self.pressure.items() if any(self.demand[name])}

    @property
    def starts(self):
        """By pump, with the run taken as a cycle. The last solve begins no step."""
        starts = {}
        for pump, states in self.is_running.items():
            steps = states[:-1]
            starts[pump] = sum(now and not steps[step - 1] for step, now in enumerate(steps))
        return starts

    @property
    def energy(self):
        return sum(kilowatt_hours for kilowatt_hours, _ in self._charges())

    @property
    def energy_cost(self):
        return sum(kilowatt_hours * price for kilowatt_hours, price in self._charges())

    def _charges(self):
        for pump, power in self.power.items():
            for step, end in enumerate(self.times[1:]):
                yield power[step] * (end - self.times[step]) / HOUR, self.price[pump][step]

    def least_margin(self, min_pressure, max_velocity=math.inf, min_level=-math.inf, refill=False):
        """The smallest margin of these limits. A velocity 10% over its limit counts as -1."""
        margins = [min(seen) - min_pressure for seen in self.pressure.values()]
        margins += [10 * (1 - max(seen) / max_velocity) for seen in self.velocity.values()]
        margins += [min(seen[1:]) - min_level for seen in self.level.values()]
        if refill:
            margins += [seen[-1] - seen[0] for seen in self.level.values()]
        return min(margins)


def run(path, duration=None, choices=None, roughness=None, diameter_unit=0.001, **case):
    """Run a file, by default for its own duration. The rest is as for `referee.answer`."""
    with referee.opened(path) as epanet, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        epanet.apply(choices or {}, roughness, diameter_unit)
        epanet.load(**case)
        project = epanet.project
        if duration is not None:
            en.settimeparam(project, en.DURATION, duration)
        en.setoption(project, en.TRIALS, _TRIALS)
        en.setoption(project, en.UNBALANCED, 0)
        en.setoption(project, en.DAMPLIMIT, 0)

        seen = Run(report_step=en.gettimeparam(project, en.REPORTSTEP))
        en.openH(project)
        en.initH(project, en.INITFLOW)
        while not seen.times or en.nextH(project):
            seen.times.append(_solve(project))
            _read_nodes(epanet, seen)
            _read_links(epanet, seen)
        return seen


def _solve(project):
    """Solve the present moment as tightly as it converges, and return its time."""
    for accuracy in _ACCURACIES:
        en.setoption(project, en.ACCURACY, accuracy)
        time = en.runH(project)
        if en.getstatistic(project, en.ITERATIONS) <= _TRIALS:
            return time
    raise AssertionError(f"EPANET does not converge at {time} s")


def _read_nodes(epanet, seen):
    project = epanet.project
    for index in range(1, en.getcount(project, en.NODECOUNT) + 1):
        name = en.getnodeid(project, index)
        kind = en.getnodetype(project, index)
        if kind == en.JUNCTION:
            seen.pressure[name].append(epanet.node(index, en.PRESSURE))
            seen.demand[name].append(epanet.node(index, en.FULLDEMAND))
        elif kind == en.TANK:
            seen.level[name].append(epanet.node(index, en.HEAD) - epanet.node(index, en.ELEVATION))


def _read_links(epanet, seen):
    for name, index in epanet.links().items():
        kind = en.getlinktype(epanet.project, index)
        if kind in (en.PIPE, en.CVPIPE):
            seen.velocity[name].append(epanet.link(index, en.VELOCITY))
        elif kind == en.PUMP:
            seen.power[name].append(epanet.link(index, en.ENERGY))
            seen.is_running[name].append(bool(epanet.link(index, en.STATUS)))
            seen.price[name].append(_price(epanet, index, seen.times[-1]))


def _price(epanet, pump, time):
    """A pump's own price and pattern, or else the file's."""
    project = epanet.project
    price = epanet.link(pump, en.PUMP_ECOST) or en.getoption(project, en.GLOBALPRICE)
    pattern = int(epanet.link(pump, en.PUMP_EPAT) or en.getoption(project, en.GLOBALPATTERN))
    if not pattern:
        return price
    since_start = time + en.gettimeparam(project, en.PATTERNSTART)
    period = since_start // en.gettimeparam(project, en.PATTERNSTEP)
    place = period % en.getpatternlen(project, pattern) + 1
    return price * en.getpatternvalue(project, pattern, place)
