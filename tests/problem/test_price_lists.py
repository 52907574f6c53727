"""Price lists as suppliers send them, and units in any table."""

import warnings

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpipe
from jaxpipe import InputError, InputWarning
from jaxpipe.problem.csv_files import design_csv
from tests.support.cases import SMALL

METRES_PER_BAR = 10.2024  # by EPANET's 0.4333 psi per foot
PROBLEM = """\
network = "net.inp"
[catalogs.main]
{catalog}
[[decisions]]
pipes = "all"
actions = ["size"]
[limits]
{limits}
"""


def load(folder, table="diameter,cost\n100,20\n", *, options="", catalog=None, limits=""):
    (folder / "net.inp").write_text(SMALL.replace(" Units LPS", f" Units LPS\n{options}"))
    (folder / "prices.csv").write_text(table, encoding="utf-8")
    text = PROBLEM.format(catalog=catalog or 'file = "prices.csv"', limits=limits)
    (folder / "problem.toml").write_text(text)
    return jaxpipe.load_problem(folder / "problem.toml")


def sizes(folder, table="", **keywords):
    """The catalogue, which must be read without a warning."""
    with warnings.catch_warnings(action="error"):
        return load(folder, table, **keywords).variables[0].catalog


@pytest.mark.parametrize(
    "table",
    [
        "DN,Inner diameter,Price\n110,96.8,20.5\n",
        "Nominal size,Bore (mm),Unit cost\nDN110,96.8,20.5\n",
        "OD,ID,Cost per m\n110,96.8,20.5\n",
        "diameter,ID,cost\n110,96.8,20.5\n",
        "diameter_mm,internal_diameter_m,cost_per_km\n110,0.0968,20500\n",
        "Diameter (outside),Diameter (inside),Price\n110,96.8,20.5\n",
        "Outside diameter,Wall thickness (mm),EUR/m\n110,6.6,20.5\n",
        "Preisliste, alle Durchmesser\n\nNennweite;Innendurchmesser;Preis €/m\nDN 110;96,8;20,50\n",
        "Außendurchmesser [mm];Wanddicke;Preis pro lfm\n110;6,6;20,50 €\n",
        "Diamètre nominal;Diamètre intérieur;Prix HT (€/ml)\nØ110;96,8;20,50\n",
        "Diámetro;Diámetro interior;Precio por metro\n110 mm;96,8 mm;20,5\n",
        "Diametro esterno;Diametro interno;Prezzo al metro\n110;96,8;20,5\n",
        "Diâmetro nominal;Diâmetro interno;Preço (R$/m)\n110;96,8;20,5\n",
        "Diameter;Binnendiameter;Prijs per meter\n110;96,8;20,5\n",
        "Średnica;Średnica wewnętrzna;Cena za mb\n110;96,8;20,5 zł\n",
        "Dimension;Innerdiameter;Pris (kr/m)\n110;96,8;20,5\n",
        "DN,di,Price,Unit\n110,96.8,123,6 m\n",
        "Diameter,Bore,Cost\n(cm),(mm),EUR/100 m\n11,96.8,2050\n",
    ],
)
def test_the_usual_headings_are_read(tmp_path, table):
    (size,) = sizes(tmp_path, table)
    assert (size.diameter, size.bore, size.cost) == pytest.approx((0.110, 0.0968, 20.5))


@pytest.mark.parametrize(
    ("heading", "per_metre"),
    [
        ("Cost (EUR/100m)", 0.6),
        ("Cost ($/LF)", 60 / 0.3048),
        ("Price per linear foot", 60 / 0.3048),
        ("Cost (per 6 m)", 10),
        ("Cost (kEUR/m)", 60_000),
        ("Cost (k€/km)", 60),
        ("Cost (EUR/1000 m)", 0.06),
        ("Price (100 m)", 0.6),
        ("Cost ($1000/m)", 60_000),
        ("Cost (cents/m)", 0.6),
        ("Cost (2024 prices; installed)", 60),
        ("Cost in EUR", 60),
        ("Cost per unit length", 60),
        ("Price (EUR per m excl. VAT)", 60),
    ],
)
def test_a_price_is_converted_to_one_for_a_metre(tmp_path, heading, per_metre):
    (size,) = sizes(tmp_path, f'diameter,"{heading}"\n100,60\n')
    assert size.cost == pytest.approx(per_metre)


@pytest.mark.parametrize("cell", ['"4"""', "4 in", "DN101.6", "10.16 cm", "NPS 4", '"3 8/8"""'])
def test_a_cell_may_state_its_own_unit(tmp_path, cell):
    (size,) = sizes(tmp_path, f"diameter,cost\n{cell},60\n")
    assert size.diameter == pytest.approx(0.1016)


