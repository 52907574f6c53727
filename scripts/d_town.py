#!/usr/bin/env python3
"""Writes D-Town, of the Battle of the Water Networks II, as a jaxpipe problem.

The rules and prices are those of Salomons, Ostfeld, Kapelan, Zecchin, Marchi and Simpson (2012),
for normal operation. The power cuts, and the generators that they call for, are left out.
"""

import json
import math
from pathlib import Path

import click

import jaxpipe
from jaxpipe.cli.messages import plain_messages
from jaxpipe.network.inp_edits import Edits

DIAMETERS = (102, 152, 203, 254, 305, 356, 406, 457, 508, 610, 711, 762)  # mm
# Every price is in dollars a year, and that of a pipe is for a metre.
NEW_PIPE = (8.31, 10.10, 12.10, 12.96, 15.22, 16.62, 19.41, 22.20, 24.66, 35.69, 40.08, 42.60)
DUPLICATE = (9.97, 12.10, 14.49, 15.55, 18.28, 19.94, 23.26, 26.65, 29.58, 42.80, 48.12, 51.11)
PRV = (323, 529, 779, 1113, 1892, 2282, 4063, 4452, 4564, 5287, 6122, 6790)
STORAGE = {500: 14020, 1000: 30640, 2000: 61210, 3750: 87460, 5000: 122420, 10000: 174930}  # m3
CURVES = {  # L/s and m
    "8": ((0, 70), (60, 50), (100, 30)),
    "9": ((0, 90), (30, 70), (50, 30)),
    "10": ((0, 120), (30, 110), (70, 30)),
    "11": ((0, 90), (30, 50), (40, 10)),
}
PUMPS = {"8": 4133, "9": 3563, "10": 4339, "11": 3225}
PUMPS |= {"8a": 3225, "10a": 3307, "11a": 2850}  # with half the flows
PUMPS |= {"8b": 4554, "9b": 3820, "10b": 4823}  # with 1.2 times the heads

OLD_EFFICIENCY = 65
NEW_EFFICIENCY = 75
OFF_PEAK, SHOULDER, PEAK = 0.0672, 0.1094, 0.2768  # dollars a kWh
DAYS_COUNTED = 7 * 52 / 1.3  # the week is one of high demand
TRIGGER_LEVELS = 12  # for each tank


def price_at(day: int, hour: int) -> float:
    """The price of a kWh, on a day that is counted from Monday."""
    if day < 5 and 10 <= hour < 17:
        return PEAK
    first, last = {5: (7, 20), 6: (17, 21)}.get(day, (7, 21))
    return SHOULDER if first <= hour < last else OFF_PEAK


def network_bytes(network: jaxpipe.Network) -> bytes:
    """The file with what it lacks: the tariff, the efficiency, and tanks that start half full."""
    assert network.file
    edits = Edits(network.file)
    for tank in network.tanks:
        assert tank.line
        edits.set_text(tank.line, edits.with_cell(tank.line, 2, edits.number(tank.max_level / 2)))
    for day in range(7):
        edits.append("PATTERNS", ["tariff", *(str(price_at(day, hour)) for hour in range(24))])
    edits.comment_out(edits.sections["ENERGY"])
    for word, value in (("Efficiency", OLD_EFFICIENCY), ("Price", 1), ("Pattern", "tariff")):
        edits.append("ENERGY", ["Global", word, str(value)])
    return network.file.encode("".join(edits.edited().raw_lines))


def table(heading: str, **keys: object) -> str:
    """A TOML table. A list of dicts becomes one of inline tables."""
    lines = [heading]
    for key, value in keys.items():
        if isinstance(value, list) and isinstance(value[0], dict):
            rows = (", ".join(f"{k} = {json.dumps(v)}" for k, v in row.items()) for row in value)
            lines += [f"{key} = [", *(f"  {{ {row} }}," for row in rows), "]"]
        else:
            lines.append(f"{key} = {json.dumps(value)}")
    return "\n".join(lines) + "\n"


def decision(**keys: object) -> str:
    return table("[[decisions]]", **keys)


