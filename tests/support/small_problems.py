"""Small random problems with every feature, and EPANET's verdict on a design.inp of one.

The verdict follows the manual's words, and shares no code with jaxpipe.
"""

import random
from dataclasses import dataclass
from typing import NamedTuple

from epanet import toolkit as en

from tests.support import referee

FEATURES = (
    *("well", "emitter", "check valve", "PRV", "PSV", "FCV", "pump", "pressure-driven", "leak"),
    *("own limit", "burst", "duplicate", "ratings", "telescoping", "max_sizes", "min_velocity"),
)
MIN_PRESSURE = 15
OWN_LIMIT = 18
FULL_DELIVERY = 22  # m
MIN_VELOCITY = 0.15
TOO_NEAR = 0.005  # m or m/s; EPANET's own tolerances may decide such a design
STILL = 1e-3  # L/s


class Product(NamedTuple):
    name: str
    diameter: int
    bore: int
    cost: int
    rating: float


@dataclass
class SmallProblem:
    """A ring of A, B and C with a spur to D and, on two pipes, the junction E."""

    seed: int
    features: frozenset

    def __post_init__(self):
        draw = random.Random(self.seed)
        has = self.features.__contains__
        self.elevations = {name: draw.randint(0, 18) for name in "ABCDEV"}
        self.demands = {name: draw.randint(2, 6) for name in "ABC"}
        self.demands["D"] = 0 if has("emitter") or has("own limit") else 2
        self.demands["E"] = -draw.randint(3, 9) if has("well") else draw.choice([0, 3])
        self.demands["V"] = 0
        ends = ["RA", "AB", "BC", "VC", "CD", "EB", "RE"]
        self.pipes = {str(n): (*pair, draw.randint(200, 900)) for n, pair in enumerate(ends, 1)}
        if has("well"):
            del self.pipes["7"]
        self.check_valve = draw.choice("23") if has("check valve") else None
        kinds = [kind for kind in ("PRV", "PSV", "FCV", "pump") if has(kind)]
        self.equipment = draw.choice(kinds or ["TCV"])
        self.setting = {"PRV": 30, "PSV": draw.randint(30, 50), "FCV": 6, "TCV": 5, "pump": 0}[
            self.equipment
        ]
        self.decided = sorted({"5", "6", *draw.sample("1234", 2)})
        self.duplicated = draw.choice([name for name in "1234" if name not in self.decided])
        self.bursts = draw.sample("12346", 3) if has("burst") else []
        rating = draw.randint(38, 52) if has("ratings") else 1000
        self.products = [
            Product("light", 63, 57, 10, rating),
            Product("light", 110, 99, 23, rating),
            *[Product("heavy", 110, 90, 29, 1000)] * has("ratings"),
        ]

    def network(self):
        has = self.features.__contains__
        lines = ["[RESERVOIRS]", "R 60", "[JUNCTIONS]"]
        lines += [f"{name} {self.elevations[name]} {self.demands[name]}" for name in self.demands]
        lines.append("[PIPES]")
        for name, (start, end, length) in self.pipes.items():
            status = "CV" if name == self.check_valve else "Open"
            lines.append(
                f"{name} {start} {end} {length} {130 if name == '1' else 99} 130 0 {status}"
            )
        if self.equipment == "pump":
            lines += ["[PUMPS]", "X A V HEAD 1", "[CURVES]", "1 8 6"]
        else:
            lines += ["[VALVES]", f"X A V 100 {self.equipment} {self.setting}"]
        if has("emitter"):
            lines += ["[EMITTERS]", "D 0.4"]
        if has("leak"):
            lines += ["[LEAKAGE]", *(f"{name} 6 0.05" for name in self.decided)]
        lines += ["[OPTIONS]", "Units LPS"]
        if has("pressure-driven"):
            lines += [
                "Demand Model PDA",
                "Minimum Pressure 0",
                f"Required Pressure {FULL_DELIVERY}",
            ]
        return "\n".join([*lines, "[END]", ""])

    def prices(self):
        rows = [",".join(map(str, product)) for product in self.products]
        return "\n".join(["Material,DN,Bore,Price,Pressure rating (m)", *rows])

    def problem(self):
        has = self.features.__contains__
        lines = ['network = "net.inp"', 'catalogs.main.file = "prices.csv"']
        lines += ["[[decisions]]", f"pipes = {self.decided}", 'actions = ["size", "omit"]']
        if has("duplicate"):
            lines += ["[[decisions]]", f"pipes = [{self.duplicated}]", "diameters = [63]"]
            lines.append('actions = ["leave", "duplicate"]')
        lines += ["[limits]", f"min_pressure = {MIN_PRESSURE}"]
        lines += [f"min_pressure_at.D = {OWN_LIMIT}"] * has("own limit")
        lines += ["telescoping = true"] * has("telescoping")
        lines += ["max_sizes = 1"] * has("max_sizes")
        lines += [f"min_velocity_at = {{ 2 = {MIN_VELOCITY}, 3 = {MIN_VELOCITY} }}"] * has(
            "min_velocity"
        )
        lines += ["[[cases]]"]
        if self.bursts:
            lines += ["[[cases]]", f"each_closed = {self.bursts}"]
        return "\n".join(lines)

    @property
    def customers(self):
        drawing = {name for name, demand in self.demands.items() if demand > 0}
        return drawing | {"D"} if {"emitter", "own limit"} & self.features else drawing

    def solve(self, path, closed=()):
        """EPANET's answer and the links' ends and bores. A well that is cut off stops."""
        with referee.opened(path) as epanet:
            project = epanet.project
            epanet.load(closed=[name for name in closed if name in epanet.links()])
            if "6" in closed and self.demands["E"] < 0:
                en.setbasedemand(project, epanet.junctions()["E"], 1, 0)
            links = {}
            for name, index in epanet.links().items():
                ends = [en.getnodeid(project, node) for node in en.getlinknodes(project, index)]
                links[name] = (*ends, round(epanet.link(index, en.DIAMETER), 6))
            return epanet.solve(), links

    def supplies_everyone(self, answer):
        return answer is not None and self.customers <= answer.pressure.keys()

    def margin(self, path, bought, closures):
        """The least margin of a design.inp. `bought` has the Product of each pipe that is laid."""
        if "max_sizes" in self.features and len(set(bought.values())) > 1:
            return -1
        margins = []
        for closed in [(), *([name] for name in closures)]:
            answer, links = self.solve(path, closed)
            if not self.supplies_everyone(answer):
                return -1
            margins += self._of_pressures(answer, links, bought)
            if "min_velocity" in self.features:
                limited = [name for name in links.keys() - answer.closed if name[0] in "23"]
                margins += [answer.velocity[name] - MIN_VELOCITY for name in limited]
            if "telescoping" in self.features and not closed and self._widens(answer, links):
                return -1
        return min(margins)

    def _of_pressures(self, answer, links, bought):
        for name, pressure in answer.pressure.items():
            has_own = name == "D" and "own limit" in self.features
            yield pressure - (OWN_LIMIT if has_own else MIN_PRESSURE)
            if "pressure-driven" in self.features and self.demands[name] > 0:
                yield pressure - FULL_DELIVERY
        for pipe, product in bought.items():
            ends = [end for end in links[pipe][:2] if end in answer.pressure]
            yield from (product.rating - answer.pressure[end] for end in ends)

    def _widens(self, answer, links):
        ruled = {*self.decided, *[self.duplicated] * ("duplicate" in self.features)}
        feeders = {"R": [1e9], "E": [1e9] if self.demands["E"] < 0 else []}
        leaving = []
        for name, (start, end, bore) in links.items():
            if abs(answer.flow[name]) > STILL:
                upstream, downstream = (start, end) if answer.flow[name] > 0 else (end, start)
                feeders.setdefault(downstream, []).append(1e9 if name == "X" else bore)
                leaving += [(upstream, bore)] * (name[0] in ruled)
        return any(bore > max(feeders.get(node) or [bore]) for node, bore in leaving)
