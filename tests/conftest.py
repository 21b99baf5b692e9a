import os
import tempfile
from pathlib import Path

import pytest

# No test may reach the developer's own Prefect server, profile or store.
for name in [name for name in os.environ if name.startswith(("PREFECT_", "TRUEUP_", "PG"))]:
    del os.environ[name]
_prefect_home = tempfile.TemporaryDirectory(prefix="trueup-prefect-")
os.environ["PREFECT_HOME"] = _prefect_home.name
os.environ["PREFECT_API_URL"] = ""
os.environ["DO_NOT_TRACK"] = "1"
os.environ["PREFECT_SERVER_ANALYTICS_ENABLED"] = "false"


def pytest_unconfigure():
    _prefect_home.cleanup()


@pytest.fixture(scope="session")
def shared():
    """The folder of public data with known answers, which is not part of the repository.

    Only the absence of the whole folder skips a test. One whose file is missing from it fails.
    """
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.exists():
        pytest.skip("the public reference data (../shared) is not beside this checkout")
    return folder


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    """An empty current folder, so that the default store is the test's own."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def postgres():
    """A real PostgreSQL server on loopback; `postgres.database()` is a new database's URL."""
    from tests.postgres import server

    with server() as running:
        yield running


@pytest.fixture(scope="session")
def prefect_home(tmp_path_factory):
    """The test server's folder, which is the same for all of xdist's workers."""
    own = tmp_path_factory.getbasetemp()
    return (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "prefect-server"


@pytest.fixture(scope="session")
def prefect_server(prefect_home):
    """The API address of a real Prefect server on loopback, with a database of its own."""
    from tests.prefect_server import server

    with server(prefect_home) as url:
        yield url


@pytest.fixture
def prefect_client(prefect_server, monkeypatch):
    """A client of the test server, to which this test's flows and commands go too."""
    from prefect import get_client
    from prefect.logging.handlers import APILogHandler
    from prefect.settings import PREFECT_API_URL, temporary_settings

    monkeypatch.setenv("PREFECT_API_URL", prefect_server)
    with temporary_settings({PREFECT_API_URL: prefect_server}):
        with get_client(sync_client=True) as client:
            yield client
        APILogHandler().flush()
