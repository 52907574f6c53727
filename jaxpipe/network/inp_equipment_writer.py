"""Writes changed pumps, tanks, valves, controls and tariffs back into the user's own .inp file.

A row that no longer applies becomes a comment. New curves, controls and the like go into further
sections at the end, since EPANET must have read a link before any row that names it.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from jaxpipe.network.inp_edits import GAP, Edits, quoted, unused_id
from jaxpipe.network.inp_links import setting_unit
from jaxpipe.network.inp_rules import rows_by_rule
from jaxpipe.network.inp_sections import Row, keyword
from jaxpipe.network.model import Control, Curve, LinkAction, Network, Pump, Tank, Valve
from jaxpipe.reading.clock import HOUR, MINUTE, hours_and_minutes, truncated_seconds
from jaxpipe.reading.text import TextFile

_FACTORS_PER_ROW = 12
_LINK_IN_CONTROL = 1  # the column of its ID
_LINK_IN_ACTION = 2
_SETTING_COLUMN = 5  # of a valve's row


def rewrite_equipment(
    network: Network, built: Network, *, operated_anew: Collection[str], copies: Mapping[str, str]
) -> TextFile:
    """The file of a network, changed to hold all but the pipes of the `built` one.

    The links that are `operated_anew` lose the file's controls and rule actions, and get those of
    `built`. `copies` has the ID of each new pump, by that of the pump whose operation it shares.
    """
    writer = _Writer(network, built)
    writer.write_patterns()
    writer.write_global_energy()
    originals = {copy: name for name, copy in copies.items()}
    for pump in built.pumps:
        writer.write_pump(pump, beside=originals.get(pump.id))
    for old_tank, tank in zip(network.tanks, built.tanks, strict=True):
        if tank != old_tank:
            writer.write_tank(tank)
    for old_valve, valve in zip(network.valves, built.valves, strict=True):
        if valve != old_valve:
            writer.write_valve(valve)
    writer.write_controls(operated_anew, copies)
    for rule in rows_by_rule(writer.edits.sections["RULES"]):
        _rewrite_rule(writer.edits, rule, operated_anew, copies)
    return writer.edits.edited()


class _Writer:
    """Edits the file of one network towards another."""

    def __init__(self, network: Network, built: Network) -> None:
        assert network.file
        self.edits = Edits(network.file)
        self._network = network
        self._built = built
        self._units = network.units
        self._curve_ids = {row.id for row in self.edits.sections["CURVES"]}

    def write_patterns(self) -> None:
        """Add a tariff's pattern, and restate the others if it needs a shorter pattern step."""
        edits = self.edits
        old = self._network.patterns
        for name, factors in self._built.patterns.items():
            if name in old and tuple(factors) == tuple(old[name]):
                continue
            edits.comment_out(row for row in edits.sections["PATTERNS"] if row.id == name)
            for first in range(0, len(factors), _FACTORS_PER_ROW):
                cells = map(edits.number, factors[first : first + _FACTORS_PER_ROW])
                edits.append("PATTERNS", [quoted(name), *cells])
        if self._built.pattern_step != self._network.pattern_step:
            edits.comment_out(
                row
                for row in edits.sections["TIMES"]
                if keyword(row.id, ["PATT"]) and keyword(row.token(1), ["TIME"])
            )
            edits.append("TIMES", ["Pattern Timestep", hours_and_minutes(self._built.pattern_step)])
            # One that is zero in the file would follow the pattern step.
            edits.append("TIMES", ["Report Timestep", hours_and_minutes(self._built.report_step)])

    def write_global_energy(self) -> None:
        old, new = self._network.energy, self._built.energy
        if new.efficiency != old.efficiency:
            self._set_energy(None, "Efficiency", self.edits.number(new.efficiency))
        if new.price != old.price:
            self._set_energy(None, "Price", self.edits.number(new.price))
        if new.price_pattern != old.price_pattern:
            self._set_energy(None, "Pattern", quoted(new.price_pattern or ""))

    def write_pump(self, pump: Pump, *, beside: str | None) -> None:
        """Write what differs of one of the file's pumps, or a new pump `beside` one of them."""
        old = next(one for one in self._network.pumps if one.id == (beside or pump.id))
        line = old.line
        assert line
        if beside:
            row = f" {GAP.join(self._pump_cells(pump, old))}{GAP};duplicate of {beside}"
            self.edits.insert(row, after=line)
            old = replace(old, efficiency_curve=(), price=0.0, price_pattern=None)
        elif _law_and_speed(pump) != _law_and_speed(old):
            self.edits.set_cells(line, self._pump_cells(pump, old))
        if beside or (pump.closed, pump.speed) != (old.closed, old.speed):
            self._set_status(pump.id, "closed" if pump.closed else pump.speed)

        if pump.efficiency_curve != old.efficiency_curve:
            curve = pump.efficiency_curve
            name = self._add_curve(pump, "efficiency", curve, unit=1.0) if curve else ""
            self._set_energy(pump.id, "Efficiency", name)
        if pump.price != old.price:
            self._set_energy(pump.id, "Price", self.edits.number(pump.price) if pump.price else "")
        if pump.price_pattern != old.price_pattern:
            self._set_energy(pump.id, "Pattern", quoted(pump.price_pattern or ""))

    def _pump_cells(self, pump: Pump, old: Pump) -> list[str]:
        cells = [quoted(pump.id), quoted(pump.start), quoted(pump.end)]
        if pump.curve:
            cells += ["HEAD", self._head_curve(pump, old)]
        else:
            cells += ["POWER", self.edits.number(pump.power, self._units.power)]
        if pump.speed != 1:
            cells += ["SPEED", self.edits.number(pump.speed)]
        if pump.pattern:
            cells += ["PATTERN", quoted(pump.pattern)]
        return cells

    def _head_curve(self, pump: Pump, old: Pump) -> str:
        """The ID of a pump's curve: the one that its row names, or else a new one."""
        (row,) = (row for row in self.edits.sections["PUMPS"] if row.line == old.line)
        for column in range(3, len(row.tokens) - 1, 2):
            if pump.curve == old.curve and keyword(row.token(column), ["HEAD"]):
                return quoted(row.token(column + 1))
        return self._add_curve(pump, "head", pump.curve, unit=self._units.length)

    def _add_curve(self, pump: Pump, purpose: str, curve: Curve, *, unit: float) -> str:
        name = unused_id(pump.id, f"_{purpose}", self._curve_ids)
        self._curve_ids.add(name)
        number = self.edits.number
        for flow, value in curve:
            cells = [quoted(name), number(flow, self._units.flow), number(value, unit)]
            self.edits.append("CURVES", cells)
        return quoted(name)

    def _set_energy(self, pump: str | None, word: str, value: str) -> None:
        """Replace one row of [ENERGY], of a pump or else global. An empty value leaves none."""

        def is_its_row(row: Row) -> bool:
            is_of_pump = keyword(row.id, ["PUMP"]) and row.token(1) == pump
            is_its = is_of_pump if pump else keyword(row.id, ["GLOB"])
            return bool(is_its and keyword(row.token(2 if pump else 1), [word[:4].upper()]))

        self.edits.comment_out(filter(is_its_row, self.edits.sections["ENERGY"]))
        if value:
            subject = ["Pump", quoted(pump)] if pump else ["Global"]
            self.edits.append("ENERGY", [*subject, word, value])

    def _set_status(self, link: str, action: LinkAction, unit: float = 1.0) -> None:
        """Give a link its first status. The last word stands, even after a row for a range."""
        rows = self.edits.sections["STATUS"]
        self.edits.comment_out(row for row in rows if row.id == link and len(row.tokens) == 2)
        is_pump = any(pump.id == link for pump in self._built.pumps)
        word = "OPEN" if is_pump and action == 1 else self._action(action, unit)
        self.edits.append("STATUS", [quoted(link), word])

    def _action(self, action: LinkAction, unit: float = 1.0) -> str:
        return action.upper() if isinstance(action, str) else self.edits.number(action, unit)

    def write_tank(self, tank: Tank) -> None:
        """Write a tank as a cylinder."""
        assert tank.line and tank.diameter
        lengths = (tank.elevation, tank.level, tank.min_level, tank.max_level, tank.diameter)
        cells = [self.edits.number(length, self._units.length) for length in lengths]
        overflow = ["*", "YES"] if tank.overflows else []
        self.edits.set_cells(tank.line, [quoted(tank.id), *cells, "0", *overflow])

    def write_valve(self, valve: Valve) -> None:
        assert valve.line
        if valve.setting is None:
            self._set_status(valve.id, "closed" if valve.closed else "open")
            return
        edits = self.edits
        unit = setting_unit(valve.kind, self._units)
        (row,) = (row for row in edits.sections["VALVES"] if row.line == valve.line)
        cells = [quoted(token) for token in row.tokens]
        cells[_SETTING_COLUMN : _SETTING_COLUMN + 1] = [edits.number(valve.setting, unit)]
        edits.set_cells(valve.line, cells)
        if any(one.id == valve.id or len(one.tokens) > 2 for one in edits.sections["STATUS"]):
            self._set_status(valve.id, valve.setting, unit)

    def write_controls(self, operated_anew: Collection[str], copies: Mapping[str, str]) -> None:
        edits = self.edits
        for row in edits.sections["CONTROLS"]:
            link = row.token(_LINK_IN_CONTROL)
            if link in operated_anew:
                edits.comment_out([row])
            elif link in copies:
                copy = edits.with_cell(row.line, _LINK_IN_CONTROL, quoted(copies[link]))
                edits.insert(copy, after=row.line)
        new = {*operated_anew, *(copies[name] for name in copies if name in operated_anew)}
        for control in self._built.controls:
            if control.link in new:
                edits.append("CONTROLS", [self._control(control)])

    def _control(self, control: Control) -> str:
        """The row of a control on a pump, by the clock or by a tank's level."""
        action = f"LINK {quoted(control.link)} {self._action(control.action)}"
        if control.node is None:
            return f"{action} AT CLOCKTIME {self._clock_time(round(control.threshold))}"
        level = self.edits.number(control.threshold, self._units.length)
        return f"{action} IF NODE {quoted(control.node)} {control.when.upper()} {level}"

    def _clock_time(self, seconds: int) -> str:
        """A time that EPANET takes to the second. It would round 1:40 down to 1:39:59."""
        text = hours_and_minutes(seconds)
        if seconds % MINUTE == 0 and truncated_seconds(text) == seconds:
            return text
        return self.edits.number(round((seconds + 0.25) / HOUR, 5))


