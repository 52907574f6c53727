"""Tables for what only some problems have, made on the host. What a problem lacks is None.

These are the rules of practice, pressure ratings, and the leaks and wells that a design may remove.
`kernels/extras.py` reads them.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxpipe.evaluation.prepared.pipe_tables import PipeOptions
from jaxpipe.evaluation.prepared.round_off import round_off_allowance
from jaxpipe.hydraulics.numbering import Numbering, closed_links
from jaxpipe.hydraulics.outflows import leak_shares
from jaxpipe.network.connectivity import supplied_nodes
from jaxpipe.network.model import Joint, Valve
from jaxpipe.problem.decisions.variable import size_numbers
from jaxpipe.problem.energy import days_counted
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.clock import DAY

SIZES_PER_WORD = 31  # bits of an int32


class ByOption(NamedTuple):
    """Values that a design's options choose."""

    table: Any  # (rows, options)
    column: Any  # (rows,) the variable that decides each row


class Meetings(NamedTuple):
    """The links that meet at each junction, as rows among the pipes and then the equipment.

    The row after the last stands for no link.
    """

    links: Any  # (most at one junction, junctions)
    inward: Any  # (most at one junction, junctions, 1) the sign of a flow into the junction
    is_ruled: Any  # (links + 1, 1) a pipe under decision
    ends: Any  # (2, pipes) the junction at each one's start and end; past the last for a source
    is_within_group: Any  # (junctions, 1) all its links change together


class Extras(NamedTuple):
    """The tables. Those in `by_option` are named after the field that they go with."""

    by_option: dict[str, ByOption]
    telescoping: Meetings | None = None  # by option: each pipe's bore
    max_sizes: Any = None  # (); by option: (words * variables) a bit for the size that is bought
    rated_junctions: Any = None  # (ends of rated pipes,); by option: the highest head at each
    leaking_outflows: Any = None  # (outflows,); by option: (pipes at one * outflows) their scales
    sustaining_valves: Any = None  # (PSVs,) rows of the equipment
    sustained_junctions: Any = None  # (PSVs,)
    gate_of_pipe: Any = None  # (pipes,) rows of the equipment; past the last for no gate
    round_off: Any = None  # () m by which the floors on heads are raised

    def on_rungs(self, options: np.ndarray) -> "Extras":
        """The same for rungs, given the option numbers (variables, rungs)."""
        by_rung = {
            name: ByOption(np.take_along_axis(table, options[column], axis=1), column)
            for name, (table, column) in self.by_option.items()
        }
        return self._replace(by_option=by_rung)


class CaseExtras(NamedTuple):
    """What they need of the load cases. Each array is (rows, cases)."""

    is_ruling: Any = None  # (1,) the rules of practice are checked in this case
    is_well: Any = None  # (junctions,) for telescoping
    well_demands: Any = None  # (junctions,) m3/s, negative; only if a design may cut a well off
    other_customers: Any = None  # (junctions,) of runs: those that need a source without a demand
    # (2,) What a design's cost gains by a run's cost of energy, and by each kW of its peak.
    energy_weights: Any = None


def build_extras(problem: Problem, numbering: Numbering, pipes: PipeOptions) -> Extras:
    """Make the tables that a problem needs."""
    found: dict[str, Any] = {}
    by_option = {}
    if problem.limits.telescoping and problem.variables:
        found["telescoping"] = _meetings(problem, numbering, pipes)
        by_option["telescoping"] = _bores(numbering, pipes)
    if problem.limits.max_sizes is not None and problem.sizes:
        found["max_sizes"] = np.asarray(problem.limits.max_sizes, np.int32)
        by_option["max_sizes"] = _size_bits(problem, pipes.width)
    if rated := _ratings(problem, numbering, pipes.width):
        found["rated_junctions"], by_option["rated_junctions"] = rated
    if leaks := _leaks(numbering, pipes):
        found["leaking_outflows"], by_option["leaking_outflows"] = leaks
    if problem.sets_requirements:
        found |= _sustaining_valves(numbering)
    if numbering.equipment and problem.has_limit("min_velocity"):
        found["gate_of_pipe"] = _gates_of_pipes(numbering)
    if allowance := round_off_allowance(problem):
        found["round_off"] = np.asarray(allowance)
    return Extras(by_option, **found)


