"""A program written against a release keeps working."""

import json

from tests.support.released import RELEASED, command_interface, python_interface

PROMISED = json.loads((RELEASED / "interface.json").read_text())


def test_every_released_name_argument_and_flag_is_still_there():
    present = python_interface() | command_interface()
    assert [name for name in PROMISED if name not in present] == []
    lost = [
        (name, entry)
        for name, entries in PROMISED.items()
        for entry in entries
        if entry not in present[name]
        if not any(now.startswith(f"{entry}=") for now in present[name])  # it may gain a default
    ]
    assert lost == []


def test_no_released_function_or_class_requires_a_new_argument():
    required = [
        (name, entry)
        for name, entries in python_interface().items()
        for entry in entries
        if name in PROMISED and entry not in PROMISED[name]
        if not entry.startswith(".") and "=" not in entry
    ]
    assert required == []
