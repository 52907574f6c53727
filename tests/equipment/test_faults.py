"""Bad decisions, [energy] tables and equipment.csv files, and the comments that `init` writes."""

import re
import warnings
from dataclasses import replace

import pytest

import jaxpipe
from jaxpipe.problem.csv_files import design_csv
from jaxpipe.problem.equipment_table import equipment_csv
from jaxpipe.problem.limits import Limits
from jaxpipe.studies.starter.text import problem_text
from tests.support.pumped import EVERYTHING, TOWN, load_town, random_designs

DAY_CASE = '[[cases]]\nduration = "24:00"\n'


def only_fault(action):
    with pytest.raises(jaxpipe.InputError) as raised:
        action()
    (fault,) = raised.value.faults
    return fault


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[15, 62], [30, 30]", "[15, 80], [30, 30]", "'=three': its curve does not fall"),
        ("[10, 66], [20, 55]", "[20, 66], [10, 55]", "'four': its curve does not fall"),
        ("[[20, 58]]", "[20, 58]", "curve must be a list of points"),
        ("[[20, 58]]", "[[20, nan]]", "points of [flow, head]"),
        ("[[20, 58]]", "[]", "points of [flow, head]"),
        ("efficiency = 78", "efficiency = 0.78", "Write 75 for 0.75"),
        ("[[5, 50], [20, 80]]", "[[20, 50], [5, 80]]", "by rising flow"),
        ("cost = 9000 }", "cost = -1 }", "its cost must be"),
        ('name = "four"', 'name = "=three"', "another model has this name"),
        ("2.5, 3.4]", "2.5, 6.5]", "the level 6.5 m lies outside tank hill"),
        ("[1.5, 2.2,", "[0.1, 2.2,", "from 0.3 m to 6 m"),
        ("[1.5, 2.2, 2.5, 3.4]", "[1.5]", "two levels or more"),
        ('tank = "hill"', 'tank = "hil"', "Did you mean 'hill'?"),
        ("max_level = 6", "max_level = 2", "tank hill starts at a level of 2.5 m"),
        ("diameter = 12,", "diameter = 0,", "diameter must be a positive number, in m"),
        ('step = "1:20"', 'step = "7:00"', "divide a day"),
        ('step = "1:20"', 'step = "soon"', "'soon' is not a time"),
        ("[0, 0.9, 1]", "[0, 90, 100]", "shares of the curve's own speed"),
        ("[0, 0.9, 1]", "[0, 1, 1]", "a value twice"),
        ('["schedule"]', '["schedule", "omit"]', "only action"),
        ('["schedule"]', '["shedule"]', "Did you mean 'schedule'?"),
        ('pumps = ["assist"]', 'pumps = ["lift"]', "one on its operation"),
        ('pumps = ["assist"]', 'pumps = ["prv"]', "unknown pump 'prv'"),
        ('tanks = ["spare"]', 'tanks = ["spare"]\npumps = "all"', "has pumps and tanks"),
        (
            "settings = [20, 35]",
            "settings = [20]\nlevels = [1]",
            "levels is for a decision on pumps",
        ),
        ("speeds = [0, 0.9, 1]", 'tank = "hill"', "used only by the action trigger"),
        ('["leave", "set"]\nsettings = [20, 35]', '["set"]', "set needs settings"),
        ("discount_rate = 0.04", "discount_rate = 4", "Write 0.05 for 5%"),
        ("[energy]", "[energy]\ndays = 1", "either days, or years and discount_rate"),
        ("price = [0.05, ", "price = [", "price has 23 values"),
    ],
)
def test_a_bad_value_gets_one_message_at_its_line(tmp_path, old, new, words):
    assert EVERYTHING.count(old) == 1
    text = EVERYTHING.replace(old, new)
    first = EVERYTHING[: EVERYTHING.index(old)].count("\n") + 1

    fault = only_fault(lambda: load_town(tmp_path, text))

    assert words in fault.message
    assert fault.path.name == "problem.toml" and first <= fault.line <= first + new.count("\n")


@pytest.mark.parametrize("case", ["", "[[cases]]\ndemand_multiplier = 2\n"])
@pytest.mark.parametrize(
    "table",
    [
        '[[decisions]]\npumps = "all"\nactions = ["schedule"]\n',
        '[[decisions]]\npumps = "all"\nactions = ["trigger"]\ntank = "hill"\nlevels = [1, 2]\n',
        "[energy]\ndays = 1\n",
        '[[decisions]]\npumps = "all"\nactions = ["schedule"]\n[energy]\ndays = 1\n',
    ],
)
def test_operation_and_energy_need_a_day(tmp_path, table, case):
    fault = only_fault(lambda: load_town(tmp_path, f'network = "town.inp"\n{table}{case}'))

    assert "needs a day to run in" in fault.message and 'duration = "24:00"' in fault.message


@pytest.mark.parametrize(
    ("tables", "network", "words"),
    [
        ('[[decisions]]\npumps = "all"\nactions = ["schedule"]\n', TOWN, "costs the same"),
        ("[energy]\ndays = 1\n", re.sub(r".*Price.*\n", "", TOWN), "gives energy no price"),
        (
            f"[energy]\ndays = 1\nprice = {[1] * 7 + [2] * 17}\n",
            TOWN.replace("3 AM", "3:30 AM"),
            "steps of 0:30 are taken",
        ),
    ],
)
def test_what_may_not_be_meant_is_warned_of(tmp_path, tables, network, words):
    with pytest.warns(jaxpipe.InputWarning, match=words):
        load_town(tmp_path, f'network = "town.inp"\n{tables}{DAY_CASE}', network)


