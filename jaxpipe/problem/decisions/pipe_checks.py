"""What can be wrong with a decision on pipes. A fault's key is relative to the decision."""

from collections.abc import Iterator, Sequence

from jaxpipe.network.model import Network, Pipe
from jaxpipe.network.units import Units, from_si
from jaxpipe.problem.catalog import size_to_clean, sizes_of_diameter
from jaxpipe.problem.catalog_checks import size_causes
from jaxpipe.problem.decisions.pipe_actions import ACTIONS, ACTIONS_WITH_A_CATALOG
from jaxpipe.problem.parts import Decision, Size
from jaxpipe.reading.faults import Fault, InputError, listed, unknown

MAX_OPTIONS = 1024  # of one variable
# Each size may give two options, and there must be room to leave, omit and clean.
_MAX_SIZES = MAX_OPTIONS // 2 - 2


def check_decision(network: Network, decision: Decision, decided: set[str]) -> None:
    """Raise an InputError that lists what is wrong with a decision's pipes, actions and sizes.

    `decided` holds the pipes of the earlier decisions, and gains those of this one.
    """
    faults = [*_pipe_faults(network, decision, decided), *_option_faults(decision, network.units)]
    if faults:
        raise InputError(*faults)


def check_cleanable(pipes: Sequence[Pipe], catalog: Sequence[Size], units: Units) -> None:
    """Raise an InputError unless the catalogue gives each pipe's cost and roughness if cleaned."""
    for column in ("cleaning_cost", "roughness"):
        lacking = []
        for pipe in pipes:
            size = size_to_clean(catalog, pipe.diameter)
            if size is None or getattr(size, column) is None:
                diameter = _in_file_units(pipe.diameter, units)
                lacking.append(f"{pipe.id} ({diameter} {units.diameter_name})")
        if lacking:
            cause = f"the catalogue has no {column} for the diameter of pipe {listed(lacking)}."
            raise InputError(Fault(f"{cause} Add it, or drop the action clean.", key=("actions",)))


def listed_diameters(sizes: Sequence[Size], units: Units) -> str:
    """List the diameters of these sizes for a message, in the network file's unit."""
    return listed(list(dict.fromkeys(_in_file_units(size.diameter, units) for size in sizes)))


def _pipe_faults(network: Network, decision: Decision, decided: set[str]) -> Iterator[Fault]:
    """Yield the faults in a decision's list of pipes, and add those pipes to `decided`."""
    if isinstance(decision.pipes, str) and decision.pipes != "all":
        message = f'pipes must be "all" or a list of IDs, such as ["{decision.pipes}"].'
        yield Fault(message, key=("pipes",))
        return
    known = dict.fromkeys(pipe.id for pipe in network.pipes)
    names = list(known) if decision.pipes == "all" else decision.pipes
    if not names:
        yield Fault("this decision has no pipes. List at least one.", key=("pipes",))

    operated = {control.link: "control" for control in network.controls}
    for rule in network.rules:
        operated |= {action.link: "rule" for action in (*rule.if_true, *rule.if_false)}
    repeated = []
    for name in names:
        key = ("pipes", name)
        if name not in network.link_index:
            yield Fault(unknown("pipe", str(name), known), key=key)
        elif name not in known:
            message = f"'{name}' is a pump or a valve. Give it a decision with pumps or valves."
            yield Fault(message, key=key)
        elif name in decided:
            repeated.append(name)
        elif name in operated and "omit" in decision.actions:
            cause = f"pipe {name} cannot be omitted while a {operated[name]} acts on it."
            yield Fault(f"{cause} Remove the {operated[name]}, or the action omit.", key=key)
        decided.add(name)
    if repeated:
        message = f"these pipes are decided twice: {listed(repeated)}. List each once."
        yield Fault(message, key=("pipes",))


def _option_faults(decision: Decision, units: Units) -> Iterator[Fault]:
    """Yield the faults in a decision's actions, catalogue and diameters."""
    if not decision.actions or isinstance(decision.actions, str):
        yield Fault(f"actions must list at least one of {', '.join(ACTIONS)}.", key=("actions",))
        return
    for action in decision.actions:
        if action not in ACTIONS:
            yield Fault(unknown("action", action, ACTIONS), key=("actions", action))

    if decision.group not in (True, False, "runs"):
        yield Fault('group must be true, false or "runs".', key=("group",))

    catalog = decision.catalog
    needs_catalog = any(action in ACTIONS_WITH_A_CATALOG for action in decision.actions)
    if needs_catalog and not catalog:
        yield Fault("these actions need a catalogue of sizes. Add one.", key=("actions",))
    if len(catalog) > _MAX_SIZES:
        yield Fault(f"a catalogue may have at most {_MAX_SIZES} sizes.", key=("catalog",))
        return
    for index, size in enumerate(catalog):
        for cause in size_causes(size, earlier=catalog[:index]):
            yield Fault(f"size {index + 1} of the catalogue: {cause}", key=("catalog",))

    if decision.diameters is not None:
        for cause in _diameter_causes(decision.diameters, catalog, units):
            yield Fault(cause, key=("diameters",))


def _diameter_causes(
    diameters: Sequence[float], catalog: Sequence[Size], units: Units
) -> Iterator[str]:
    """Yield what is wrong with the diameters to which a decision narrows its catalogue."""
    if len(diameters) == 0:
        yield "diameters is empty. List some, or leave it out to use them all."
    for diameter in diameters:
        if not sizes_of_diameter(catalog, diameter):
            wanted = f"{_in_file_units(diameter, units)} {units.diameter_name}"
            offered = listed_diameters(catalog, units)
            yield f"the catalogue has no diameter {wanted}. It has {offered}."


def _in_file_units(diameter: float, units: Units) -> str:
    """A diameter in m as the number that the network's file would state."""
    return f"{from_si(diameter, units.diameter):g}"
