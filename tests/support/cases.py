"""Inputs and known answers that several test modules share."""

import tomllib
from pathlib import Path

import pytest

import jaxpipe

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
AWKWARD = ROOT / "tests" / "data" / "awkward"
TIME = ROOT / "tests" / "data" / "time"
PROBLEMS = ROOT / "configs" / "problems"
PAPER = tomllib.loads((ROOT / "configs" / "paper.toml").read_text())

OPTIMUM_COST = 1_750_306.44
OPTIMUM = (0, 6, 0, 3, 1, 1, 0, 2)  # the first row of Table 4, coded as in Table 1

SMALL = """\
[JUNCTIONS]
 J1 10 5
 J2 12 8.5
 J3 11 6
[RESERVOIRS]
 R1 60
[PIPES]
 P1 R1 J1 800 200 120
 P2 J1 J2 400 150 120
 P3 J2 J3 500 100 120
 P4 J1 J3 700 100 120
[OPTIONS]
 Units LPS
[END]
"""

SMALL_PROBLEM = """\
format = 1
network = "net.inp"

[catalogs.main]
roughness = 130
sizes = [
  { diameter = 100, cost = 20, cleaning_cost = 5 },
  { diameter = 150, cost = 35, cleaning_cost = 7 },
  { diameter = 200, cost = 55, cleaning_cost = 9 },
]

[[decisions]]
pipes = "all"
actions = ["size"]

[limits]
min_pressure = 40
"""


def shared(*parts):
    """Third-party networks, which the project does not hold."""
    if not SHARED.joinpath(*parts).exists():
        pytest.skip(f"needs the third-party files in ../shared/{parts[0]}")
    return SHARED.joinpath(*parts)


def sizes(*millimetres, roughness=None):
    return [
        jaxpipe.Size(size / 1000, size**1.5 / 50, roughness, cleaning_cost=size / 20)
        for size in millimetres
    ]


def in_words(design):
    return [
        action + (f" {diameter * 1000:.0f}" if diameter else "")
        for action, diameter in design.choices.values()
    ]


def worst_head_error(case, answer, length_unit=1.0):
    assert answer.head
    return max(
        abs(case.nodes[node].head - head * length_unit) for node, head in answer.head.items()
    )
