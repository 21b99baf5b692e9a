"""A program written against a released version keeps working."""

from pathlib import Path

import pytest

from tests.released.surface import surface

RECORDED = set(Path(__file__).with_name("surface.txt").read_text("utf-8").splitlines())


@pytest.fixture(scope="module")
def offered():
    return set(surface())


def test_nothing_that_was_released_is_gone_or_changed(offered):
    assert sorted(RECORDED - offered) == []


def test_all_that_is_offered_is_on_record(offered):
    assert sorted(offered - RECORDED) == [], "see the top of tests/released/surface.py"
