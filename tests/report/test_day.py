"""A run over time in the JSON, the tables, the terminal and the page, against EPANET's."""

import json

import pytest
from click.testing import CliRunner

import jaxpipe
from jaxpipe.cli.main import main
from jaxpipe.report.page import to_html
from jaxpipe.runtime import compilation
from tests.support import day_referee
from tests.support.cases import TIME
from tests.support.day_referee import DAY, HOUR
from tests.support.days import TOWN, town_problem
from tests.support.pages import page_of, printed_lines

pytestmark = pytest.mark.runs_briefly


@pytest.fixture
def result():
    return jaxpipe.simulate(jaxpipe.read_network(TOWN), duration=DAY)


@pytest.fixture(scope="module")
def expected():
    return day_referee.run(TOWN, DAY)


def test_the_json_is_in_the_files_units(monkeypatch):
    monkeypatch.setattr(compilation, "_cache_folder", None)  # put back after the test
    path = TIME / "volume-curve-in-us-units.inp"
    outcome = CliRunner().invoke(main, ["simulate", str(path), "--duration", "file", "--json"])
    (case,) = json.loads(outcome.stdout)["cases"]
    period = case["period"]

    expected = day_referee.run(path)
    assert period["times"] == expected.report_times
    assert period["levels"]["T1"] == pytest.approx(expected.reported_levels("T1"), abs=0.005)
    lowest = {name: min(seen) for name, seen in expected.pressure.items()}
    assert period["lowest_pressure"] == pytest.approx(lowest, abs=0.003)
    assert period["starts"] == expected.starts
    assert period["energy"] == pytest.approx(expected.energy, rel=1e-4)

    junction = min(lowest, key=lowest.get)
    assert case["nodes"][junction]["pressure"] == pytest.approx(lowest[junction], abs=0.003)
    assert case["time"] == expected.times[expected.pressure[junction].index(lowest[junction])]


def test_the_frames_hold_the_day(result, expected):
    levels = jaxpipe.to_frame(result, "levels")
    assert levels["level"].tolist() == pytest.approx(expected.reported_levels("T1"), abs=0.002)

    def lowest_in_hour(hour):
        solves = [row for row, time in enumerate(expected.times) if time // HOUR == hour]
        customers = expected.lowest_pressure
        return min(expected.pressure[name][row] for name in customers for row in solves)

    by_hour = jaxpipe.to_frame(result, "lowest_pressure")["pressure"].tolist()
    assert by_hour == pytest.approx([lowest_in_hour(hour) for hour in range(25)], abs=0.002)

    assert jaxpipe.to_frame(result, "pumps")["energy"].sum() == pytest.approx(expected.energy)
    pump_runs = list(jaxpipe.to_frame(result, "pump_runs").itertuples())
    for pump, states in expected.is_running.items():
        own = [run for run in pump_runs if run.pump == pump]
        found = [any(run.start <= time < run.stop for run in own) for time in expected.times]
        assert found[:-1] == states[:-1]


def test_the_page_and_the_terminal_show_the_tanks_and_the_pumps(result, expected):
    levels = expected.level["T1"]
    figures = (3, levels[-1], min(levels), max(levels), 0.5, 6)
    tank_row = ["T1", *(f"{level:.2f}" for level in figures)]

    page = page_of(result)
    assert tank_row in page.rows["run-1"]
    assert f"{expected.energy:,.0f} kWh" in page.words
    lines = printed_lines(result)
    assert " ".join(tank_row) in lines
    assert f"Total {expected.energy:,.1f} {expected.energy_cost:,.2f}" in lines


@pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning")
def test_a_design_that_fails_over_a_day_that_was_not_checked_gets_no_green_banner():
    result = jaxpipe.simulate(town_problem(cases=(), min_pressure=25), (0, 0, 0, 0, 1))
    html = to_html(result)
    assert '<p id="verdict" class="plain">' in html
    assert '<p id="day-check" class="bad">Only instants were checked' in html
