import pytest

from tests.store.feeds import assert_sound
from trueup.store import Store


@pytest.fixture
def store(tmp_path):
    """A new store, which must be sound when the test is over."""
    with Store(tmp_path / "store") as opened:
        yield opened
    assert_sound(opened.path)
