"""No draw or result changes unless someone means it to. docs/upgrading.md lists those changes."""

import json

import pytest

from tests import pinned
from tests.project.test_release import broken

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::resem_dsl.ResemWarning")]


@pytest.fixture(scope="module")
def stored():
    return json.loads(pinned.FILE.read_text("utf-8"))


@pytest.mark.parametrize("name", pinned.FAMILIES)
def test_a_family_gives_its_pinned_draws_theory_simulation_and_analyses(name, stored):
    assert broken(stored[name], pinned.family(name)) == []