def test_every_value_on_offer_is_part_of_the_hash(tmp_path):
    changes = {
        "[[20, 58]]": "[[20, 59]]",
        "efficiency = 78": "efficiency = 77",
        "elevation = 54.5": "elevation = 54",
        "[0, 0.9, 1]": "[0, 0.8, 1]",
        "2.5, 3.4]": "2.5, 3.5]",
        "[20, 35]": "[20, 36]",
        "years = 20": "years = 21",
        "price = [0.05": "price = [0.06",
        'tanks = ["spare"]': "tanks = ['spare']",  # the same problem
    }
    texts = [EVERYTHING, *(EVERYTHING.replace(old, new) for old, new in changes.items())]

    digests = [load_town(tmp_path, text).digest for text in texts]

    assert len(set(digests)) == len(changes) and digests[0] == digests[-1]


@pytest.fixture
def saved(tmp_path):
    """A problem, one of its designs, and a function that reads that back from an edited table."""
    problem = load_town(tmp_path)
    (design,) = random_designs(problem, 1, seed=3)
    design[-3:] = 2, 1, 1
    (tmp_path / "design.csv").write_text(design_csv(problem, design))

    def read(edit):
        (tmp_path / "equipment.csv").write_bytes(edit(equipment_csv(problem, design)).encode())
        return jaxpipe.read_design(problem, tmp_path / "design.csv")

    return problem, design, read


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: re.sub(r",(\d+:\d\d),", r",\1:00,", text),
        lambda text: "".join([text.splitlines(True)[0], *text.splitlines(True)[:0:-1]]),
        lambda text: (
            text.replace("diameter", "Diameter (mm)")
            .replace(",20,54", ",20000,54")
            .replace(",12,55", ",12000,55")
        ),
    ],
)
def test_equipment_csv_is_read_as_a_spreadsheet_saves_it(saved, edit):
    _, design, read = saved

    assert read(edit).tolist() == design.tolist()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (",20,54.5", ",21,54.5", "the diameter 21 is not on offer here. Use one of 18, 20."),
        (",2:40,", ",2:30,", "no step of this schedule starts at that time"),
        ("valve,prv,set", "valve,prv,omit", "does not allow 'omit' for valve prv"),
        ("valve,prv", "valve,pvr", "Did you mean 'prv'?"),
        ("tank,spare", "basin,spare", "unknown element 'basin'"),
    ],
)
def test_a_bad_row_of_equipment_gets_one_message_at_its_line(saved, old, new, words):
    problem, design, read = saved
    text = equipment_csv(problem, design)

    fault = only_fault(lambda: read(lambda text: text.replace(old, new)))

    assert words in fault.message and fault.line == text[: text.index(old)].count("\n") + 1


def test_missing_equipment_is_named(saved, tmp_path):
    problem, _, read = saved

    no_file = only_fault(lambda: jaxpipe.read_design(problem, tmp_path / "design.csv"))
    no_row = only_fault(lambda: read(lambda text: re.sub(r".*,2:40,.*\n", "", text)))

    assert no_file.path.name == "equipment.csv" and "Keep it beside design.csv" in no_file.message
    assert "there is no row for pump lift at 2:40" in no_row.message


def test_equipment_that_the_problem_does_not_decide_is_warned_of(saved, tmp_path):
    problem, design, read = saved
    read(lambda text: text)
    only_pipes = replace(problem, decisions=problem.decisions[1:2])

    with pytest.warns(jaxpipe.InputWarning, match="decides only pipes"):
        options = jaxpipe.read_design(only_pipes, tmp_path / "design.csv")

    assert options.tolist() == design[18:20].tolist()


@pytest.mark.parametrize("over_a_day", [True, False])
def test_the_comments_of_init_are_a_problem_once_uncommented(tmp_path, over_a_day):
    source = load_town(tmp_path).network.file.path
    network = jaxpipe.read_network(source)
    limits = Limits(min_pressure=20)
    text = problem_text(network, limits, over_a_day=over_a_day, source=source, folder=tmp_path)
    (tmp_path / "example_prices.csv").write_text("diameter,cost\n100,40\n200,90\n")
    before, rest = text.split("The costs here are EXAMPLES.")
    tables, after = rest.split("[limits]")

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxpipe.InputWarning)
        as_written = load_town(tmp_path, text)
        problem = load_town(tmp_path, before + tables.replace("\n# ", "\n") + "[limits]" + after)

    assert not as_written.decides_equipment
    assert {decision.element for decision in problem.decisions} == {"pipe", "pump", "tank", "valve"}
    assert bool(problem.energy) == over_a_day


def test_a_parallel_pump_may_start_as_often_as_the_one_beside_it(tmp_path):
    text = EVERYTHING.replace("[limits]", "[limits]\nmax_starts = 2\nmax_starts_at = { lift = 5 }")

    problem = load_town(tmp_path, text)

    names = [pump.id for pump in problem.solved_network.pumps]
    most = dict(zip(names, problem.load_cases[0].limits["max_starts"], strict=True))
    assert most == {"lift": 5, "lift_dup": 5, "assist": 2, "booster": 2, "booster_dup": 2}
