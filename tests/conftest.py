import os
import socket
import subprocess
import sys
import tempfile
import time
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
    """The folder of public data with known answers, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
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
def prefect_server(tmp_path_factory):
    """The API address of a real Prefect server on loopback, with a database of its own."""
    import httpx

    home = tmp_path_factory.mktemp("prefect-server")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    url = f"http://127.0.0.1:{port}/api"
    command = [sys.executable, "-m", "uvicorn", "--factory", "prefect.server.api.server:create_app"]
    with (home / "server.log").open("w") as log:
        server = subprocess.Popen(
            [*command, "--host", "127.0.0.1", "--port", str(port), "--log-level", "warning"],
            env={**os.environ, "PREFECT_HOME": str(home), "PREFECT_UI_ENABLED": "false"},
            cwd=home,
            stdout=log,
            stderr=log,
        )
    try:
        deadline = time.monotonic() + 180
        while True:
            try:
                httpx.get(f"{url}/health", trust_env=False).raise_for_status()
                break
            except httpx.HTTPError:
                if server.poll() is not None or time.monotonic() > deadline:
                    pytest.fail(f"Prefect did not start:\n{(home / 'server.log').read_text()}")
                time.sleep(0.2)
        yield url
    finally:
        server.kill()  # its database is thrown away, so a clean stop would only cost time
        server.wait()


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
