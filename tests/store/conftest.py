import pytest

from tests import bucket
from tests.store.feeds import assert_sound
from trueup.store import Store


@pytest.fixture(scope="module")
def s3_server():
    with bucket.serving() as server:
        yield server


@pytest.fixture(params=["sqlite", pytest.param("postgres+s3", marks=pytest.mark.slow)])
def backend(request):
    """A test about SQLite's file or local folders parametrises this itself."""
    return request.param


@pytest.fixture
def place(backend, request):
    """A function that readies a folder for a new store on the back end, and returns it."""

    def ready(folder):
        folder.mkdir(exist_ok=True)
        if backend != "sqlite":
            text = f'[store]\nledger = "{request.getfixturevalue("postgres").database()}"\n'
            if backend == "postgres+s3":
                text += f'files = "{request.getfixturevalue("s3_server").fresh()}"\n'
            (folder / "trueup.toml").write_text(text)
        return folder

    return ready


@pytest.fixture
def store(place, tmp_path):
    """A new store, which must be sound when the test is over."""
    with Store(place(tmp_path / "store")) as opened:
        yield opened
    assert_sound(opened.path)
