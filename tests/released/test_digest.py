"""A problem keeps the hash that its checkpoints name it by."""

import dataclasses
import json

import pytest

import jaxpipe
from jaxpipe.problem import digest
from tests.support.released import RELEASED, hashed_problems

DIGESTS = json.loads((RELEASED / "digests.json").read_text())

# Add a field here once `problem_digest` hashes it where it is used, or if no result depends on it.
OUTSIDE_THE_FIXED_TEXT = {"internal_diameter", "product", "pressure_rating"} | {
    "line",
    "file",
    "unread",
}


def test_every_problem_has_the_digest_that_it_was_released_with():
    assert {name: problem.digest for name, problem in hashed_problems().items()} == DIGESTS


def test_a_new_field_on_the_network_changes_no_digest(gessler):
    @dataclasses.dataclass(frozen=True, eq=False)
    class LaterNetwork(jaxpipe.Network):
        new_setting: int = 1

    given = [field.name for field in dataclasses.fields(gessler.network) if field.init]
    later = LaterNetwork(**{name: getattr(gessler.network, name) for name in given})
    assert dataclasses.replace(gessler, network=later).digest == DIGESTS["gessler"]


@pytest.mark.parametrize("kind", [jaxpipe.Network, *digest.SPELLINGS])
def test_no_field_is_left_out_of_the_digest_by_oversight(kind):
    is_network = kind is jaxpipe.Network
    hashed = digest.NETWORK_FIELDS if is_network else digest.SPELLINGS[kind].fields
    hashed += " " + digest.OVER_TIME_FIELDS.get(kind, "")
    fields = set(getattr(kind, "_fields", None) or kind.__dataclass_fields__)
    assert fields - OUTSIDE_THE_FIXED_TEXT == set(hashed.split())
