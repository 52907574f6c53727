"""The report's figures in Chromium, with no network."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import jaxpipe
from tests.support.pages import MARKUP, with_markup

JUNCTION_4 = 2  # its index among the nodes
MARKED_JUNCTION = 6
MIDDLE_OF_PIPE_4 = 3 * 9 + 4  # it is the fourth link, and each has nine points

BOX_OF_POINT = """(traces, [name, point]) => traces
    .find(trace => trace.__data__[0].trace.name === name)
    .querySelectorAll(".point")[point].getBoundingClientRect()"""


@pytest.fixture
def tab():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("needs Chromium, such as Debian's package chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program)
        yield browser.new_page(viewport={"width": 1100, "height": 1400}, offline=True)
        browser.close()


def test_the_map_answers_offline_and_users_text_stays_text(gessler, enumeration, tab, tmp_path):
    from playwright.sync_api import expect

    jaxpipe.save(replace(enumeration, problem=with_markup(gessler)), tmp_path)
    address = (tmp_path / "report.html").as_uri()
    complaints = []
    requests = []

    def note_complaint(message):
        if message.type in ("error", "warning"):
            complaints.append(message.text)

    tab.on("console", note_complaint)
    tab.on("pageerror", complaints.append)
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(address)
    hover = tab.locator("#map .hovertext")

    def point_at(trace_name, point):
        tab.mouse.move(0, 0)
        expect(hover).to_have_count(0)
        traces = tab.locator("#map .scatterlayer .trace")
        box = traces.evaluate_all(BOX_OF_POINT, [trace_name, point])
        tab.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)

    def colours():
        points = tab.locator("#map .point")
        return points.evaluate_all("points => points.map(point => point.style.fill)")

    # The map opens on the tightest case, and another case changes its readings and colours.
    point_at("Nodes", JUNCTION_4)
    expect(hover).to_contain_text("Junction 4Pressure: 16.26 mMargin: 2.17 m")
    first_colours = colours()
    tab.select_option("#case", index=0)
    point_at("Nodes", JUNCTION_4)
    expect(hover).to_contain_text("Junction 4Pressure: 26.90 m")
    assert colours() != first_colours

    point_at("Nodes", MARKED_JUNCTION)
    expect(hover).to_contain_text(f"Junction {MARKUP}Pressure")
    point_at("Links", MIDDLE_OF_PIPE_4)
    expect(hover).to_contain_text("Duplicate: 356 mm beside 254 mm")
    expect(tab.locator("#method .xtitle")).to_have_text(f"Cost ({MARKUP})")

    # A change of case keeps the zoom.
    whole = tab.evaluate("map.layout.xaxis.range")
    tab.click("#map [data-title='Zoom in']")
    zoomed = tab.evaluate("map.layout.xaxis.range")
    tab.select_option("#case", index=2)
    assert np.ptp(zoomed) < np.ptp(whole)
    assert tab.evaluate("map.layout.xaxis.range") == pytest.approx(zoomed)

    assert complaints == []
    assert requests == [address]
