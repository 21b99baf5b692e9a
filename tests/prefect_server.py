"""One real Prefect server on loopback, shared by all the processes of a test run."""

import fcntl
import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress

import httpx
import pytest

from tests.programs import free_port

#: trueup uses no blocks, and registering them takes seconds.
NO_BLOCKS = {"PREFECT_API_BLOCKS_REGISTER_ON_START": "false"}
# Python's collector would walk Prefect's objects again and again while they load.
_MAIN = "import gc; gc.set_threshold(50_000, 20, 100); from uvicorn import main; main()"


@contextmanager
def server(home):
    """Its API's URL. The first process to come starts it, and the last to leave ends it.

    `home`/empty.db is then a database that is ready for another server.
    """
    home.mkdir(exist_ok=True)
    running = home / "running"
    with (home / "door").open("w") as door, (home / "users").open("w") as users:
        fcntl.flock(door, fcntl.LOCK_EX)
        if not running.exists():
            running.write_text(_start(home))
        pid, url = running.read_text().split()
        fcntl.flock(users, fcntl.LOCK_SH)
        fcntl.flock(door, fcntl.LOCK_UN)
        try:
            yield url
        finally:
            fcntl.flock(door, fcntl.LOCK_EX)
            with suppress(BlockingIOError, ChildProcessError):
                fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)
                running.unlink()
                os.kill(int(pid), signal.SIGKILL)  # its database is thrown away
                os.waitpid(int(pid), 0)


def _start(home):
    port = free_port()
    url = f"http://127.0.0.1:{port}/api"
    command = [sys.executable, "-c", _MAIN, "--factory", "prefect.server.api.server:create_app"]
    with (home / "server.log").open("w") as log:
        process = subprocess.Popen(
            [*command, "--host", "127.0.0.1", "--port", str(port), "--log-level", "warning"],
            env=os.environ | NO_BLOCKS | {"PREFECT_HOME": str(home), "PREFECT_UI_ENABLED": "false"},
            cwd=home,
            stdout=log,
            stderr=log,
        )
    deadline = time.monotonic() + 180
    try:
        with httpx.Client(trust_env=False) as client:
            while not _answers(client, url):
                if process.poll() is not None or time.monotonic() > deadline:
                    pytest.fail(f"Prefect did not start:\n{(home / 'server.log').read_text()}")
                time.sleep(0.2)
        with (
            closing(sqlite3.connect(home / "prefect.db")) as live,
            closing(sqlite3.connect(home / "empty.db")) as copy,
        ):
            live.backup(copy)
    except BaseException:
        process.kill()
        raise
    return f"{process.pid} {url}"


def _answers(client, url):
    with suppress(httpx.HTTPError):
        return client.get(f"{url}/health").is_success
