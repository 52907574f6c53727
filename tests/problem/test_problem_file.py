"""Problem files, their CSV tables, designs and sweep files are read, and their faults named."""

import numpy as np
import pytest

import jaxpipe
from jaxpipe import InputError, InputWarning, load_problem
from jaxpipe.problem.csv_files import design_csv
from tests.support.cases import OPTIMUM, PROBLEMS, SMALL, SMALL_PROBLEM, sizes

INLINE = SMALL_PROBLEM[SMALL_PROBLEM.index("sizes = [") : SMALL_PROBLEM.index("\n[[decisions]]")]


@pytest.fixture
def load(write):
    def load(text=SMALL_PROBLEM, network=SMALL):
        write("net.inp", network)
        return load_problem(write("p.toml", text))

    return load


def described(variable):
    """Each option as its action and its diameter in mm, or None if it has no size."""
    return [
        (option.action, option.size and round(option.size.diameter * 1000))
        for option in variable.options
    ]


def test_gessler_has_the_options_of_table_1(gessler):
    duplicates = [("duplicate", size) for size in (203, 254, 305, 356, 407)]
    for existing in gessler.variables[:3]:
        assert described(existing) == [
            ("leave", None),
            ("duplicate", 152),
            ("clean", None),
            *duplicates,
        ]
    assert described(gessler.variables[3]) == [
        ("size", size) for size in (152, 203, 254, 305, 356, 407, 458, 509)
    ]
    assert gessler.space == 2**24


def test_ties_in_cost_go_by_action_then_diameter(load):
    actions = '["duplicate", "size", "clean", "omit", "leave"]\ndiameters = [150, 100]'
    text = SMALL_PROBLEM.replace('["size"]', actions)
    text = text.replace("cost = 35", "cost = 20").replace("cleaning_cost = 9", "cleaning_cost = 20")
    problem = load(text)
    order = [
        ("leave", None),
        ("omit", None),
        ("clean", None),
        ("size", 100),
        ("size", 150),
        ("duplicate", 100),
        ("duplicate", 150),
    ]
    assert described(problem.variables[0]) == order


def test_a_group_by_tag_is_one_decision(load):
    problem = load(
        SMALL_PROBLEM.replace('"all"', '{ tag = "new" }\ngroup = true'),
        SMALL.replace("[END]", "[TAGS]\nLINK P2 new\nLINK P4 new"),
    )
    (variable,) = problem.variables
    assert [option.cost for option in variable.options] == [1100 * 20, 1100 * 35, 1100 * 55]


def test_a_case_replaces_limits_key_by_key_and_scales_only_the_files_demands(load):
    cases = """min_pressure_at = { J1 = 30, J2 = 31 }
        [[cases]]
        limits.min_pressure = 20
        [[cases]]
        demand_multiplier = 2
        demands = { J1 = 1 }
        extra_demands = { J2 = 3 }
        limits.min_pressure_at = { J3 = 10 }
    """
    first, second = load(SMALL_PROBLEM + cases).load_cases
    assert first.limits["min_pressure"].tolist() == [30, 31, 20]
    assert second.limits["min_pressure"].tolist() == [40, 40, 10]
    assert second.state.demands * 1000 == pytest.approx([1, 20, 12])


