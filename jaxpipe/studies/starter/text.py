"""The text of a first problem file, and of its example price list."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path

from jaxpipe.network.model import Network
from jaxpipe.network.units import from_si
from jaxpipe.problem.limits import LIMIT_KINDS, Limits
from jaxpipe.problem.parts import Size
from jaxpipe.problem.price_list import EXAMPLE_NOTE
from jaxpipe.reading.clock import DAY, hours_and_minutes
from jaxpipe.studies.starter.equipment_text import equipment_comments
from jaxpipe.studies.starter.limits import customary_velocity
from jaxpipe.studies.starter.prices import NEW_PIPE_ROUGHNESS

_TEMPLATE = """\
# A starting point, in the units of the network file. Try it: jaxpipe design problem.toml
format = 1
name = {name}
network = {network}
currency = "example"  # a label, such as "USD"

[catalogs.main]
# EXAMPLE PRICES: replace them with your own. Diameters in {diameter}, cost per {length}.
file = "example_prices.csv"
roughness = {roughness:g}  # of a new pipe ({formula})

[[decisions]]
pipes = "all"  # or a list of IDs, or {{ tag = "..." }}
actions = ["size"]  # any of size, leave, clean, duplicate, omit
# group = "runs"  # one size for each run of pipes between branchings
{equipment}
[limits]
{limits}
# telescoping = true  # no pipe is wider than the widest that feeds it
# max_sizes = 5  # the most different sizes to buy
# min_velocity = {min_velocity:g}  # {length}/s, in every open pipe and at every solve
{tables}"""

_INSTANT_CASES = """\
# With no cases, the limits must hold at time 0. With cases, they must hold in each.
# [[cases]]
# name = "peak"
# demand_multiplier = 1.5
#
# [[cases]]
# name = "burst"
# each_closed = "all"  # one case for each pipe; fire_flow makes one for each node
"""

_DAY_CASES = """\
# The limits must hold at every solve of every case.
[[cases]]
name = "day"
duration = "24:00"  # {own_duration}

# [[cases]]
# name = "fire"
# duration = "24:00"
# fire_flow = {{ nodes = [{junction}], flow = {fire_flow:g}, start = "18:00", duration = "2:00" }}
"""
_FIRE_FLOW = 0.016  # m3/s
_MIN_VELOCITY = {"m": 0.3, "ft": 1.0}

# Why some elements have a limit of their own, by the kind of limit.
_EXCEPTIONS = {
    "min_pressure": "These junctions, such as pump inlets and those beside a tank, cannot reach"
    " that pressure.",
    "min_delivery": "These junctions get only this share of their pressure-driven demand.",
    "max_pressure": "These junctions, such as pump outlets and low ground, need a higher maximum.",
    "max_velocity": "These pipes, such as those at pumps and tanks, need a higher maximum.",
    "min_level": "These tanks RUN DRY within the day, so they are allowed to. Look into why.",
}


def problem_text(
    network: Network, limits: Limits, *, over_a_day: bool, source: Path, folder: Path
) -> str:
    """The problem file to go in `folder`, for the network that was read from `source`."""
    units = network.units
    exceptions = "".join(_exceptions(network, limits, name) for name in _EXCEPTIONS)
    # A day's exceptions can be many, and would hide the case below them.
    tables = (
        f"\n{_day_cases(network)}{exceptions}" if over_a_day else f"{exceptions}\n{_INSTANT_CASES}"
    )
    return _TEMPLATE.format(
        name=_toml_string(source.stem),
        network=_toml_string(_path_from(folder, source)),
        diameter=units.diameter_name,
        length=units.length_name,
        roughness=NEW_PIPE_ROUGHNESS[network.headloss] / units.roughness(network.headloss),
        formula=network.headloss,
        equipment=equipment_comments(network, over_a_day=over_a_day, quote=_toml_string),
        limits="\n".join(_limit_lines(network, limits, over_a_day=over_a_day)),
        min_velocity=_MIN_VELOCITY[units.length_name],
        tables=tables,
    )


def _limit_lines(network: Network, limits: Limits, *, over_a_day: bool) -> list[str]:
    units = network.units

    def pressure_line(name: str) -> str:
        pressure = from_si(getattr(limits, name), units.pressure)
        return f"{name} = {pressure:g}  # {units.pressure_name}, at every junction"

    velocity = from_si(customary_velocity(network), units.length)
    velocity_line = f"max_velocity = {velocity:g}  # {units.length_name}/s"
    if limits.max_pressure is None:
        return [pressure_line("min_pressure"), f"# {velocity_line}"]

    lines = [pressure_line("min_pressure"), pressure_line("max_pressure"), velocity_line]
    if limits.refill is True:
        lines.append("refill = true  # every tank ends the day at or above its initial level")
    elif limits.refill:
        tanks = ", ".join(map(_toml_string, limits.refill))
        lines.append(
            f"refill = [{tanks}]  # the others end the day lower than they began, as built"
        )
    elif over_a_day and network.tanks:
        lines.append("# refill = true  # as built, every tank ends the day lower than it began")
    if over_a_day and network.pumps:
        lines.append("# max_starts = 6  # of each pump")
    return lines


def _exceptions(network: Network, limits: Limits, name: str) -> str:
    """The TOML table of the elements that have their own limit of one kind, if any has."""
    kind = LIMIT_KINDS[name]
    own_limits: Mapping[str, float] | None = getattr(limits, kind.name_at)
    if not own_limits:
        return ""
    unit = kind.stated_unit(network.units)
    steps = 100 if kind.is_share else 10
    looser = math.floor if kind.side == "min" else math.ceil
    lines = [f"\n# {_EXCEPTIONS[name]}", f"[limits.{kind.name_at}]"]
    for element, limit in own_limits.items():
        rounded = looser(limit / unit * steps) / steps
        lines.append(f"{_toml_string(element)} = {rounded:.12g}")
    return "\n".join(lines) + "\n"


def _day_cases(network: Network) -> str:
    own_duration = 'or "file", for the duration in the network file'
    if network.duration != DAY:
        own_duration += f", which is {hours_and_minutes(network.duration)}"
    return _DAY_CASES.format(
        own_duration=own_duration,
        junction=_toml_string(max(network.junctions, key=lambda junction: junction.demand).id),
        fire_flow=float(f"{_FIRE_FLOW / network.units.flow:.2g}"),
    )


def prices_text(network: Network, sizes: list[Size]) -> str:
    """The price list as CSV, in the units of the network file."""
    lines = ["diameter,cost,note\n"]
    for size in sizes:
        diameter = from_si(size.diameter, network.units.diameter)
        cost = size.cost * network.units.length
        lines.append(f"{diameter:g},{cost:.2f},{EXAMPLE_NOTE}\n")
    return "".join(lines)


def _toml_string(text: str) -> str:
    """`text` in quotes. TOML escapes what JSON does, and the delete character too."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _path_from(folder: Path, source: Path) -> str:
    """The path by which a file in `folder` names `source`: a relative one, if there is one."""
    try:
        return Path(os.path.relpath(source.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return source.resolve().as_posix()
