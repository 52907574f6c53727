"""Decisions resolved into numbered options."""

from collections.abc import Iterator, Sequence
from typing import get_args

from jaxpipe.network.model import Network, Pipe
from jaxpipe.network.units import from_si
from jaxpipe.problem.decisions.variable import Option, Variable, find_size
from jaxpipe.problem.parts import Action, Decision, Size
from jaxpipe.reading.faults import Fault, Faults, InputError, listed, unknown

ACTIONS: tuple[Action, ...] = get_args(Action)
MAX_OPTIONS = 1024


def resolve_variables(
    network: Network, decisions: Sequence[Decision], faults: Faults
) -> tuple[Variable, ...]:
    variables = []
    taken: set[str] = set()
    for index, decision in enumerate(decisions):
        with faults.at(key=("decisions", index)):
            if found := [
                *_pipe_faults(network, decision, taken),
                *_option_faults(network, decision),
            ]:
                raise InputError(*found)
            names = (
                [pipe.id for pipe in network.pipes] if decision.pipes == "all" else decision.pipes
            )
            pipes = tuple(network.pipes[network.link_index[name]] for name in names)
            if "clean" in decision.actions:
                _check_cleanable(network, pipes, decision.catalog)
            for group in [pipes] if decision.group else [(pipe,) for pipe in pipes]:
                variables.append(
                    Variable(group, _options(group, decision), tuple(decision.catalog))
                )
    return tuple(variables)


def _pipe_faults(network: Network, decision: Decision, taken: set[str]) -> Iterator[Fault]:
    known = dict.fromkeys(pipe.id for pipe in network.pipes)
    if isinstance(decision.pipes, str) and decision.pipes != "all":
        yield Fault(
            f'pipes must be "all" or a list of IDs, such as ["{decision.pipes}"].', key=("pipes",)
        )
        return
    names = list(known) if decision.pipes == "all" else decision.pipes
    if not names:
        yield Fault("this decision has no pipes. List at least one.", key=("pipes",))
    controlled = {control.link for control in network.controls}
    repeated = []
    for name in names:
        key = ("pipes", name)
        if name in network.link_index and name not in known:
            yield Fault(f"'{name}' is a pump or a valve. Only pipes can be decided.", key=key)
        elif name not in known:
            yield Fault(unknown("pipe", str(name), known), key=key)
        elif name in taken:
            repeated.append(name)
        elif name in controlled and "omit" in decision.actions:
            yield Fault(
                f"pipe {name} cannot be omitted while a control acts on it. Remove the control.",
                key=key,
            )
        taken.add(name)
    if repeated:
        yield Fault(
            f"these pipes are decided twice: {listed(repeated)}. List each once.", key=("pipes",)
        )


def _option_faults(network: Network, decision: Decision) -> Iterator[Fault]:
    if not decision.actions or isinstance(decision.actions, str):
        yield Fault(f"actions must list at least one of {', '.join(ACTIONS)}.", key=("actions",))
        return
    for action in decision.actions:
        if action not in ACTIONS:
            yield Fault(unknown("action", action, ACTIONS), key=("actions", action))
    if not decision.catalog and {"clean", "size", "duplicate"} & set(decision.actions):
        yield Fault("these actions need a catalogue of sizes. Add one.", key=("actions",))
    if len(decision.catalog) > MAX_OPTIONS // 2 - 2:
        yield Fault(f"a catalogue may have at most {MAX_OPTIONS // 2 - 2} sizes.", key=("catalog",))
        return
    for place, size in enumerate(decision.catalog):
        for cause in size_causes(size, decision.catalog[:place]):
            yield Fault(f"size {place + 1} of the catalogue: {cause}", key=("catalog",))
    if decision.diameters is not None and not len(decision.diameters):
        yield Fault(
            "diameters is empty. List some, or leave it out to use them all.", key=("diameters",)
        )
    for diameter in () if decision.diameters is None else decision.diameters:
        if find_size(decision.catalog, diameter) is None:
            sizes = [
                f"{from_si(size.diameter, network.units.diameter):g}" for size in decision.catalog
            ]
            shown = f"{from_si(diameter, network.units.diameter):g} {network.units.diameter_name}"
            yield Fault(
                f"the catalogue has no diameter {shown}. It has {listed(sizes)}.",
                key=("diameters",),
            )


def size_causes(size: Size, earlier: Sequence[Size]) -> Iterator[str]:
    """What is wrong with one row of a catalogue."""
    for name, value in vars(size).items():
        if value is None:
            continue
        if not abs(value) < 1e15:
            yield f"the {name} must be a finite number."
        elif value < 0 and "cost" in name:
            yield f"the {name} must not be negative."
        elif value <= 1e-12 and "cost" not in name:
            yield f"the {name} must be greater than zero."
    if find_size(earlier, size.diameter):
        yield "this diameter is listed twice. Keep one row for it."


def _check_cleanable(network: Network, pipes: Sequence[Pipe], catalog: Sequence[Size]) -> None:
    for name in ("cleaning_cost", "roughness"):
        lacking = [
            f"{pipe.id} ({from_si(pipe.diameter, network.units.diameter):g} {network.units.diameter_name})"
            for pipe in pipes
            if getattr(find_size(catalog, pipe.diameter), name, None) is None
        ]
        if lacking:
            message = f"the catalogue has no {name} for the diameter of pipe {listed(lacking)}."
            raise InputError(
                Fault(f"{message} Add it, or drop the action clean.", key=("actions",))
            )


def _options(pipes: Sequence[Pipe], decision: Decision) -> tuple[Option, ...]:
    sizes = list(decision.catalog)
    if decision.diameters is not None:
        chosen = [find_size(sizes, diameter) for diameter in decision.diameters]
        sizes = [size for size in sizes if size in chosen]
    length = sum(pipe.length for pipe in pipes)
    options = []
    for action in set(decision.actions):
        if action in ("size", "duplicate"):
            options += [Option(action, size, length * size.cost) for size in sizes]
        elif action == "clean":
            prices = [
                getattr(find_size(decision.catalog, pipe.diameter), "cleaning_cost", 0)
                for pipe in pipes
            ]
            options.append(
                Option(
                    action,
                    None,
                    sum(p.length * price for p, price in zip(pipes, prices, strict=True)),
                )
            )
        else:
            options.append(Option(action, None, 0.0))

    def rank(option: Option) -> tuple[float, int, float]:
        cost = float(f"{option.cost:.12g}")  # rounding must not break a tie
        return cost, ACTIONS.index(option.action), option.size.diameter if option.size else 0.0

    return tuple(sorted(options, key=rank))
