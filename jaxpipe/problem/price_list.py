"""A price list as a supplier sends it, read in the network file's units."""

import re
import unicodedata
from functools import partial
from pathlib import Path
from typing import NamedTuple

from jaxpipe.network.model import Network
from jaxpipe.problem import column_units
from jaxpipe.problem.column_units import Measure, Price, UnitReader
from jaxpipe.problem.price_headings import implied_unit, is_outside_diameter, name_columns
from jaxpipe.problem.schema import SizeEntry
from jaxpipe.reading.cells import unguarded
from jaxpipe.reading.faults import Faults, InputError
from jaxpipe.reading.numbers import readings
from jaxpipe.reading.tables import Columns, Table, TableRow, read_table

EXAMPLE_NOTE = "example price"  # `init` writes this beside each price, for its reader alone

_OPTIONAL = (
    "internal_diameter",
    "roughness",
    "cleaning_cost",
    "pressure_rating",
    "product",
    "material",
    "class",
)
_LABELS = ("product", "material", "class", "sdr", "pn")  # in the order that a product names them
_NOMINAL_PRESSURE = re.compile(r"\bPN ?(\d+(?:[.,]\d+)?)\b", re.IGNORECASE)  # in bar
_BORE_SHARES = (0.55, 1.25)  # of the nominal diameter, between which a column "ID" is a bore
_TOTAL = re.compile(r"((grand|sub)[ -]?)?(tota+le?|summe|gesamt|somme|suma|razem):?", re.IGNORECASE)
_THOUSANDS = re.compile(r"\d{3}(\.\d+)?")  # what follows the comma of 1,082.50


class PriceRow(NamedTuple):
    """One row of a price list, in the network file's units."""

    line: int
    size: SizeEntry


def read_price_list(
    path: Path, network: Network, *, sheet: str | None = None, currency: str = ""
) -> list[PriceRow]:
    """Read a CSV file or a workbook that has at least a diameter and a cost in each row."""
    measures = _measures(network)
    columns = Columns(
        required=("diameter", "cost"),
        optional=_OPTIONAL,
        numeric=[name for name in measures if name != "id"],
        remarks=(EXAMPLE_NOTE,),
        namer=partial(name_columns, headloss=network.headloss),
    )
    table = read_table(path, columns, sheet=sheet)
    faults = Faults(path)
    reader = _SizeReader(table, measures, faults)

    prices: list[PriceRow] = []
    for row in table.rows:
        if _is_remark(row):
            faults.warn("this row is not a size, and is not used.", row.line)
            continue
        with faults.at(row.line):
            price = PriceRow(row.line, reader.size(row))
            _refuse_split_price(table, row, price.size, prices)
            prices.append(price)
    if not prices and not faults.found:
        faults.add("the table has no sizes below its header.", table.header_line)
    faults.raise_any()
    reader.warn_of_doubts([price.size for price in prices])
    stated = column_units.currency_in(table.headings["cost"].text)
    if stated and column_units.currency_in(currency) not in (None, stated):
        message = f"the prices are in {stated}, and are not converted to the problem's {currency}."
        faults.warn(message, table.header_line)
    return prices


def _measures(network: Network) -> dict[str, Measure | Price]:
    units = network.units
    widths = ("diameter", "internal_diameter", "outside_diameter", "wall", "id")
    return {
        **dict.fromkeys(widths, column_units.diameters(units)),
        "cost": Price(units),
        "cleaning_cost": Price(units),
        "roughness": column_units.roughnesses(units, network.headloss),
        "pressure_rating": column_units.measure_of("pressure", units),
    }


def _is_remark(row: TableRow) -> bool:
    """Whether a row is a total, or one cell of words such as a footnote or a section's title."""
    filled = [cell for cell in row.written if cell]
    is_words = len(filled) == 1 and re.search(r"[^\W\d]{3}|^\D*$", filled[0]) is not None
    return is_words or _TOTAL.fullmatch(filled[0]) is not None


def _refuse_split_price(
    table: Table, row: TableRow, size: SizeEntry, earlier: list[PriceRow]
) -> None:
    """Refuse a price such as 1,082 whose comma has made two cells of it."""
    place = table.places["cost"]
    cost, following = [*row.written, ""][place : place + 2]
    if not (cost.isdigit() and _THOUSANDS.fullmatch(following)):
        return
    if any(other.diameter < size.diameter and other.cost > 10 * size.cost for _, other in earlier):
        raise InputError(
            f"the cost is {cost} and the next cell is {following}, though a smaller size costs far"
            f" more. If the cost is {cost},{following}, write it without the comma."
        )