def pipe_tables(network: jaxpipe.Network) -> list[str]:
    """Either link to the new district may be left out. Pipe 2 always pays for its PRV."""
    length = network.pipes[network.link_index["2"]].length
    with_prv = [cost + valve / length for cost, valve in zip(NEW_PIPE, PRV, strict=True)]
    tables = []
    for name, costs in (("new", NEW_PIPE), ("with_prv", with_prv), ("duplicate", DUPLICATE)):
        sizes = [{"diameter": d, "cost": cost} for d, cost in zip(DIAMETERS, costs, strict=True)]
        tables.append(table(f"[catalogs.{name}]", roughness=120, sizes=sizes))
    existing = [pipe.id for pipe in network.pipes if pipe.id.startswith("P")]
    return [
        *tables,
        decision(pipes=["1"], actions=["size", "omit"], catalog="new"),
        decision(pipes=["2"], actions=["size", "omit"], catalog="with_prv"),
        decision(pipes=[str(pipe) for pipe in range(3, 15)], actions=["size"], catalog="new"),
        decision(pipes=existing, actions=["leave", "duplicate"], catalog="duplicate"),
    ]


def equipment_tables(network: jaxpipe.Network) -> list[str]:
    models = []
    for name, cost in PUMPS.items():
        flows, heads = {"a": (0.5, 1), "b": (1, 1.2)}.get(name[-1], (1, 1))
        curve = [[flow * flows, head * heads] for flow, head in CURVES[name.rstrip("ab")]]
        models.append({"name": name, "curve": curve, "efficiency": NEW_EFFICIENCY, "cost": cost})
    tables = [decision(pumps="all", actions=["leave", "size", "duplicate"], models=models)]

    for tank in network.tanks:
        assert tank.diameter
        added_areas = {volume / tank.max_level: cost for volume, cost in STORAGE.items()}
        sizes = [
            {"diameter": round(math.sqrt(tank.diameter**2 + 4 * area / math.pi), 3), "cost": cost}
            for area, cost in added_areas.items()
        ]
        tables.append(decision(tanks=[tank.id], actions=["leave", "size"], sizes=sizes))

        controlled = {control.link for control in network.controls if control.node == tank.id}
        if pumps := [pump.id for pump in network.pumps if pump.id in controlled]:
            shares = [(step + 0.5) / TRIGGER_LEVELS for step in range(TRIGGER_LEVELS)]
            levels = [round(share * tank.max_level, 2) for share in shares]
            tables.append(decision(pumps=pumps, actions=["trigger"], tank=tank.id, levels=levels))

    reducing = [valve.id for valve in network.valves if valve.kind == "PRV"]
    return [*tables, decision(valves=reducing, actions=["set"], settings=list(range(25, 61, 5)))]


def problem_text(network: jaxpipe.Network) -> str:
    without_demand = {
        json.dumps(junction.id): 0
        for junction in network.junctions
        if not (junction.demand or junction.more_demands)
    }
    tables = [
        table("", name="D-Town, in normal operation", network="network.inp", currency="USD a year"),
        *pipe_tables(network),
        *equipment_tables(network),
        table("[energy]", days=DAYS_COUNTED),
        table("[[cases]]", name="week", duration="168:00"),
        table("[limits]", min_pressure=25, refill=True),
        table("[limits.min_pressure_at]", **without_demand),
    ]
    return "\n".join(tables)


@click.command(
    epilog="Example: python scripts/d_town.py d-town.inp d-town && jaxpipe design d-town"
)
@click.argument("source", metavar="D-TOWN.inp", type=click.Path(path_type=Path))
@click.argument("folder", type=click.Path(path_type=Path))
def main(source: Path, folder: Path) -> None:
    """Write problem.toml and network.inp to a new FOLDER, from the competition's own file."""
    with plain_messages():
        network = jaxpipe.read_network(source)
    if folder.exists():
        raise click.ClickException(f"{folder} exists already. Name a new folder.")
    folder.mkdir(parents=True)
    (folder / "network.inp").write_bytes(network_bytes(network))
    (folder / "problem.toml").write_text(problem_text(network))


if __name__ == "__main__":
    main()
