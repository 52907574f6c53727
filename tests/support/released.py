"""What a release promises: its interface, and the problems and runs behind tests/data/released.

This uses the public interface alone, so it also runs against an earlier release.
"""

import dataclasses
import inspect
from dataclasses import replace

import click

import jaxpipe
from jaxpipe import Case, Decision, FireFlow, Limits, Problem, Size, Uncertainty
from jaxpipe.cli.main import main
from tests.support.cases import AWKWARD, ROOT

RELEASED = ROOT / "tests" / "data" / "released"
SWEEP_SETTINGS = [
    {"generations": 4},
    {"generations": 2, "mutation": 0.1},
    {"generations": 6, "population": 50},
]


def with_fires(gessler):
    """The paper's problem with so many load cases that a search chooses among them."""
    fires = [Case(f"{flow} m3/s", fire_flow=FireFlow("all", flow)) for flow in (0.01, 0.02)]
    return replace(gessler, cases=[*gessler.cases, *fires])


def hashed_problems():
    """By name. Between them they hold every class and limit that goes into a digest."""
    network = jaxpipe.read_network(RELEASED / "every-element.inp")
    catalog = [Size(0.15, 40.0, 130.0, cleaning_cost=7.5), Size(0.1, 25.0)]
    decisions = [
        Decision(["P1"], ["leave", "clean", "duplicate"], catalog),
        Decision(["P2", "P3"], ["size"], catalog, group=True),
    ]
    limits = Limits(
        min_pressure=20,
        max_pressure_at={"J1": 80},
        min_head=25,
        max_velocity=2,
        max_headloss_gradient_at={"P1": 10},
    )
    cases = [
        Case("evening", time=7200, demand_multiplier=1.5, closed=["P4"]),
        Case(fire_flow=FireFlow(["J2"], 0.01), each_closed=["P1"]),
    ]
    uncertainty = Uncertainty(reliability=0.9, demand_cv=0.1)
    return {
        "gessler": jaxpipe.load_problem("gessler"),
        "every element": Problem(network, decisions, limits, cases),
        "uncertain": Problem(network, decisions, limits, uncertainty=uncertainty),
        "other scripts": Problem(jaxpipe.read_network(AWKWARD / "utf8-bom-non-latin-ids.inp")),
    }


def parameters(function):
    """Each as `position: name=default`; the position is `*` for a keyword alone."""
    found = []
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = "*" if parameter.kind == parameter.KEYWORD_ONLY else position
        default = ""
        if parameter.default is not parameter.empty:
            default = "=<function>" if callable(parameter.default) else f"={parameter.default!r}"
        found.append(f"{place}: {parameter.name}{default}")
    return found


def attributes(kind):
    """The public names that jaxpipe gives a class."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("jaxpipe")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def python_interface():
    """For each public name, its parameters, and its attributes with a dot in front."""
    interface = {}
    for name in jaxpipe.__all__:
        value = getattr(jaxpipe, name)
        interface[name] = []
        if inspect.isfunction(value) or dataclasses.is_dataclass(value):
            interface[name] += parameters(value)
        if inspect.isclass(value):
            interface[name] += [f".{attribute}" for attribute in attributes(value)]
    for name, kind in returned_classes().items():
        interface[name] = [f".{attribute}" for attribute in attributes(kind)]
    return interface


def returned_classes():
    """The classes that users meet in what the public functions return, by how they reach them."""
    found = {}

    def follow(path, annotation):
        for inner in getattr(annotation, "__args__", ()):
            follow(path, inner)
        is_ours = inspect.isclass(annotation) and annotation.__module__.startswith("jaxpipe")
        if not is_ours or getattr(jaxpipe, annotation.__name__, None) is annotation:
            return
        found[path] = annotation
        follow_attributes(path, annotation)

    def follow_attributes(path, kind):
        annotations = inspect.get_annotations(kind)
        for name, member in vars(kind).items():
            if getter := getattr(member, "fget", None) or getattr(member, "func", None):
                annotations[name] = inspect.signature(getter).return_annotation
        for name, annotation in annotations.items():
            if not name.startswith("_"):
                follow(f"{path}.{name}", annotation)

    for name in jaxpipe.__all__:
        value = getattr(jaxpipe, name)
        if inspect.isfunction(value):
            follow(f"{name}()", inspect.signature(value).return_annotation)
        elif inspect.isclass(value):
            follow_attributes(name, value)
    return found


def command_interface():
    """For each command, its arguments and flags, with the kind of value that each takes."""
    interface = {}
    for name, command in [("", main), *main.commands.items()]:
        entries = []
        for position, parameter in enumerate(command.params):
            if isinstance(parameter, click.Argument):
                default = parameter.default if isinstance(parameter.default, str) else None
                entries.append(f"argument {position}, by default {default}")
                continue
            for flag in (*parameter.opts, *parameter.secondary_opts):
                if isinstance(parameter.type, click.Choice):
                    entries += [f"{flag} {choice}" for choice in parameter.type.choices]
                else:
                    entries.append(flag if parameter.is_flag else f"{flag} {parameter.type.name}")
        interface[f"jaxpipe {name}".strip()] = entries
    return interface