def test_us_units_are_converted(load):
    text = SMALL_PROBLEM
    for millimetres, inches in [(100, 4), (150, 6), (200, 8)]:
        text = text.replace(f"diameter = {millimetres}", f"diameter = {inches}")
    problem = load(text + "max_velocity = 5\nmin_head = 100", SMALL.replace("LPS", "GPM"))
    limits = problem.load_cases[0].limits
    assert problem.variables[0].options[0].cost == pytest.approx(800 * 20)
    assert limits["min_pressure"][0] == pytest.approx(28.1376, rel=1e-5)
    assert limits["max_velocity"][0] == pytest.approx(1.524, rel=1e-5)
    assert limits["min_head"][0] == pytest.approx(30.48, rel=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        (
            "min_pressure",
            "min_presure",
            17,
            "unknown key 'min_presure'. Did you mean 'min_pressure'",
        ),
        ("[limits]", "[limit]", 16, "Did you mean 'limits'"),
        ("cost = 35", "price = 35", 8, "unknown key 'price'"),
        ("diameter = 150", "diameter = -150", 8, "diameter must be greater than zero"),
        ("diameter = 150", "diameter = 100", 8, "listed twice"),
        ("cost = 55", "cost = nan", 9, "cost must be a finite number"),
        ('"all"', '[\n"P1",\n"P22"]', 15, "unknown pipe 'P22'. Did you mean 'P2'"),
        ('"all"', '["P1", "P1"]', 13, "decided twice"),
        ('"all"', '{ tag = "old" }', 13, "unknown pipe tag 'old'"),
        ('["size"]', '["resize"]', 14, "Did you mean 'size'"),
        ('["size"]', '["size"]\ndiameters = [125]', 15, "no diameter 125 mm"),
        ('["size"]', '["size"]\ncatalog = "mains"', 15, "Did you mean 'main'"),
        ("= 40", '= "40"', 17, "must be a number"),
        ("= 40", "= 40,5", 17, "decimals with a point"),
        ("= 40", "= 40\nmax_velocity = 0", 18, "greater than zero"),
        ("= 40", "= 40\nmin_head_at = { R1 = 3 }", 18, "not a junction"),
        ("= 40", "= 40\nmin_head_at = { J1 = nan }", 18, "finite number"),
        ("= 40", "= 40\n[[cases]]\ndemands = { J7 = 3 }", 19, "unknown junction 'J7'"),
        ("= 40", '= 40\n[[cases]]\nclosed = ["P1"]', 18, "J1, J2, J3 is cut off"),
        ("net.inp", "other.inp", 2, "there is no file"),
        ("format = 1", "format = 2", 1, "reads format 1, not 2"),
    ],
)
def test_a_fault_has_its_file_line_and_cause(load, old, new, line, cause):
    with pytest.raises(InputError, match=rf"p\.toml, line {line}: .*{cause}"):
        load(SMALL_PROBLEM.replace(old, new))


def test_cleaning_needs_a_price_for_the_pipes_diameter(load):
    text = SMALL_PROBLEM.replace('"size"', '"clean"').replace(", cleaning_cost = 7", "")
    cause = r"no cleaning_cost for the diameter of pipe P2 \(150 mm\)"
    with pytest.raises(InputError, match=cause):
        load(text)


def test_a_catalogue_in_other_units_is_warned_of(load):
    in_inches = SMALL.replace("LPS", "GPM").replace("00 120", " 120").replace("150 120", "6 120")
    with pytest.warns(InputWarning, match="other units"):
        load(network=in_inches)


def test_a_byte_order_mark_and_ids_as_numbers_are_read(load):
    text = "\ufeff" + SMALL_PROBLEM.replace('"all"', "\xa0[1, 2]") + "min_head_at = { J.1 = 30 }"
    problem = load(text, SMALL.replace(" P", " ").replace("J1", "J.1"))
    assert [variable.ids for variable in problem.variables] == [("1",), ("2",)]
    assert problem.load_cases[0].limits["min_head"][0] == 30


@pytest.mark.parametrize(
    "table",
    [
        "diameter,cost\n100,20.5\n150,1035\n",
        (
            "Price list 2024;;\n;;\nDiameter (mm);Cost (€/m);Material\n"
            "150;1.035,00 €;\n;;\n100;20,50 €;PVC\n"
        ),
        'cost\tDiameter \r\n"$1,035.00"\t150\r\n$20.50\t100',
        "diameter,cost\n(mm),EUR/m\n100,20.5\n150,1035\n",
        "sep=;\ndiameter;cost\n100;20,5\n150;1\u202f035\n",
        "diameter, cost\n100, USD 20.5\n150, 1035 USD\n",
    ],
)
def test_a_price_list_from_a_spreadsheet_reads_as_a_clean_one(load, write, table):
    write("s.csv", table.encode("utf-16"))
    catalog = load(SMALL_PROBLEM.replace(INLINE, 'file = "s.csv"')).variables[0].catalog
    assert [(size.diameter, size.cost) for size in catalog] == [(0.1, 20.5), (0.15, 1035)]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ('diameter,cost\n100,"1,250"\n', "line 2: .* may mean 1.25 or 1250"),
        ("diameter,cost\n100,20,5\n", "line 2: .*more cells than the header"),
        ("diameter,cost\n100,\n", "line 2: .*no cost"),
        ("100,20\n", "no header row"),
    ],
)
def test_a_doubtful_price_list_is_refused(load, write, table, cause):
    write("s.csv", table)
    with pytest.raises(InputError, match=rf"s\.csv.*{cause}"):
        load(SMALL_PROBLEM.replace(INLINE, 'file = "s.csv"'))


