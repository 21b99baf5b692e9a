"""A throwaway PostgreSQL server on loopback."""

import itertools
import os
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import psycopg

from tests.programs import free_port, require


class Server:
    """The user `trueup` needs no password; any other that a test makes does."""

    def __init__(self, port):
        self.port = port
        self._numbers = itertools.count()

    def url(self, name="postgres"):
        return f"postgresql://trueup@127.0.0.1:{self.port}/{name}"

    def sql(self, statement, url=None):
        with psycopg.connect(url or self.url(), autocommit=True) as db:
            cursor = db.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def database(self, options=""):
        """The URL of a new, empty database."""
        name = f"ledger{next(self._numbers)}"
        self.sql(f"CREATE DATABASE {name} {options}")
        return self.url(name)


@contextmanager
def server():
    """Start a server, and throw it and its data away afterwards."""
    initdb = Path(require("initdb")).resolve()
    with tempfile.TemporaryDirectory(prefix="trueup-postgres-") as folder:
        data, log, port = Path(folder, "data"), Path(folder, "log"), free_port()
        how = {"cwd": folder}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            shutil.chown(folder, "postgres")
            how |= {"user": "postgres", "group": "postgres", "extra_groups": []}
        create = [initdb, "-D", data, "-U", "trueup", "-E", "UTF8", "--no-locale", "--no-sync"]
        subprocess.run(create, check=True, capture_output=True, **how)
        (data / "pg_hba.conf").write_text(
            "host all trueup 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n"
        )
        command = [initdb.with_name("postgres"), "-D", data, "-h", "127.0.0.1", "-p", str(port)]
        with log.open("w") as out:
            process = subprocess.Popen([*command, "-k", "", "-F"], stdout=out, stderr=out, **how)
        try:
            running, deadline = Server(port), time.monotonic() + 60
            while True:
                try:
                    running.sql("SELECT 1")
                    break
                except psycopg.OperationalError:
                    if process.poll() is not None or time.monotonic() > deadline:
                        raise RuntimeError(f"PostgreSQL failed:\n{log.read_text()}") from None
                    time.sleep(0.05)
            yield running
        finally:
            process.send_signal(signal.SIGQUIT)  # at once, and with its children
            process.wait()