@pytest.mark.parametrize(
    ("options", "column", "roughness"),
    [
        ("", "C\n4,9,90", 90),
        ("", "Hazen-Williams C\n4,9,90", 90),
        ("Headloss D-W", "Rauheit (mm)\n4,9,1.5", 0.0015),
        ("Headloss D-W", "k (µm)\n4,9,7", 7e-6),
        ("Headloss D-W\nUnits GPM", "Roughness (mm)\n4,9,1.5", 0.0015),
        ("Headloss D-W\nUnits GPM", "Roughness (0.001 ft)\n4,9,1.5", 0.0015 * 0.3048),
    ],
)
def test_roughness_is_read_in_the_networks_formula(tmp_path, options, column, roughness):
    (size,) = sizes(tmp_path, f"Diameter (in),cost,{column}\n", options=options)
    assert size.roughness == pytest.approx(roughness)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("Kaliber,Betrag\n100,20\n", "line 1: .*'Kaliber', 'Betrag'.*Name the columns diameter"),
        ("Title\nDN,Amount\n100,20\n", "line 2: there is no column for the cost .*'Amount'"),
        ("DN,Price PN10,Price PN16\n100,20,30\n", "'Price PN10', 'Price PN16'"),
        ("diameter,Cost per piece\n100,20\n", "for what length"),
        ("diameter,Cost (EUR/kg)\n100,20\n", "for what length"),
        ("diameter,cost,unit\n100,20,each\n", "line 2: .*for what length"),
        ("diameter (cubits),cost\n100,20\n", "'cubits' is not a unit"),
        ("diameter,cost\n110x6.6,20\n", "line 2"),
        ("diameter,cost\n110,20 or so\n", "line 2: .*not a number"),
        ("diameter,cost,Roughness (mm)\n100,20,0.1\n", "'mm' is not a unit.*H-W"),
        ("diameter,cost,note\n100,420\n200,1,082\n", "line 3: .*1,082"),
        ("diameter,PN,cost\n100,#REF!,20\n", "line 2: the PN '#REF!' is not a finite number"),
        ("diameter,bore,cost\n4,102,20\n", "line 2: .*far from the diameter"),
        ("diameter,cost\n100,20\n100,25\n", "line 3: .*listed twice"),
    ],
)
def test_what_is_not_understood_is_refused(tmp_path, table, cause):
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match=cause):
        load(tmp_path, table)


@pytest.mark.parametrize(
    ("table", "doubt"),
    [
        ("diameter,cost,Supplier\n100,20,Acme\n", "'Supplier' is not used"),
        ("diameter,cost,Labour cost\n100,20,5\n", "'Labour cost' is not used"),
        ("diameter,cost,\n100,20,5\n", "column 3 is not used"),
        ("id,diameter,cost\n1,100,20\n", "'id' is not used"),
        ("diameter,cost,k\n100,20,0.1\n", "'k' is not used"),
        ("diameter,SDR,cost\n110,11,20\n", "diameter is used as the bore"),
        ("diameter,cost\n100,420\n200,10\n", "200 mm costs 10, far less"),
        ("diameter,cost,pressure_rating\n100,20,16\n", "If they are in bar"),
        ("diameter,cost\n100,20\nPrices exclude tax,\n", "line 3: .*not used"),
        ("product,diameter,cost\nPVC,100,20\nTotal,100,20\n", "line 3: .*not used"),
    ],
)
def test_nothing_is_passed_over_in_silence(tmp_path, table, doubt):
    with pytest.warns(InputWarning, match=doubt):
        assert load(tmp_path, table).variables[0].catalog[0].cost in (20, 420)


@pytest.mark.parametrize(
    "heading",
    ["Rating (bar) at 20 C", "Rating\uff08bar\uff09", "Rating/bar", "Rating in bar at 20 C", "PFA"],
)
def test_a_unit_counts_wherever_it_stands_in_its_heading(tmp_path, heading):
    (size,) = sizes(tmp_path, f"diameter,cost,{heading}\n100,20,16\n")
    assert size.pressure_rating == pytest.approx(16 * METRES_PER_BAR, rel=1e-4)


def test_prices_in_another_currency_are_warned_of(tmp_path):
    load(tmp_path, "diameter,Price (€/m)\n100,20\n")
    path = tmp_path / "problem.toml"
    path.write_text('currency = "USD"\n' + path.read_text())
    with pytest.warns(InputWarning, match="in EUR, and are not converted to the problem's USD"):
        jaxpipe.load_problem(path)


def test_products_and_ratings_come_from_materials_and_classes(tmp_path):
    table = "Material,SDR,PN,OD,Price\nPE100,11,16,110,30\nPE100,SDR 17,10.0,110,20\n"
    found = [(size.product, size.bore, size.pressure_rating) for size in sizes(tmp_path, table)]
    assert found == [
        ("PE100 SDR11 PN16", pytest.approx(0.09), pytest.approx(16 * METRES_PER_BAR, rel=1e-4)),
        (
            "PE100 SDR17 PN10",
            pytest.approx(0.11 * 15 / 17),
            pytest.approx(10 * METRES_PER_BAR, rel=1e-4),
        ),
    ]


