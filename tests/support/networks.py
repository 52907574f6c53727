"""Random networks as .inp text, in litres per second.

Tests rely on what each seed gives, so the order of the random draws here must not change.
"""

import numpy as np

ROUGHNESS = {"H-W": 120, "D-W": 0.2, "C-M": 0.012}

# The features that a grid can have.
_VALVES = ("PRV", "PSV", "PBV", "FCV", "TCV", "GPV", "PCV")
_PUMPS = ("LAW", "CURVE", "POWER")  # by a one-point curve, a longer curve, or constant power
_TANKS = ("FULL", "EMPTY")
EQUIPMENT = ("CV", *_VALVES, *_PUMPS, *_TANKS, "CONTROL")
OUTFLOWS = ("EMITTER", "LEAK", "PDA")
_IN_LINE = ("CV", *_VALVES, "CONTROL")  # each takes the place of one of the grid's pipes

_SECTIONS = (
    "JUNCTIONS",
    "RESERVOIRS",
    "TANKS",
    "PIPES",
    "PUMPS",
    "VALVES",
    "CURVES",
    "EMITTERS",
    "LEAKAGE",
    "CONTROLS",
    "OPTIONS",
)
_SETTING_RANGES = {
    "PRV": (45, 58),
    "PSV": (48, 58),
    "PBV": (0.5, 3),
    "FCV": (1, 10),
    "TCV": (5, 200),
    "PCV": (10, 90),
}
_GPV_CURVE = ((0, 0), (5, 0.5), (20, 4), (60, 30))  # (flow, loss)


def grid(seed, rows=3, columns=4, formula="H-W", minor_losses=False, features=(), keep=0.85):
    """Return a grid of junctions J0, J1, ... that reservoirs feed from two opposite corners.

    `features` are taken from DEVICES and OUTFLOWS, and each goes in a random place. `keep` is the
    chance that a pipe between two rows is there, outside the first column, which has them all.
    """
    network = _RandomNetwork(seed, rows * columns, formula, minor_losses)
    random = network.random
    network.add_junctions_and_reservoirs()

    pairs = _neighbours(random, rows, columns, keep)
    in_line = [feature for feature in features if feature in _IN_LINE]
    feature_at = dict(zip(random.permutation(len(pairs)).tolist(), in_line, strict=False))
    for place, (start, end) in enumerate(pairs):
        feature = feature_at.get(place)
        if feature in _VALVES:
            network.add_valve_between(start, end, kind=feature, number=place)
        else:
            network.add_pipe_between(start, end, feature)

    pump_curves = {
        "LAW": [(15, random.uniform(30, 45))],
        "CURVE": [(0, random.uniform(50, 60)), (10, 46), (20, 38), (40, 10)],
    }
    for number, feature in enumerate(features):
        node = f"J{random.integers(network.junctions)}"
        if feature in _PUMPS:
            network.add_pump(f"X{number}", node, curve=pump_curves.get(feature))
        elif feature in _TANKS:
            network.add_tank(f"X{number}", node, is_full=feature == "FULL")
        elif feature == "EMITTER":
            network.add("EMITTERS", node, random.uniform(0.2, 2))
        elif feature == "LEAK":
            network.add_leaks()
        elif feature == "PDA":
            network.add("OPTIONS", "DEMAND MODEL PDA")
            network.add("OPTIONS", "MINIMUM PRESSURE 35")
            network.add("OPTIONS", "REQUIRED PRESSURE 52")
    return network.text()


def _neighbours(random, rows, columns, keep):
    """List the pairs of junctions to join: first along the rows, and then between them."""
    count = rows * columns
    along_rows = [(node, node + 1) for node in range(count) if (node + 1) % columns]
    between_rows = [
        (node, node + columns)
        for node in range(count - columns)
        if node % columns == 0 or random.random() < keep
    ]
    return [(f"J{start}", f"J{end}") for start, end in along_rows + between_rows]


