"""A pumped town with something of everything to decide, and EPANET's verdict on its designs."""

import numpy as np

import jaxpipe
from jaxpipe.problem.decisions.design_file import design_inp
from tests.support import day_referee

# Two pumps lift to the tank hill. A candidate tank hangs on a riser of two pipes, a candidate
# booster has pipes of its own, and a PRV feeds the low ground.
TOWN = """\
[JUNCTIONS]
 a 12 0
 b 20 9 day
 c 26 7 day
 d 18 11 day
 low 2 3 day
 foot 25 0
 in 5 0
 out 5 0
[RESERVOIRS]
 well 10
[TANKS]
 hill 56 2.5 0.3 5 14 0 shape
 spare 55 3 0.2 7 9 0
[PIPES]
 1 a b 1400 250 130
 2 b c 900 200 130
 3 c hill 500 200 130
 4 b d 800 150 130
 5 d c 1100 100 110
 spur d foot 300 150 130
 riser foot spare 40 150 130
 suction well in 20 200 130
 delivery out a 20 200 130 0 CV
[PUMPS]
 lift well a HEAD duty PATTERN night ; the old pump
 assist well a HEAD duty SPEED 0.95
 booster in out HEAD weak
[VALVES]
 prv d low 100 PRV 30
[CURVES]
 duty 30 60
 weak 8 58
 shape 0 0
 shape 2 200
 shape 5 700
 worn 10 50
 worn 40 70
[PATTERNS]
 day 0.4 0.3 0.4 1.2 1.6 1.1 1.2 1.0 1.2 1.8 1.2 0.6
 night 1 1 1 1 0 0
 cheap 0.5 0.5 0.5 1 1 1 1 1 1.6 1.6 1 0.5
[STATUS]
 assist Closed
 prv 28
[CONTROLS]
 LINK assist OPEN IF NODE hill BELOW 2
 LINK booster CLOSED IF NODE hill ABOVE 3.3
 LINK booster 0.97 IF NODE hill BELOW 1.5
 LINK prv 22 AT TIME 20
[RULES]
 RULE top
 IF TANK hill LEVEL ABOVE 3.6
 THEN PUMP assist STATUS IS CLOSED
 AND PUMP lift STATUS IS CLOSED
 RULE evening
 IF SYSTEM CLOCKTIME >= 9 PM
 THEN PUMP assist STATUS IS OPEN
 AND VALVE prv SETTING IS 22
[ENERGY]
 Global Price 0.14
 Global Pattern cheap
 Demand Charge 0.3
 Pump lift Efficiency worn
 Pump assist Price 0.2
[TIMES]
 Duration 24:00
 Pattern Timestep 2:00
 Pattern Start 4:00
 Start ClockTime 3 AM
[OPTIONS]
 Units LPS
[END]
"""

EVERYTHING = """\
network = "town.inp"

[catalogs.main]
roughness = 130
sizes = [{ diameter = 150, cost = 64 }, { diameter = 200, cost = 88 }]

[[decisions]]
pumps = ["lift"]
actions = ["schedule"]
step = "1:20"
speeds = [0, 0.9, 1]

[[decisions]]
pipes = ["2", "riser"]
actions = ["size", "duplicate"]

[[decisions]]
pumps = ["lift", "booster"]
actions = ["leave", "size", "duplicate", "omit"]
models = [
  { name = "one point", curve = [[20, 58]], efficiency = 78, cost = 21000 },
  { name = "=three", curve = [[0, 75], [15, 62], [30, 30]], cost = 15000 },
  { name = "four", curve = [[0, 70], [10, 66], [20, 55], [30, 30]], efficiency = [[5, 50], [20, 80]], cost = 9000 },
]

[[decisions]]
pumps = ["assist"]
actions = ["trigger"]
tank = "hill"
levels = [1.5, 2.2, 2.5, 3.4]

[[decisions]]
tanks = ["hill"]
actions = ["leave", "size"]
sizes = [{ diameter = 18, cost = 90000 }, { diameter = 20, elevation = 54.5, max_level = 6, cost = 120000 }]

[[decisions]]
tanks = ["spare"]
actions = ["size", "omit"]
sizes = [{ diameter = 12, cost = 50000 }]

[[decisions]]
valves = "all"
actions = ["leave", "set"]
settings = [20, 35]

[energy]
years = 20
discount_rate = 0.04
price = [0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.3, 0.3, 0.3, 0.1, 0.1, 0.1, 0.05]

[limits]
min_pressure_at = { b = 15, c = 15, d = 15, low = 21 }

[[cases]]
duration = "24:00"
"""  # noqa: E501

# Two identical pumps, each with its own short pipes, on a schedule of four steps.
STATION = """\
[JUNCTIONS]
 s1 5 0
 s2 5 0
 a 12 0
 b 20 22 day
[RESERVOIRS]
 well 10
[TANKS]
 hill 56 3 0.3 7 16 0
[PIPES]
 in1 well s1 10 200 130
 in2 well s2 10 200 130
 1 a b 1400 250 130
 2 b hill 500 200 130
[PUMPS]
 p1 s1 a HEAD duty
 p2 s2 a HEAD duty
[CURVES]
 duty 25 52
[PATTERNS]
 day 0.4 0.3 0.4 1.2 1.6 1.1 1.2 1.0 1.2 1.8 1.2 0.6
 cheap 0.5 0.5 0.5 1 1.1 1 1.2 1 1.6 1.6 1 0.4
[ENERGY]
 Global Price 0.14
 Global Pattern cheap
[TIMES]
 Duration 24:00
 Pattern Timestep 2:00
[OPTIONS]
 Units LPS
"""


def load_town(folder, problem=EVERYTHING, network=TOWN):
    (folder / "town.inp").write_text(network)
    (folder / "problem.toml").write_text(problem)
    return jaxpipe.load_problem(folder)


def random_designs(problem, count, seed=0):
    shape = (count, len(problem.variables))
    return np.random.default_rng(seed).integers(problem.option_counts, size=shape)


def in_epanet(problem, design, folder, duration=None):
    """EPANET's run of a design's design.inp."""
    path = folder / "design.inp"
    path.write_bytes(design_inp(problem, list(design)))
    return day_referee.run(path, duration)


def peak_power(run):
    """The highest total kW of any step. The last solve begins none."""
    return np.sum(list(run.power.values()), axis=0)[:-1].max()
