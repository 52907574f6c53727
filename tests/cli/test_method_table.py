"""The rows of `search/methods.py` are true, and a row is all that a plain command needs."""

import inspect
import json
from dataclasses import replace

import click
import pytest
from click.testing import CliRunner

import jaxpipe
from jaxpipe.cli.main import main
from jaxpipe.cli.method_commands import add_method_command
from jaxpipe.runtime import compilation
from jaxpipe.search import methods
from tests.support.cases import OPTIMUM, OPTIMUM_COST

each_method = pytest.mark.parametrize("method", methods.METHODS, ids=lambda method: method.name)


@each_method
def test_a_row_says_which_keywords_its_function_takes(method):
    keywords = inspect.signature(method.load()).parameters.keys()
    assert keywords >= {"time_limit", "progress", "checkpoint"}
    assert ("seed" in keywords) == method.takes_seed
    assert ("evaluations" in keywords) == method.takes_evaluations


@each_method
def test_a_method_with_a_command_has_a_public_function_of_the_same_name(method):
    assert (method.name in main.commands) == method.has_command
    if method.has_command:
        assert getattr(jaxpipe, method.name) is method.load()


def guess(problem, *, seed=0, evaluations=None, time_limit=None, progress=None, checkpoint=None):
    """A new method, which knows the answer and reports the settings that reached it."""
    result = jaxpipe.simulate(problem, OPTIMUM)
    return replace(result, settings={"seed": seed, "evaluations": evaluations})


def test_a_new_method_gets_its_command_from_its_row_alone(monkeypatch):
    row = methods.Method(
        name="guess",
        function=f"{__name__}:guess",
        summary="Guess the answer.",
        example="jaxpipe guess hanoi",
        takes_evaluations=True,
    )
    monkeypatch.setitem(methods.BY_NAME, "guess", row)
    monkeypatch.setattr(compilation, "_cache_folder", None)  # put back after the test
    command = add_method_command(click.Group(), "guess")

    help_text = CliRunner().invoke(command, ["--help"]).stdout
    assert "Guess the answer." in help_text
    assert "Example: jaxpipe guess hanoi" in help_text

    arguments = ["gessler", "--seed", "7", "--evaluations", "9", "--json"]
    outcome = CliRunner().invoke(command, arguments, catch_exceptions=False)
    form = json.loads(outcome.stdout)
    assert form["settings"] == {"seed": 7, "evaluations": 9}
    assert form["designs"][0]["cost"] == OPTIMUM_COST
