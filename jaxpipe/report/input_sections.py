"""The report's record of a run: all that is needed to repeat it."""

from jaxpipe.network.model import contents
from jaxpipe.network.units import from_si
from jaxpipe.problem.limits import LIMIT_KINDS
from jaxpipe.problem.problem import Problem
from jaxpipe.report.blocks import Blocks, Heading, Table
from jaxpipe.report.formatting import counted, diameter
from jaxpipe.report.json_form import settings_in_file_units
from jaxpipe.search.result import Result
from jaxpipe.version import __version__

_FORMULAS = {"H-W": "Hazen-Williams", "D-W": "Darcy-Weisbach", "C-M": "Chezy-Manning"}


def record(result: Result) -> Blocks:
    problem, network = result.problem, result.problem.network
    # Names alone: a client has no use for the folders of the engineer's machine.
    files = dict.fromkeys(
        path.name for path in (*problem.files, *([network.file.path] if network.file else []))
    )
    settings = settings_in_file_units(result.settings, network.units)
    run = [
        ("Program", f"jaxpipe {__version__}"),
        ("Method", result.method),
        *(
            (name.replace("_", " ").capitalize(), _setting(name, value))
            for name, value in settings.items()
        ),
        ("Work", work_done(result)),
        ("Stopped", result.stopped),
    ]
    yield Heading("The run")
    yield Table((), run, left_aligned=(0, 1))
    if result.stopped != "finished":
        yield "This run was cut short by the clock or by hand, so a repeat may end at another design."
    inputs = [
        ("Files", ", ".join(files) or "None: the problem was built in Python"),
        ("Hash of the inputs", problem.digest),
        ("Network", contents(network)),
        ("Head loss", _FORMULAS[network.headloss]),
        ("Decisions", f"{len(problem.variables):,}"),
        ("Load cases", f"{len(problem.load_cases):,}"),
        *_limits(problem),
    ]
    if problem.uncertainty:
        inputs.append(
            (
                "Uncertainty",
                ", ".join(f"{key} {value:g}" for key, value in vars(problem.uncertainty).items()),
            )
        )
    yield Heading("The inputs")
    yield Table((), inputs, left_aligned=(0, 1))
    yield from _price_lists(problem)


def work_done(result: Result) -> str:
    """How many designs were solved, in what time and on what device."""
    designs = counted(result.evaluations, "design")
    return f"{designs} solved in {result.seconds:.1f} s on the {result.device.upper()}"


def _setting(name: str, value: object) -> str:
    if name == "time" and isinstance(value, int):
        return f"{value // 3600}:{value // 60 % 60:02}:{value % 60:02}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value))
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _limits(problem: Problem) -> list[tuple[str, str]]:
    rows = []
    for limit, kind in LIMIT_KINDS.items():
        bounds = {
            bound for case in problem.load_cases for bound in set(case.limits[limit].tolist())
        }
        if finite := sorted(bound for bound in bounds if abs(bound) < float("inf")):
            unit, name = kind.unit(problem.network.units)
            span = " to ".join(
                dict.fromkeys(f"{from_si(bound, unit):g}" for bound in (finite[0], finite[-1]))
            )
            rows.append(
                (
                    kind.title,
                    f"{span} {name}" + (", by place and load case" if len(bounds) > 1 else ""),
                )
            )
    return rows


def _price_lists(problem: Problem) -> Blocks:
    units, formula = problem.network.units, problem.network.headloss
    catalogs = dict.fromkeys(
        tuple(decision.catalog) for decision in problem.decisions if decision.catalog
    )
    per = f"per {units.length_name}"
    for number, catalog in enumerate(catalogs, 1):
        columns = {
            f"Diameter ({units.diameter_name})": [
                diameter(size.diameter, units) for size in catalog
            ],
            f"Price {per}": [f"{size.cost * units.length:,.2f}" for size in catalog],
            f"Cleaning {per}": [
                "" if size.cleaning_cost is None else f"{size.cleaning_cost * units.length:,.2f}"
                for size in catalog
            ],
            "Roughness": [
                ""
                if size.roughness is None
                else f"{from_si(size.roughness, units.roughness(formula)):g}"
                for size in catalog
            ],
        }
        filled = {heading: cells for heading, cells in columns.items() if any(cells)}
        title = f"Price list {number}" if len(catalogs) > 1 else "Price list"
        yield Heading(title)
        yield Table(list(filled), list(zip(*filled.values(), strict=True)), left_aligned=())
