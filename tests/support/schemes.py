"""Random rural schemes: small ones to try every design of, and large trees."""

import itertools
import random
from dataclasses import dataclass

from tests.support import referee

ROUGHNESS = {"H-W": 130, "D-W": 0.05, "C-M": 0.011}
PRICES = {50: 9, 75: 14, 110: 24}
MIN_PRESSURE = 15
MAX_PRESSURE = 52
MAX_VELOCITY = 1.8
PEAK = 1.4
FIRE = 4  # L/s at J1
# `Scheme.by_epanet` knows the first set.
PLAIN_FEATURES = (
    *("minor loss", "check valve", "omit", "duplicate", "dry end", "trickle"),
    *("peak", "fire", "max_pressure", "max_velocity"),
)
FEATURES = (
    *PLAIN_FEATURES,
    *("ratings", "telescoping", "runs", "min_velocity", "gradient", "max_sizes", "burst"),
    *("full tank", "well", "pump", "PRV", "TCV"),
)


@dataclass
class Scheme:
    """A tree of junctions J0, J1, ... from R0, and then further pipes for `loops` and `sources`.

    With `apart`, each further source has a junction of its own, so that all stay trees.
    """

    seed: int
    law: str = "H-W"
    junctions: int = 4
    loops: int = 0
    sources: int = 1
    apart: bool = False
    features: frozenset = frozenset()

    def __post_init__(self):
        draw = random.Random(self.seed)
        has = self.features.__contains__
        names = [f"J{number}" for number in range(self.junctions)]
        scale = min(1, 4 / self.junctions)
        self.nodes = {name: [draw.randint(0, 25), draw.uniform(0.3, 3) * scale] for name in names}
        ends = [("R0", "J0")]
        ends += [(draw.choice(names[max(n - 3, 0) : n]), names[n]) for n in range(1, len(names))]
        for number in range(1, self.sources):
            if self.apart:
                self.nodes[f"K{number}"] = [draw.randint(0, 15), draw.uniform(1, 5)]
            ends.append((f"R{number}", f"K{number}" if self.apart else draw.choice(names)))
        ends += [tuple(draw.sample(names, 2)) for _ in range(self.loops)]
        for feature, demand in {"dry end": 0, "trickle": 0.05, "well": -1}.items():
            if has(feature):
                self.nodes[names[-1]][1] = demand

        self.heads = [draw.randint(48, 62) for _ in range(self.sources)]
        self.check_valve = draw.randrange(len(ends)) if has("check valve") else None
        self.pipes = {}
        for number, pair in enumerate(ends):
            is_reversed = number != self.check_valve and draw.random() < 0.3
            start, end = pair[::-1] if is_reversed else pair
            minor_loss = draw.randint(0, 12) * has("minor loss")
            self.pipes[f"P{number}"] = (start, end, draw.randint(100, 900) * scale, minor_loss)
        self.existing = draw.choice(list(self.pipes)) if has("duplicate") else None
        self.rating = draw.randint(35, 55)
        self.equipment = next((kind for kind in ("pump", "PRV", "TCV") if has(kind)), None)

    def write(self, folder):
        (folder / "net.inp").write_text(self._network())
        (folder / "problem.toml").write_text(self._problem())
        return folder / "problem.toml"

    def _network(self):
        lines = ["[JUNCTIONS]", *(f"{name} {z} {q:.6f}" for name, (z, q) in self.nodes.items())]
        lines += ["U 20 0", "V 20 0"] * bool(self.equipment)
        lines.append("[RESERVOIRS]")
        for number, head in enumerate(self.heads):
            if number == self.sources - 1 and "full tank" in self.features:
                lines += ["[TANKS]", f"R{number} {head - 4} 4 0 4 10"]
            else:
                lines.append(f"R{number} {head - 15 * (self.equipment == 'pump' and not number)}")
        lines.append("[PIPES]")
        roughness = ROUGHNESS[self.law]
        for number, (name, (*ends, length, minor_loss)) in enumerate(self.pipes.items()):
            start, end = ("V" if self.equipment and one == "R0" else one for one in ends)
            status = "CV" if number == self.check_valve else "Open"
            lines.append(f"{name} {start} {end} {length} 63 {roughness} {minor_loss} {status}")
        if self.equipment:
            lines.append(f"intake R0 U 10 150 {roughness}")
        if self.equipment == "pump":
            lines += ["[PUMPS]", "X U V HEAD 1", "[CURVES]", "1 9 18"]
        elif self.equipment:
            lines += ["[VALVES]", f"X U V 100 {self.equipment} 28"]
        return "\n".join([*lines, "[OPTIONS]", "Units LPS", f"Headloss {self.law}", ""])

    def _problem(self):
        has = self.features.__contains__
        sizes = [f"diameter = {size}, cost = {cost}" for size, cost in PRICES.items()]
        if has("ratings"):
            sizes = [
                f'{size}, product = "light", pressure_rating = {self.rating}' for size in sizes
            ]
            sizes.append('diameter = 76, cost = 19, product = "heavy", pressure_rating = 100')
        lines = ['network = "net.inp"']
        lines.append(f"catalogs.main.sizes = [{', '.join(f'{{ {size} }}' for size in sizes)}]")
        lines += ["[[decisions]]", f"pipes = {[one for one in self.pipes if one != self.existing]}"]
        lines.append(f"actions = {['size', *['omit'] * has('omit')]}")
        lines += ['group = "runs"'] * has("runs")
        if self.existing:
            lines += ["[[decisions]]", f"pipes = ['{self.existing}']"]
            lines.append("actions = ['leave', 'duplicate']")
        limits = {
            "max_pressure": f"max_pressure = {MAX_PRESSURE}",
            "max_velocity": f"max_velocity = {MAX_VELOCITY}",
            "min_velocity": "min_velocity_at = { P1 = 0.35 }",
            "gradient": "max_headloss_gradient = 25",
            "telescoping": "telescoping = true",
            "max_sizes": "max_sizes = 2",
        }
        lines += ["[limits]", f"min_pressure = {MIN_PRESSURE}"]
        lines += [line for feature, line in limits.items() if has(feature)]
        lines += ["[[cases]]"]
        lines += ["[[cases]]", f"demand_multiplier = {PEAK}"] * has("peak")
        lines += ["[[cases]]", f"extra_demands.J1 = {FIRE}"] * has("fire")
        lines += ["[[cases]]", "each_closed = ['P1', 'P2']"] * (has("burst") and self.loops > 0)
        return "\n".join(lines)

    def by_epanet(self, problem, folder):
        """EPANET's least margin for every design, by its option numbers."""
        designs = itertools.product(*map(range, problem.option_counts))
        return {design: self._margin(problem, design, folder / "net.inp") for design in designs}

    def _margin(self, problem, design, path):
        choices = {}
        for variable, number in zip(problem.variables, design, strict=True):
            action, size, _ = variable.options[number]
            choices[variable.ids[0]] = (action, size and size.diameter)
        cases = [{}]
        cases += [{"multiplier": PEAK}] * ("peak" in self.features)
        cases += [{"extra_demands": {"J1": FIRE}}] * ("fire" in self.features)
        least = float("inf")
        for case in cases:
            answer = referee.answer(path, choices, ROUGHNESS[self.law], **case)
            least = min(least, self.margin_in(answer))
            if least < -1:
                break
        return least

    def margin_in(self, answer):
        """The least margin of the plain limits, at all but the joints of split pipes."""
        if answer is None or answer.cut_off:
            return -float("inf")
        pressures = [value for name, value in answer.pressure.items() if "joint" not in name]
        margins = [min(pressures) - MIN_PRESSURE]
        if "max_pressure" in self.features:
            margins.append(MAX_PRESSURE - max(pressures))
        if "max_velocity" in self.features:
            speeds = [speed for name, speed in answer.velocity.items() if name != "X"]
            margins.append(MAX_VELOCITY - max(speeds))
        return min(margins)
