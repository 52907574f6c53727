"""The keys of a problem file. An "entry" is one TOML table, in the network file's units.

These say only what type each value has. `problem_file` converts the entries into the classes of
`parts`, which say what the keys mean.
"""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, PlainValidator, create_model

from jaxpipe.problem.limits import LIMIT_KINDS
from jaxpipe.reading.toml_schema import Id, Number, Schema, is_number

FORMAT = 1  # the version of problem files and sweep files

# A value that may take several forms has a validator of its own, since pydantic would give one
# error for each form. Its message follows the name of the key.


def _is_list_of_ids(value: Any) -> bool:
    if not isinstance(value, list):
        return False
    return all(isinstance(name, str) or is_number(name) for name in value)


def _all_or_ids(value: Any) -> str | list[str]:
    """Accept a list of IDs, or any text: that it is "all" is checked with the problem."""
    if isinstance(value, str):
        return value
    if _is_list_of_ids(value):
        return [str(name) for name in value]
    raise ValueError('must be "all" or a list of IDs.')


def _all_or_ids_or_tag(value: Any) -> str | list[str] | dict[str, str]:
    """Accept what `_all_or_ids` does, or a table whose only key is `tag`."""
    if isinstance(value, str) or _is_list_of_ids(value):
        return _all_or_ids(value)
    has_only_a_tag = isinstance(value, dict) and list(value) == ["tag"]
    if has_only_a_tag and type(value["tag"]) in (str, int):
        return {"tag": str(value["tag"])}
    raise ValueError('must be "all", a list of IDs, or { tag = "..." }.')


def _join_dotted_ids(table: Any) -> Any:
    """Restore an ID with a dot: TOML reads { J.1 = 20 } as the nested { J = { 1 = 20 } }."""
    if not isinstance(table, dict):
        return table
    flat = {}
    for name, value in table.items():
        if isinstance(value, dict):
            for rest_of_name, inner_value in _join_dotted_ids(value).items():
                flat[f"{name}.{rest_of_name}"] = inner_value
        else:
            flat[name] = value
    return flat


def _numbers_by_id_or_file(value: Any) -> str | dict[str, float]:
    """Accept a table of numbers by ID, or the name of the CSV file that holds one."""
    if isinstance(value, str):
        return value
    table = _join_dotted_ids(value)
    if isinstance(table, dict) and all(is_number(number) for number in table.values()):
        return table
    raise ValueError(
        'must be a table of numbers, such as { "J1" = 20 }, or the name of a CSV file.'
    )


def _flag_or_ids(value: Any) -> bool | list[str]:
    """Accept true, false or a list of IDs."""
    if isinstance(value, bool):
        return value
    if _is_list_of_ids(value):
        return [str(name) for name in value]
    raise ValueError("must be true, false or a list of IDs.")


def _flag_or_runs(value: Any) -> bool | str:
    """Accept true, false or "runs"."""
    if isinstance(value, bool) or value == "runs":
        return value
    raise ValueError('must be true, false or "runs".')


def _points(value: Any) -> list[tuple[float, float]]:
    """Accept a list of pairs of numbers."""
    is_list = isinstance(value, list) and all(isinstance(point, list) for point in value)
    if is_list and all(len(point) == 2 and all(map(is_number, point)) for point in value):
        return [(float(x), float(y)) for x, y in value]
    raise ValueError(
        "must be a list of points, such as [[35, 60]] or [[0, 80], [35, 60], [60, 20]]."
    )


def _number_or_points(value: Any) -> float | list[tuple[float, float]]:
    """Accept a number, or what `_points` does."""
    if is_number(value):
        return float(value)
    try:
        return _points(value)
    except ValueError:
        raise ValueError("must be a number, or points such as [[20, 65], [35, 78]].") from None


def _number_or_numbers(value: Any) -> float | list[float]:
    """Accept a number or a list of numbers."""
    if is_number(value):
        return float(value)
    if isinstance(value, list) and all(map(is_number, value)):
        return [float(number) for number in value]
    raise ValueError("must be a number or a list of numbers.")