class _SizeReader:
    """Makes a size of each row of one price list."""

    def __init__(self, table: Table, measures: dict[str, Measure | Price], faults: Faults) -> None:
        self._table = table
        self._measures = measures
        self._faults = faults
        self._numbers = UnitReader(table, measures, faults)
        self._id_is_bore = all(self._id_may_be_bore(row) for row in table.rows if row.cells)

    def size(self, row: TableRow) -> SizeEntry:
        """Read one row."""
        return SizeEntry(
            diameter=self._number(row, "diameter"),
            cost=self._price(row, "cost"),
            roughness=self._optional(row, "roughness"),
            cleaning_cost=self._price(row, "cleaning_cost")
            if "cleaning_cost" in row.cells
            else None,
            internal_diameter=self._bore(row),
            product=self._product(row) or None,
            pressure_rating=self._rating(row),
        )

    def warn_of_doubts(self, sizes: list[SizeEntry]) -> None:
        """Warn of a column that could not be put to use."""
        headings = self._table.headings
        warn = partial(self._faults.warn, line=self._table.header_line)
        if "id" in headings and not self._id_is_bore:
            warn(f"the column '{headings['id'].text}' is not used.")

        signs = [name for name in headings if name in ("outside_diameter", "wall", "sdr")]
        signs += ["diameter"] if is_outside_diameter(headings["diameter"]) else []
        if signs and all(size.internal_diameter is None for size in sizes):
            warn(
                f"the column '{headings[signs[0]].text}' suggests that the bore is not the"
                " diameter, but does not give it. The diameter is used as the bore."
                " Add a column internal_diameter."
            )

    def _number(self, row: TableRow, column: str) -> float:
        unit = implied_unit(self._table.headings[column])
        return self._numbers.number(row, column, default_unit=unit)

    def _optional(self, row: TableRow, column: str) -> float | None:
        return None if row.cells.get(column, "-") == "-" else self._number(row, column)

    def _price(self, row: TableRow, column: str) -> float:
        per = row.cells.get("price_unit")
        unit = "" if per is None else per if "/" in per else f"per {per.removeprefix('per ')}"
        return self._numbers.number(row, column, default_unit=unit)

    def _id_may_be_bore(self, row: TableRow) -> bool:
        try:
            share = self._number(row, "id") / self._number(row, "diameter")
        except (InputError, KeyError, ZeroDivisionError):
            return False
        return _BORE_SHARES[0] <= share <= _BORE_SHARES[1]

    def _bore(self, row: TableRow) -> float | None:
        """The bore as stated, or else from the outside diameter and the wall or the SDR."""
        stated = self._optional(row, "id" if self._id_is_bore else "internal_diameter")
        if stated is not None:
            return stated
        outside = self._optional(row, "outside_diameter")
        if outside is None and is_outside_diameter(self._table.headings["diameter"]):
            outside = self._number(row, "diameter")
        if outside is None:
            return None
        if wall := self._optional(row, "wall"):
            return outside - 2 * wall
        if ratio := re.search(r"DR ?([1-9]\d*(?:[.,]\d+)?)", self._product(row), re.IGNORECASE):
            return outside * (1 - 2 / float(ratio[1].replace(",", ".")))
        return None

    def _product(self, row: TableRow) -> str:
        """A label such as "PE100 SDR11", from the columns that tell products apart."""
        words: list[str] = []
        for column in _LABELS:
            text = " ".join(unguarded(row.cells.get(column, "")).split())
            if column in ("sdr", "pn"):
                text = self._numbered_class(text, mark=column.upper())
            if text and f" {text} " not in f" {' '.join(words)} ":
                words.append(text)
        return unicodedata.normalize("NFC", " ".join(words))

    def _numbered_class(self, text: str, *, mark: str) -> str:
        """A class such as PN16, however its number is written; empty if the cell gives none."""
        digits = re.sub(r"^(PN|S?DR)\s*|\s*bar$", "", text, flags=re.IGNORECASE)
        if digits in ("", "-"):
            return ""
        if digits[0].isdigit() and not any(readings(digits)):
            return mark + digits  # such as PN10/16
        return f"{mark}{self._table.read_number(digits, f'the {mark}'):g}"

    def _rating(self, row: TableRow) -> float | None:
        """The rating as stated, or else that of a class such as PN16."""
        stated = self._optional(row, "pressure_rating")
        nominal = _NOMINAL_PRESSURE.search(self._product(row))
        if stated is not None or nominal is None:
            return stated
        bar = self._measures["pressure_rating"].factor("bar")
        assert bar is not None
        return float(nominal[1].replace(",", ".")) * bar