def test_sizes_of_one_diameter_with_no_product_are_named_by_what_they_differ_in(tmp_path):
    catalog = sizes(tmp_path, "diameter,cost,roughness\n100,20,100\n100,25,150\n150,40,150\n")
    assert [size.product for size in catalog] == ["roughness 100", "roughness 150", None]


def test_a_design_names_its_products_as_text_and_reads_back(tmp_path):
    table = "product,diameter,cost\n=1+1,100,20\n007,100,21\n@x,150,30\n"
    problem = load(tmp_path, table)
    text = design_csv(problem, [0, 1, 2, 0])
    assert text.splitlines()[:2] == ["pipe,action,diameter,product", "P1,size,100,'=1+1"]
    design = tmp_path / "design.csv"
    design.write_text(text)
    assert jaxpipe.read_design(problem, design).tolist() == [0, 1, 2, 0]

    rows = "pipe,action,diameter\n" + "".join(f"P{n},size,150\n" for n in range(1, 5))
    design.write_text(rows)
    assert jaxpipe.read_design(problem, design).tolist() == [2, 2, 2, 2]
    design.write_text(rows.replace("150", "100"))
    with pytest.raises(InputError, match="several products"):
        jaxpipe.read_design(problem, design)


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        sheet.merge_cells("A4:A5")
    book.save(folder / "prices.xlsx")


ROWS = [["Prices"], [], ["Material", "DN", "Price"], ["PVC", 100, 1.125], [None, "DN150", "2,5"]]


def test_a_workbook_is_read_with_its_merged_cells(tmp_path):
    workbook(tmp_path, Pipes=ROWS)
    catalog = sizes(tmp_path, catalog='file = "prices.xlsx"')
    found = [(size.product, size.diameter, size.cost) for size in catalog]
    assert found == [("PVC", 0.1, 1.125), ("PVC", 0.15, 2.5)]


def test_one_of_several_sheets_must_be_named(tmp_path):
    workbook(tmp_path, Terms=[["Net 30 days"]], Pipes=ROWS)
    assert len(sizes(tmp_path, catalog='file = "prices.xlsx"\nsheet = "Pipes"')) == 2
    with pytest.raises(InputError, match="several sheets: Terms, Pipes"):
        load(tmp_path, catalog='file = "prices.xlsx"')
    with pytest.raises(InputError, match="Did you mean 'Pipes'"):
        load(tmp_path, catalog='file = "prices.xlsx"\nsheet = "Pipe"')


def test_a_damaged_workbook_is_refused(tmp_path):
    (tmp_path / "prices.xlsx").write_bytes(b"PK\x03\x04 and no more")
    with pytest.raises(InputError, match=r"prices\.xlsx: cannot be read as a workbook"):
        load(tmp_path, catalog='file = "prices.xlsx"')


METRES_IN = {
    "MPa": 10 * METRES_PER_BAR,
    "bar": METRES_PER_BAR,
    "kPa": METRES_PER_BAR / 100,
    "psi": 0.3048 / 0.4333,
    "kgf/cm²": 0.980665 * METRES_PER_BAR,
    "m H2O": 1,
    "m.c.a.": 1,
    "ft": 0.3048,
}
LAYOUTS = ["min_pressure ({unit})\nJ1,{value}", "min_pressure\n,{unit}\nJ1,{value}"]


@given(
    unit=st.sampled_from(sorted(METRES_IN)),
    layout=st.sampled_from([*LAYOUTS, "min_pressure\nJ1,{value} {unit}"]),
    flow=st.sampled_from(["LPS", "GPM"]),
    value=st.integers(1, 500),
)
def test_a_limit_means_the_same_in_any_network(tmp_path_factory, unit, layout, flow, value):
    folder = tmp_path_factory.mktemp("limits")
    (folder / "limits.csv").write_text("node," + layout.format(unit=unit, value=value), "utf-8")
    problem = load(
        folder, "DN,cost\n100,20", options=f"Units {flow}", limits='min_pressure_at = "limits.csv"'
    )
    bound = problem.load_cases[0].limits["min_pressure"][0]
    assert bound == pytest.approx(value * METRES_IN[unit], rel=1e-4)


def test_a_limit_in_an_unknown_unit_is_refused(tmp_path):
    (tmp_path / "limits.csv").write_text("node,min_pressure (torr)\nJ1,2000\n")
    with pytest.raises(InputError, match=r"limits\.csv, line 1: .*'torr' is not a unit"):
        load(tmp_path, limits='min_pressure_at = "limits.csv"')