def test_limits_can_come_from_a_table(load, write):
    write("v.csv", "Pipe;Max velocity\nP3;1,5\n")
    limits = load(SMALL_PROBLEM + 'max_velocity_at = "v.csv"').load_cases[0].limits
    assert limits["max_velocity"].tolist() == [np.inf, np.inf, 1.5, np.inf]


def test_a_design_reads_in_any_order_and_faults_are_named(gessler, write):
    header, *rows = (PROBLEMS / "gessler_optimum.csv").read_text().splitlines()
    shuffled = "\n".join([header.upper(), *reversed(rows)]).replace(",", ";")
    with_ids_as_numbers = shuffled.replace("14;", "14,0;").replace("11;", "1,1E+01;")
    assert tuple(jaxpipe.read_design(gessler, write("d.csv", with_ids_as_numbers))) == OPTIMUM

    faulty = "\n".join([header, *rows[:-1]]).replace("356", "509")
    causes = r"(?s)no row for pipe 14.*line 3: the diameter 509 is not on offer"
    with pytest.raises(InputError, match=causes):
        jaxpipe.read_design(gessler, write("d.csv", faulty))


def test_an_id_that_looks_like_a_formula_stays_text_and_reads_back(load, write):
    problem = load(network=SMALL.replace("P2", "=1+1"))
    text = design_csv(problem, [2, 1, 0, 1])
    assert "\n'=1+1,size,150\n" in text
    assert jaxpipe.read_design(problem, write("d.csv", text)).tolist() == [2, 1, 0, 1]


def test_the_hash_follows_the_content_and_not_its_form(load):
    assert load().digest == load(SMALL_PROBLEM + "# note", SMALL.replace(" ", "\t")).digest
    assert load().digest != load(SMALL_PROBLEM.replace("= 40", "= 41")).digest


def test_a_problem_built_in_python_is_checked_too():
    pipe = jaxpipe.Pipe("P", "R", "J", length=float("nan"), diameter=0.1, roughness=120)
    network = jaxpipe.Network(
        [jaxpipe.Junction("J", 0, 0.01)], [jaxpipe.Reservoir("R", 50)], [pipe]
    )
    with pytest.raises(InputError, match="pipe P: the length must be a finite number"):
        jaxpipe.Problem(network, [jaxpipe.Decision("all", ["size"], sizes(100))])


def test_a_misspelt_bundled_name_is_corrected():
    with pytest.raises(InputError, match="Did you mean 'hanoi'"):
        load_problem("hanio")


def test_a_sweep_file_crosses_its_list_with_its_grid(write):
    text = 'problem = "gessler"\nruns = 3\ngenerations = 9\n'
    text += "settings = [{ population = 10 }, { paper_evaluations = 700 }]\n"
    sweep = jaxpipe.load_sweep(write("s.toml", text + "[grid]\nmutation = [0.1, 0.2]"))
    assert sweep.runs == 3
    assert sweep.settings == [
        own | {"mutation": rate}
        for own in ({"generations": 9, "population": 10}, {"paper_evaluations": 700})
        for rate in (0.1, 0.2)
    ]
    with pytest.raises(InputError, match=r"line 6: mutation must be less than or equal to 1"):
        jaxpipe.load_sweep(write("s.toml", text + "[grid]\nmutation = [2]"))
