"""What the installed package holds, and what importing it loads."""

import subprocess
import sys
import zipfile

from tests.support.cases import ROOT


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    build = ["hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run([sys.executable, "-m", *build], cwd=ROOT, capture_output=True, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
    files = [path for path in (ROOT / "jaxpipe").rglob("*") if path.is_file()]
    sources = {path.relative_to(ROOT).as_posix() for path in files if path.suffix != ".pyc"}
    assert {"jaxpipe/py.typed", "jaxpipe/report/template/report.html"} <= sources
    assert sources - names == set()


def test_only_a_report_loads_the_libraries_that_draw_it():
    code = """
import sys, jaxpipe.cli.main, jaxpipe.report.terminal
from jaxpipe import save, to_arrays, to_frame
print([name for name in ("plotly", "jinja2", "pandas") if name in sys.modules])
"""
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert loaded.strip() == "[]"
