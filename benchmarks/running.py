"""A calibrated network and `trueup serve` as a real process, for benchmarks and tests."""

import subprocess
import sys
import time
from pathlib import Path
from typing import Self

import httpx
import numpy as np
import paho.mqtt.client as mqtt
import pandas as pd

from tests.programs import free_port
from trueup.tasks.calibrate import calibrate


def network(folder: Path, instruments: int) -> tuple[Path, list[str]]:
    """A store with one line for each instrument, and their names."""
    names = [f"s{k:03d}" for k in range(instruments)]
    x = np.tile(np.linspace(0, 100, 12), instruments)
    reading = np.random.default_rng(0).normal(1.1 * x)
    rows = pd.DataFrame({"instrument_id": np.repeat(names, 12), "reference": x, "reading": reading})
    rows.to_parquet(folder / "campaign.parquet")
    calibrate([folder / "campaign.parquet"], folder / "store")
    return folder / "store", names


def mqtt_client(port: int) -> mqtt.Client:
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.reconnect_delay_set(1, 1)
    client.connect("127.0.0.1", port)
    client.loop_start()
    return client


class RunningService:
    """The feeds alone, on loopback. `mqtt` is more text for that section of the settings."""

    def __init__(self, store: Path, broker_port: int, mqtt: str = "") -> None:
        self.store, port = store, free_port()
        self.url = f"http://127.0.0.1:{port}"
        (store / "trueup.toml").write_text(
            f'[http]\nport = {port}\n[mqtt]\nhost = "127.0.0.1"\nport = {broker_port}\n{mqtt}'
        )

    def start(self) -> None:
        """Returns once every feed is up."""
        command = [sys.executable, "-m", "trueup.cli", "serve", "--no-prefect", "--store"]
        self.process = subprocess.Popen(
            [*command, self.store], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        deadline = time.monotonic() + 120
        with httpx.Client() as client:
            while self.process.poll() is None and time.monotonic() < deadline:
                try:
                    client.get(f"{self.url}/health").raise_for_status()
                    return
                except httpx.HTTPError:
                    time.sleep(0.05)
        self.kill()
        raise RuntimeError(f"trueup serve did not start; run it on {self.store} to see why")

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.process.terminate()
        try:
            self.process.wait(30)
        finally:
            self.kill()
