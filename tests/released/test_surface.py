"""A program written against a released version keeps working.

surface.txt records what is offered now, and is regenerated when something is added. Each release
also has a copy of its own, which never changes, so that regenerating cannot hide a loss.
"""

import hashlib
from pathlib import Path

import pytest

from tests.released.surface import surface

#: The SHA-256 of each release's copy, so that a search and replace cannot edit it unnoticed.
RELEASES = {"0.1.0": "e678ddf4bdd4d22e2fdedcd9fd5743f57b37318b5e85fbd5e27169a8236a0154"}


def recorded(name):
    return Path(__file__).with_name(name).read_text("utf-8")


@pytest.fixture(scope="module")
def offered():
    return set(surface())


@pytest.mark.parametrize("version", RELEASES)
def test_nothing_that_was_released_is_gone_or_changed(offered, version):
    released = recorded(f"surface-{version}.txt")
    assert hashlib.sha256(released.encode()).hexdigest() == RELEASES[version], "undo the edit"
    assert sorted(set(released.splitlines()) - offered) == [], "users' programs may rely on these"


def test_nothing_that_is_on_record_is_gone_or_changed(offered):
    assert sorted(set(recorded("surface.txt").splitlines()) - offered) == []


def test_all_that_is_offered_is_on_record(offered):
    new = offered - set(recorded("surface.txt").splitlines())
    assert sorted(new) == [], "see the top of tests/released/surface.py"
