"""A real Mosquitto on loopback, with the configuration that trueup ships."""

import getpass
import socket
import subprocess
import time
from pathlib import Path

from tests.programs import free_port, require

SHIPPED = Path(__file__).resolve().parents[1] / "deployments" / "mosquitto.conf"


class Broker:
    """Keeps its sessions in `folder`. Keywords replace or add lines of the configuration."""

    def __init__(self, folder, **options):
        self.program, self.port, self.process = require("mosquitto"), free_port(), None
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        lines = [line for line in SHIPPED.read_text().splitlines() if line and line[0] != "#"]
        settings = dict(line.split(" ", 1) for line in lines) | {
            "listener": f"{self.port} 127.0.0.1",
            "persistence_location": f"{self.folder}/",
            "user": getpass.getuser(),  # or root becomes a user who cannot write the folder
            **options,
        }
        self.configuration = self.folder / "mosquitto.conf"
        self.configuration.write_text("".join(f"{k} {v}\n" for k, v in settings.items()))

    def start(self):
        log = self.folder / "mosquitto.log"
        with log.open("a") as sink:
            command = [self.program, "-c", self.configuration]
            self.process = subprocess.Popen(command, stdout=sink, stderr=sink)
        deadline = time.monotonic() + 30
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                socket.create_connection(("127.0.0.1", self.port), 1).close()
                return self
            except OSError:
                time.sleep(0.02)
        self.stop()
        raise RuntimeError(f"Mosquitto did not start:\n{log.read_text()}")

    def stop(self):
        """Stop cleanly, which saves the sessions."""
        if self.process:
            self.process.terminate()
            try:
                self.process.wait(30)
            finally:
                self.process.kill()

    def restart(self):
        self.stop()
        self.start()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
