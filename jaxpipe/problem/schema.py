"""The keys of a problem file."""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, PlainValidator, create_model

from jaxpipe.problem.limits import LIMIT_KINDS
from jaxpipe.reading.toml import Id, Number, Schema

FORMAT = 1


def _pipes(value: Any) -> str | list[str] | dict[str, str]:
    if isinstance(value, list) and all(type(name) in (str, int, float) for name in value):
        return [str(name) for name in value]
    if isinstance(value, dict) and list(value) == ["tag"] and type(value["tag"]) in (str, int):
        return {"tag": str(value["tag"])}
    if isinstance(value, str):
        return value
    raise ValueError('must be "all", a list of IDs, or { tag = "..." }.')


def _flatten(table: Any) -> Any:
    """TOML reads the bare ID in { J.1 = 20 } as a nested table."""
    if not isinstance(table, dict):
        return table
    flat: dict[Any, Any] = {}
    for name, value in table.items():
        inner = _flatten(value) if isinstance(value, dict) else {None: value}
        flat |= {name if rest is None else f"{name}.{rest}": entry for rest, entry in inner.items()}
    return flat


def _by_id_or_file(value: Any) -> str | dict[str, float]:
    value = _flatten(value)
    if isinstance(value, str) or (
        isinstance(value, dict) and all(type(v) in (int, float) for v in value.values())
    ):
        return value
    raise ValueError(
        'must be a table of numbers, such as { "J1" = 20 }, or the name of a CSV file.'
    )


def _all_or_ids(value: Any) -> str | list[str]:
    if isinstance(value, str):
        return value
    if isinstance(value, list) and all(type(name) in (str, int, float) for name in value):
        return [str(name) for name in value]
    raise ValueError('must be "all" or a list of IDs.')


AllOrIds = Annotated[Any, PlainValidator(_all_or_ids)]
ById = Annotated[dict[str, Number], BeforeValidator(_flatten)]
ByIdOrFile = Annotated[str | dict[str, float] | None, PlainValidator(_by_id_or_file)]


class SizeEntry(Schema):
    diameter: Number
    cost: Number
    roughness: Number | None = None
    cleaning_cost: Number | None = None


class CatalogEntry(Schema):
    file: str | None = None
    sizes: list[SizeEntry] | None = None
    roughness: Number | None = None


class DecisionEntry(Schema):
    pipes: Annotated[str | list[str] | dict[str, str], PlainValidator(_pipes)]
    actions: list[str]
    catalog: Id | None = None
    diameters: list[Number] | None = None
    group: bool = False


if TYPE_CHECKING:
    LimitsEntry = Schema
else:
    LimitsEntry = create_model(
        "LimitsEntry",
        __base__=Schema,
        **{kind.name: (Number | None, None) for kind in LIMIT_KINDS.values()},
        **{kind.name_at: (ByIdOrFile, None) for kind in LIMIT_KINDS.values()},
    )


class FireFlowEntry(Schema):
    nodes: AllOrIds
    flow: Number


class UncertaintyEntry(Schema):
    reliability: Number
    demand_cv: Number = 0.0
    roughness_cv: Number = 0.0


class CaseEntry(Schema):
    name: Id = ""
    time: Annotated[str, PlainValidator(str)] = "0"
    demand_multiplier: Number = 1.0
    demands: ById = {}
    extra_demands: ById = {}
    closed: list[Id] = []
    limits: LimitsEntry | None = None
    fire_flow: FireFlowEntry | None = None
    each_closed: AllOrIds = None


class ProblemEntry(Schema):
    format: int = FORMAT
    name: Id = ""
    currency: str = ""
    network: str
    catalogs: dict[str, CatalogEntry] = {}
    decisions: list[DecisionEntry] = []
    limits: LimitsEntry | None = None
    cases: list[CaseEntry] = []
    uncertainty: UncertaintyEntry | None = None