def build_case_extras(problem: Problem, extras: Extras) -> CaseExtras:
    """Make the arrays that go with a problem's tables."""
    cases = problem.load_cases
    found = {}
    if extras.telescoping or extras.max_sizes is not None:
        found["is_ruling"] = np.arange(len(cases))[None] == 0
    is_well = np.stack([case.wells(problem.network) for case in cases], axis=1)
    if extras.telescoping:
        found["is_well"] = is_well
    if _design_may_cut_off(problem, np.asarray(is_well.any(axis=1))):
        found["is_well"] = is_well
        demands = np.stack([case.state.demands for case in cases], axis=1)
        found["well_demands"] = np.minimum(demands, 0)
    if problem.runs_over_time and any(case.state.needing_supply for case in cases):
        found["other_customers"] = np.stack([case.state.other_customers for case in cases], axis=1)
    if problem.energy_case is not None:
        found["energy_weights"] = _energy_weights(problem, problem.energy_case)
    return CaseExtras(**found)


def _energy_weights(problem: Problem, case: int) -> np.ndarray:
    """As in EPANET, a day costs its energy, scaled to 24 h, and the whole demand charge."""
    period = problem.load_cases[case].period
    assert problem.energy and period
    weights = np.zeros((2, len(problem.load_cases)))
    weights[:, case] = DAY / period.duration, problem.network.energy.demand_charge
    return days_counted(problem.energy) * weights


def _gates_of_pipes(numbering: Numbering) -> np.ndarray:
    """The row of each pipe's gate (pipes,) among the equipment; past the last if it has none."""
    row_of_gate = {slot: row for row, slot in enumerate(numbering.equipment)}
    rows = [row_of_gate.get(slot, len(row_of_gate)) for slot in numbering.pipes]
    return np.array(rows, np.int32)


def _padded(rows: list[list[Any]], width: int) -> np.ndarray:
    """A table (rows, width), in which a short row repeats its last."""
    return np.array([row + row[-1:] * (width - len(row)) for row in rows]).reshape(-1, width)


def _bores(numbering: Numbering, pipes: PipeOptions) -> ByOption:
    """The bore in each of the solver's pipes; of the wider, where a duplicate is merged with it."""
    apart = {slot.link for slot in numbering.pipes if slot.duplicate}
    rows = []
    for slot in numbering.pipes:
        row = []
        for pipe, duplicate in pipes.built[slot.link]:
            own = [duplicate] if slot.duplicate else [pipe]
            laid = own if slot.link in apart else [pipe, duplicate]
            row.append(max((one.diameter for one in laid if one and not one.closed), default=0.0))
        rows.append(row)
    links = [slot.link for slot in numbering.pipes]
    return ByOption(_padded(rows, pipes.width), column=pipes.column[links])


def _meetings(problem: Problem, numbering: Numbering, pipes: PipeOptions) -> Meetings:
    network = numbering.network
    junctions = len(network.junctions)
    decided = {pipe.id for variable in problem.variables for pipe in variable.pipes}
    slots = [*numbering.pipes, *numbering.equipment]
    links = [network.links[slot.link] for slot in slots]
    ends = np.array(
        [[network.node_index[link.start], network.node_index[link.end]] for link in links]
    )
    is_pipe = np.arange(len(slots)) < len(numbering.pipes)
    is_ruled = is_pipe & np.array([link.id in decided for link in links])

    meeting: list[list[tuple[int, int]]] = [[] for _ in network.nodes]
    for row, slot in enumerate(slots):
        is_gate = not is_pipe[row] and slot.link < len(network.pipes)
        if not is_gate:
            meeting[ends[row, 0]].append((row, -1))
            meeting[ends[row, 1]].append((row, +1))

    def is_within_group(rows: list[int]) -> bool:
        return all(is_ruled[rows]) and len({pipes.column[slots[row].link] for row in rows}) == 1

    most = max(map(len, meeting[:junctions]))
    table = [pairs + [(len(slots), 0)] * (most - len(pairs)) for pairs in meeting[:junctions]]
    rows, inward = np.array(table).T
    return Meetings(
        links=rows.astype(np.int32),
        inward=inward[..., None].astype(float),
        is_ruled=np.append(is_ruled, False)[:, None],
        ends=np.minimum(ends[is_pipe].T, junctions).astype(np.int32),
        is_within_group=np.array(
            [[is_within_group([row for row, _ in pairs])] for pairs in meeting[:junctions]]
        ),
    )


