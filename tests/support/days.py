"""A small pumped town that is run for a day, and EPANET's verdict on its designs."""

from functools import cache
from itertools import product

import pytest

import jaxpipe
from tests.support import day_referee
from tests.support.cases import TIME
from tests.support.day_referee import DAY

# Two pumps start and stop on the level of the tank T1, which may range from 0.5 to 6 m.
TOWN = TIME / "level-controls-on-duty-and-standby-pumps.inp"
PIPES = ("P1", "P2", "P3", "P4", "P5")
DIAMETERS = (0.1, 0.15, 0.2)  # m
ROUGHNESS = 120
LIMITS = {"min_pressure": 30, "max_velocity": 2, "min_level": 1.5}


def town_problem(cases=None, **limits):
    """Every pipe is to be sized, for a day unless there are other `cases`."""
    catalog = [
        jaxpipe.Size(diameter, cost=1000 * diameter**1.5, roughness=ROUGHNESS)
        for diameter in DIAMETERS
    ]
    return jaxpipe.Problem(
        jaxpipe.read_network(TOWN),
        [jaxpipe.Decision("all", ["size"], catalog)],
        jaxpipe.Limits(**(limits or LIMITS)),
        [jaxpipe.Case("day", duration=DAY)] if cases is None else cases,
    )


def every_design():
    return list(product(range(len(DIAMETERS)), repeat=len(PIPES)))


def in_epanet(design, duration=DAY, **case):
    """EPANET's run of one design, which is given as option numbers."""
    sizes = zip(PIPES, design, strict=True)
    choices = {pipe: ("size", DIAMETERS[option]) for pipe, option in sizes}
    return day_referee.run(TOWN, duration, choices, ROUGHNESS, **case)


@cache
def margins_in_epanet():
    """Each design's smallest margin of `LIMITS`."""
    return {design: in_epanet(design).least_margin(**LIMITS) for design in every_design()}


def cheapest_in_epanet():
    """The least cost of any design that holds there."""
    lengths = [pipe.length for pipe in jaxpipe.read_network(TOWN).pipes]

    def cost(design):
        sizes = zip(lengths, design, strict=True)
        return sum(length * 1000 * DIAMETERS[option] ** 1.5 for length, option in sizes)

    return min(cost(design) for design, margin in margins_in_epanet().items() if margin >= 0)


def assert_same_run(history, expected, units, *, metres, share):
    """Compare levels and the lowest pressures within `metres`, and energy within a `share`."""
    assert history.times.tolist() == expected.report_times
    assert history.levels.keys() == expected.level.keys()
    for tank, levels in history.levels.items():
        in_metres = [level * units.length for level in expected.reported_levels(tank)]
        assert levels == pytest.approx(in_metres, abs=metres), tank
    for junction, pressure in expected.lowest_pressure.items():
        lowest = history.lowest_pressure[junction]
        assert lowest == pytest.approx(pressure * units.pressure, abs=metres), junction
    assert history.starts == expected.starts
    assert history.energy == pytest.approx(expected.energy, rel=share)
    assert history.energy_cost == pytest.approx(expected.energy_cost, rel=share)
