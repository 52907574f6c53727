"""Random networks as .inp text, in litres per second."""

import numpy as np

ROUGHNESS = {"H-W": 120, "D-W": 0.2, "C-M": 0.012}
DEVICES = (
    "CV",
    "PRV",
    "PSV",
    "PBV",
    "FCV",
    "TCV",
    "GPV",
    "PCV",
    "LAW",
    "CURVE",
    "POWER",
    "FULL",
    "EMPTY",
    "CONTROL",
)
OUTFLOWS = ("EMITTER", "LEAK", "PDA")


def grid(seed, rows=3, columns=4, formula="H-W", minor_losses=False, features=(), keep=0.85):
    """A looped network fed from two corners. Each valve among `features` goes in line with some pipe."""
    random = np.random.default_rng(seed)
    sections = {
        name: []
        for name in ("JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES", "CURVES")
    }
    sections |= {name: [] for name in ("EMITTERS", "LEAKAGE", "CONTROLS")}
    sections["OPTIONS"] = ["UNITS LPS", f"HEADLOSS {formula}"]
    count = rows * columns

    def add(section, *cells):
        sections[section].append(
            " ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
        )

    def pipe(start, end, status="Open", diameter=None):
        name, minor = f"P{len(sections['PIPES']) + 1}", random.uniform(0, 10) * minor_losses
        diameter = diameter or random.choice([100, 150, 200])
        add(
            "PIPES",
            name,
            start,
            end,
            random.uniform(100, 800),
            diameter,
            ROUGHNESS[formula],
            minor,
            status,
        )
        return name

    for node in range(count):
        add(
            "JUNCTIONS",
            f"J{node}",
            random.uniform(0, 20),
            random.uniform(0, 70 / count) * (random.random() < 0.8),
        )
    add("RESERVOIRS", "R1", 70)
    add("RESERVOIRS", "R2", random.uniform(55, 70))
    pipe("R1", "J0", diameter=300)
    pipe("R2", f"J{count - 1}")
    pairs = [(node, node + 1) for node in range(count) if (node + 1) % columns]
    pairs += [
        (node, node + columns)
        for node in range(count - columns)
        if node % columns == 0 or random.random() < keep
    ]
    in_line = [feature for feature in features if feature in (*DEVICES[:8], "CONTROL")]
    places = dict(zip(random.permutation(len(pairs)).tolist(), in_line, strict=False))
    for place, (a, b) in enumerate(pairs):
        start, end, kind = f"J{a}", f"J{b}", places.get(place)
        if kind in (None, "CV", "CONTROL"):
            name = pipe(
                *((start, end) if random.random() < 0.6 else (end, start)),
                "CV" if kind == "CV" else "Open",
            )
            if kind == "CONTROL":
                add(
                    "CONTROLS", "LINK", name, "CLOSED IF NODE", end, "ABOVE", random.uniform(45, 55)
                )
            continue
        inlet, outlet = f"I{place}", f"O{place}"
        add("JUNCTIONS", inlet, 10, 0)
        add("JUNCTIONS", outlet, 10, 0)
        pipe(start, inlet)
        pipe(outlet, end)
        ranges = {
            "PRV": (45, 58),
            "PSV": (48, 58),
            "PBV": (0.5, 3),
            "FCV": (1, 10),
            "TCV": (5, 200),
            "PCV": (10, 90),
        }
        setting = f"G{place}" if kind == "GPV" else random.uniform(*ranges[kind])
        add(
            "VALVES",
            f"V{place}",
            inlet,
            outlet,
            150,
            kind,
            setting,
            3 if kind == "PCV" else random.choice([0, 3]),
        )
        for point in ((0, 0), (5, 0.5), (20, 4), (60, 30)) if kind == "GPV" else ():
            add("CURVES", setting, *point)

    curves = {
        "LAW": [(15, random.uniform(30, 45))],
        "CURVE": [(0, random.uniform(50, 60)), (10, 46), (20, 38), (40, 10)],
    }
    for number, feature in enumerate(features):
        node, name = f"J{random.integers(count)}", f"X{number}"
        if feature in ("LAW", "CURVE", "POWER"):
            add("RESERVOIRS", name, 15)
            law = ("POWER", random.uniform(1, 8)) if feature == "POWER" else ("HEAD", name)
            add("PUMPS", name, name, node, *law, "SPEED", random.choice([1, 0.9, 1.1]))
            for point in curves.get(feature, ()):
                add("CURVES", name, *point)
        elif feature in ("FULL", "EMPTY"):
            add("TANKS", name, random.uniform(55, 65), 5 if feature == "FULL" else 1, 1, 5, 10, 0)
            pipe(*((name, node) if random.random() < 0.5 else (node, name)))
        elif feature == "EMITTER":
            add("EMITTERS", node, random.uniform(0.2, 2))
        elif feature == "LEAK":
            for leaking in random.choice(len(sections["PIPES"]), 3, replace=False):
                add("LEAKAGE", f"P{leaking + 1}", random.uniform(1, 10), random.uniform(0, 0.3))
        elif feature == "PDA":
            sections["OPTIONS"] += [
                "DEMAND MODEL PDA",
                "MINIMUM PRESSURE 35",
                "REQUIRED PRESSURE 52",
            ]
    return (
        "".join(
            f"[{name}]\n" + "".join(f" {row}\n" for row in rows) for name, rows in sections.items()
        )
        + "[END]\n"
    )