class _RandomNetwork:
    """The sections of an .inp file, to which elements of random sizes are added."""

    def __init__(self, seed, junctions, formula, minor_losses):
        self.random = np.random.default_rng(seed)
        self.junctions = junctions
        self.roughness = ROUGHNESS[formula]
        self.minor_losses = minor_losses
        self.sections = {name: [] for name in _SECTIONS}
        self.add("OPTIONS", "UNITS LPS")
        self.add("OPTIONS", "HEADLOSS", formula)

    def add(self, section, *cells):
        """Add one row to a section."""
        words = [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells]
        self.sections[section].append(" ".join(words))

    def text(self):
        lines = []
        for name, rows in self.sections.items():
            lines.append(f"[{name}]")
            lines += [f" {row}" for row in rows]
        return "\n".join([*lines, "[END]", ""])

    def add_junctions_and_reservoirs(self):
        """Add the grid's junctions, and a reservoir with its pipe at the first and the last."""
        for node in range(self.junctions):
            elevation = self.random.uniform(0, 20)
            demand = self.random.uniform(0, 70 / self.junctions)
            has_demand = self.random.random() < 0.8
            self.add("JUNCTIONS", f"J{node}", elevation, demand * has_demand)
        self.add("RESERVOIRS", "R1", 70)
        self.add("RESERVOIRS", "R2", self.random.uniform(55, 70))
        self.add_pipe("R1", "J0", diameter=300)
        self.add_pipe("R2", f"J{self.junctions - 1}")

    def add_pipe(self, start, end, status="Open", diameter=None):
        """Add a pipe, and return its ID."""
        name = f"P{len(self.sections['PIPES']) + 1}"
        minor_loss = self.random.uniform(0, 10) * self.minor_losses
        diameter = diameter or self.random.choice([100, 150, 200])
        length = self.random.uniform(100, 800)
        self.add("PIPES", name, start, end, length, diameter, self.roughness, minor_loss, status)
        return name

    def add_pipe_between(self, start, end, feature):
        """Add a pipe that points either way. Its `feature` is "CV", "CONTROL" or None."""
        ends = (start, end) if self.random.random() < 0.6 else (end, start)
        name = self.add_pipe(*ends, status="CV" if feature == "CV" else "Open")
        if feature == "CONTROL":
            pressure = self.random.uniform(45, 55)
            self.add("CONTROLS", "LINK", name, "CLOSED IF NODE", end, "ABOVE", pressure)

    def add_valve_between(self, start, end, kind, number):
        """Add a valve with a pipe on each side, so that no two valves share a node."""
        inlet = f"I{number}"
        outlet = f"O{number}"
        self.add("JUNCTIONS", inlet, 10, 0)
        self.add("JUNCTIONS", outlet, 10, 0)
        self.add_pipe(start, inlet)
        self.add_pipe(outlet, end)
        if kind == "GPV":
            setting = f"G{number}"
            self.add_curve(setting, _GPV_CURVE)
        else:
            setting = self.random.uniform(*_SETTING_RANGES[kind])
        # A PCV's setting only scales its minor loss, so it must have one.
        minor_loss = 3 if kind == "PCV" else self.random.choice([0, 3])
        self.add("VALVES", f"V{number}", inlet, outlet, 150, kind, setting, minor_loss)

    def add_pump(self, name, node, curve):
        """Add a low reservoir, and a pump from it to a node. No curve means constant power."""
        self.add("RESERVOIRS", name, 15)
        if curve:
            self.add_curve(name, curve)
            law = ("HEAD", name)
        else:
            law = ("POWER", self.random.uniform(1, 8))
        speed = self.random.choice([1, 0.9, 1.1])
        self.add("PUMPS", name, name, node, *law, "SPEED", speed)

    def add_curve(self, name, points):
        for point in points:
            self.add("CURVES", name, *point)

    def add_tank(self, name, node, is_full):
        """Add a tank that is full or else empty, and a pipe either way between it and a node."""
        elevation = self.random.uniform(55, 65)
        min_level = 1
        max_level = 5
        level = max_level if is_full else min_level
        self.add("TANKS", name, elevation, level, min_level, max_level, 10, 0)
        ends = (name, node) if self.random.random() < 0.5 else (node, name)
        self.add_pipe(*ends)

    def add_leaks(self):
        """Make three of the pipes leak."""
        for index in self.random.choice(len(self.sections["PIPES"]), size=3, replace=False):
            area = self.random.uniform(1, 10)
            growth = self.random.uniform(0, 0.3)
            self.add("LEAKAGE", f"P{index + 1}", area, growth)