def _law_and_speed(pump: Pump) -> tuple[object, ...]:
    """What a pump's own row says of it."""
    return pump.curve, pump.power, pump.speed, pump.pattern


def _rewrite_rule(
    edits: Edits, rows: Sequence[Row], dropped: Collection[str], copies: Mapping[str, str]
) -> None:
    """Take a rule's actions on the `dropped` links out of it, and repeat those for the `copies`."""
    actions: dict[str, list[Row]] = {"THEN": [], "ELSE": []}
    part = None
    for row in rows:
        part = keyword(row.id, ("THEN", "ELSE", "PRIORITY", "DISABLED")) or part
        if part in actions:
            actions[part].append(row)
    kept = {
        part: [row for row in own if row.token(_LINK_IN_ACTION) not in dropped]
        for part, own in actions.items()
    }
    if actions["THEN"] and not (kept["THEN"] or kept["ELSE"]):
        edits.comment_out(rows)
        return

    for part, own in actions.items():
        edits.comment_out(row for row in own if row not in kept[part])
        if kept[part] and kept[part][0] != own[0]:
            first = kept[part][0].line
            edits.set_text(first, edits.with_cell(first, 0, part))
        for row in kept[part]:
            if copy := copies.get(row.token(_LINK_IN_ACTION)):
                cells = ["AND", row.token(1), quoted(copy), *row.tokens[_LINK_IN_ACTION + 1 :]]
                edits.insert(" ".join(cells), after=row.line)
    if actions["THEN"] and not kept["THEN"]:
        # A rule must have a THEN, and EPANET never takes this action.
        first_row = actions["THEN"][0]
        link = quoted(first_row.token(_LINK_IN_ACTION))
        edits.insert(f"THEN LINK {link} STATUS IS ACTIVE{GAP};does nothing", after=first_row.line)