Points = Annotated[Any, PlainValidator(_points)]
NumberOrPoints = Annotated[Any, PlainValidator(_number_or_points)]
NumberOrNumbers = Annotated[Any, PlainValidator(_number_or_numbers)]
FlagOrRuns = Annotated[Any, PlainValidator(_flag_or_runs)]
FlagOrIds = Annotated[Any, PlainValidator(_flag_or_ids)]
AllOrIds = Annotated[Any, PlainValidator(_all_or_ids)]
AllOrIdsOrTag = Annotated[Any, PlainValidator(_all_or_ids_or_tag)]
NumbersById = Annotated[dict[str, Number], BeforeValidator(_join_dotted_ids)]
NumbersByIdOrFile = Annotated[str | dict[str, float] | None, PlainValidator(_numbers_by_id_or_file)]
TimeText = Annotated[str, PlainValidator(str)]  # TOML may have read it as a number or a time


class SizeEntry(Schema):
    """One of a catalogue's `sizes`, or one row of its price list."""

    diameter: Number
    cost: Number
    roughness: Number | None = None
    cleaning_cost: Number | None = None
    internal_diameter: Number | None = None
    product: Id | None = None
    pressure_rating: Number | None = None


class CatalogEntry(Schema):
    """A table [catalogs.NAME], which gives either a price list's `file` or its own `sizes`."""

    file: str | None = None
    sheet: Id | None = None  # of a workbook that has several
    sizes: list[SizeEntry] | None = None
    roughness: Number | None = None  # of the sizes that state none


class PumpModelEntry(Schema):
    """One of a decision's `models`."""

    name: Id
    curve: Points
    cost: Number
    efficiency: NumberOrPoints = None


class TankSizeEntry(Schema):
    """One of a decision's `sizes`."""

    diameter: Number
    cost: Number
    elevation: Number | None = None
    max_level: Number | None = None


class DecisionEntry(Schema):
    """A table [[decisions]], which has one of `pipes`, `pumps`, `tanks` and `valves`."""

    pipes: AllOrIdsOrTag = None
    pumps: AllOrIds = None
    tanks: AllOrIds = None
    valves: AllOrIds = None
    actions: list[str]
    catalog: Id | None = None  # its name, which is needed only if there are several
    diameters: list[Number] | None = None
    group: FlagOrRuns = False
    models: list[PumpModelEntry] = []
    step: TimeText | None = None
    speeds: list[Number] | None = None
    tank: Id | None = None
    levels: list[Number] = []
    sizes: list[TankSizeEntry] = []
    settings: list[Number] = []


class EnergyEntry(Schema):
    """The table [energy]."""

    days: Number | None = None
    years: Number | None = None
    discount_rate: Number | None = None
    price: NumberOrNumbers = None
    efficiency: Number | None = None


# The table [limits], or a case's. Its keys follow from LIMIT_KINDS, so it is made at run time,
# where a type checker cannot follow.
if TYPE_CHECKING:
    LimitsEntry = Schema
else:
    _VALUED = [kind for kind in LIMIT_KINDS.values() if kind.has_values]
    LimitsEntry = create_model(
        "LimitsEntry",
        __base__=Schema,
        **{kind.name: (Number | None, None) for kind in _VALUED},
        **{kind.name_at: (NumbersByIdOrFile, None) for kind in _VALUED},
        **{name: (FlagOrIds, None) for name, kind in LIMIT_KINDS.items() if not kind.has_values},
        telescoping=(bool | None, None),
        max_sizes=(Number | None, None),
    )


class FireFlowEntry(Schema):
    """A case's `fire_flow`."""

    nodes: AllOrIds
    flow: Number
    start: TimeText = "0"
    duration: TimeText | None = None


class UncertaintyEntry(Schema):
    """The table [uncertainty]."""

    reliability: Number
    demand_cv: Number = 0.0
    roughness_cv: Number = 0.0


class CaseEntry(Schema):
    """A table [[cases]]."""

    name: Id = ""
    time: TimeText = "0"
    duration: TimeText | None = None
    demand_multiplier: Number = 1.0
    demands: NumbersById = {}
    extra_demands: NumbersById = {}
    closed: list[Id] = []
    limits: LimitsEntry | None = None
    fire_flow: FireFlowEntry | None = None
    each_closed: AllOrIds = None


class ProblemEntry(Schema):
    """A whole problem file."""

    format: int = FORMAT
    name: Id = ""
    currency: str = ""
    network: str  # the path of its .inp file
    catalogs: dict[str, CatalogEntry] = {}
    decisions: list[DecisionEntry] = []
    limits: LimitsEntry | None = None
    cases: list[CaseEntry] = []
    uncertainty: UncertaintyEntry | None = None
    energy: EnergyEntry | None = None