def _size_bits(problem: Problem, width: int) -> ByOption:
    """For each word and variable, the bit that each option sets."""
    numbers = _padded(size_numbers(problem.variables), width)
    words = np.arange(numbers.max() // SIZES_PER_WORD + 1)[:, None, None]
    bits = np.where(numbers // SIZES_PER_WORD == words, 1 << numbers % SIZES_PER_WORD, 0)
    column = np.tile(np.arange(len(numbers), dtype=np.int32), len(words))
    return ByOption(bits.reshape(-1, width).astype(np.int32), column)


def _ratings(
    problem: Problem, numbering: Numbering, width: int
) -> tuple[np.ndarray, ByOption] | None:
    """The junctions at the ends of the rated pipes, and the head that each option allows there."""
    if not problem.has_ratings:
        return None
    network = problem.network
    junctions, rows, columns = [], [], []
    for column, variable in enumerate(problem.variables):
        ratings = [option.rating for option in variable.options]
        for junction in variable.junctions(network) if np.isfinite(ratings).any() else ():
            if numbering.connected[junction] and not isinstance(network.nodes[junction], Joint):
                ground = network.junctions[junction].elevation - numbering.datum
                junctions.append(junction)
                rows.append([ground + rating for rating in ratings])
                columns.append(column)
    if not rows:
        return None
    by_option = ByOption(_padded(rows, width), np.array(columns, np.int32))
    return np.array(junctions, np.int32), by_option


def _leaks(numbering: Numbering, pipes: PipeOptions) -> tuple[np.ndarray, ByOption] | None:
    """The leaks that omitting a pipe lessens, and what each pipe adds to them in each option."""
    is_laid = [[not built.pipe.closed for built in options] for options in pipes.built]
    shares = leak_shares(numbering.network)
    terms = {
        row: shares[outflow.node, outflow.exponent]
        for row, outflow in enumerate(numbering.outflows)
        if outflow.is_leak
    }
    terms = {row: own for row, own in terms.items() if not all(all(is_laid[pipe]) for pipe in own)}
    if not terms:
        return None
    most = max(map(len, terms.values()))
    table = np.zeros((most, len(terms), pipes.width))
    column = np.zeros((most, len(terms)), np.int32)
    for leak, own in enumerate(terms.values()):
        for place, (pipe, scale) in enumerate(own.items()):
            table[place, leak] = scale * _padded([is_laid[pipe]], pipes.width)[0]
            column[place, leak] = pipes.column[pipe]
    by_option = ByOption(table.reshape(-1, pipes.width), column.ravel())
    return np.array(list(terms), np.int32), by_option


def _sustaining_valves(numbering: Numbering) -> dict[str, np.ndarray]:
    links = [numbering.network.links[slot.link] for slot in numbering.equipment]
    rows = [row for row, link in enumerate(links) if isinstance(link, Valve) and link.kind == "PSV"]
    if not rows:
        return {}
    junctions = [numbering.node(links[row].start) for row in rows]
    return {
        "sustaining_valves": np.array(rows, np.int32),
        "sustained_junctions": np.array(junctions, np.int32),
    }


def _design_may_cut_off(problem: Problem, is_well: np.ndarray) -> bool:
    """Whether any of these junctions may hang on a pipe that only some designs have."""
    optional = {
        pipe.id
        for variable in problem.variables
        if any(option.action in ("omit", "duplicate") for option in variable.options)
        for pipe in variable.pipes
    }
    if not (optional and is_well.any()):
        return False
    network = problem.solved_network
    closed = closed_links(network, [case.state for case in problem.load_cases])
    firm = [
        link
        for link, in_cases in zip(network.links, closed, strict=True)
        if not in_cases.any() and link.id not in optional
    ]
    return bool((is_well & ~supplied_nodes(network, firm)[: len(is_well)]).any())
