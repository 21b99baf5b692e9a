"""Rate, delay and memory of `trueup serve`, with Mosquitto and the senders on the same machine.

python -m benchmarks.service [--seconds N] [--soak N] [--idle N] [--only mqtt,delay,http,idle]
"""

import argparse
import io
import os
import socket
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import httpx
import numpy as np
import pandas as pd

from benchmarks.running import RunningService, network
from tests.broker import Broker
from tests.programs import free_port
from trueup import Store


@contextmanager
def serving(mqtt: str = "") -> Iterator[tuple[RunningService, int, list[str]]]:
    with tempfile.TemporaryDirectory() as name:
        store, names = network(Path(name), 200)
        with Broker(Path(name)) as broker, RunningService(store, broker.port, mqtt) as service:
            yield service, broker.port, names


def publish(port: int, names: list[str], rate: int, seconds: float) -> int:
    """Send single readings at QoS 1, each stamped with the moment it is sent.

    The packets are written by hand: a client library would take the core that the service needs.
    """
    with socket.create_connection(("127.0.0.1", port)) as link:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.sendall(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")
        reader = threading.Thread(target=lambda: all(iter(lambda: link.recv(1 << 16), b"")))
        reader.start()
        topics = [f"trueup/readings/{name}/value".encode() for name in names]
        start, sent = time.time(), 0
        while (now := time.time()) < start + seconds:
            packets = []
            for k in range(sent, sent := int((now - start) * rate)):
                topic = topics[k % len(topics)]
                payload = b'{"timestamp":%d,"reading":%d}' % (time.time_ns() // 1000, k % 90 + 5)
                body = len(topic).to_bytes(2) + topic + (k % 65535 + 1).to_bytes(2) + payload
                packets.append(bytes([0x32, len(body)]) + body)
            link.sendall(b"".join(packets))
            time.sleep(0.005)
        link.sendall(b"\xe0\x00")
        reader.join()
    return sent


def drain(store: Path, rows: int) -> float:
    """When the store first holds this many readings."""
    deadline = time.time() + 300
    with Store(store) as opened:
        while sum(channel.readings for channel in opened.status()) < rows:
            if time.time() > deadline:
                raise SystemExit("Some readings never arrived.")
            time.sleep(0.2)
    return time.time()


def cpu_seconds(pid: int) -> float:
    """The CPU time used so far, with that of ended children. Other work disturbs it little."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")


def mqtt_rate(seconds: float, rate: int, output: bool) -> None:
    with serving("" if output else 'output = ""') as (service, port, names):
        start, before = time.time(), cpu_seconds(service.process.pid)
        sent = publish(port, names, rate, seconds)
        taken = drain(service.store, sent) - start
        cost = (cpu_seconds(service.process.pid) - before) / sent
    answers = "with" if output else "without"
    print(
        f"MQTT {answers} an output topic: {sent / taken:,.0f} a second, of {rate:,} offered; "
        f"{1e6 * cost:.0f} µs of CPU time a message",
        flush=True,
    )


def mqtt_delay(seconds: float) -> None:
    with serving() as (service, port, names):
        memory, looks, finished = [], [], threading.Event()

        def watch() -> None:
            while not finished.wait(seconds / 10):
                pages = Path(f"/proc/{service.process.pid}/statm").read_text().split()[1]
                memory.append(int(pages) // 256)

        def count() -> None:
            with closing(sqlite3.connect(service.store / "ledger.db")) as db:
                while not finished.wait(0.002):
                    query = "SELECT total(flag_1 + flag_2 + flag_3 + flag_4 + flag_9) FROM channels"
                    looks.append((db.execute(query).fetchone()[0], time.time()))

        for job in (watch, count):
            threading.Thread(target=job).start()
        drain(service.store, publish(port, names, 1000, seconds))
        time.sleep(0.1)
        finished.set()
        with Store(service.store) as store:
            sent = store.read()["timestamp"].astype("int64").to_numpy() / 1e6
        # Messages are committed in order, so the nth is there once the ledger counts n.
        counts, when = np.array(looks).T
        delays = when[np.searchsorted(counts, np.arange(len(sent)) + 1)] - sent
    median, worst = 1000 * np.quantile(delays, [0.5, 0.99])
    print(f"MQTT, 1,000 a second for {seconds:g} s: median {median:.0f} ms, 99% in {worst:.0f} ms")
    print(f"  MiB at each tenth of that time: {memory}", flush=True)


def http_rate(seconds: float, rows: int = 50_000) -> None:
    with serving() as (service, _, names), httpx.Client(timeout=120) as client:
        row, kind = np.arange(rows), "application/vnd.apache.parquet"
        batch = pd.DataFrame(
            {"instrument_id": np.array(names)[row % 200], "reading": row % 90 + 5.0}
        )
        start, sent = time.time(), 0
        while time.time() < start + seconds:
            times = pd.to_datetime(1_767_225_600 + (sent + row) // 200, unit="s", utc=True)
            batch.assign(timestamp=times).to_parquet(body := io.BytesIO())
            headers = {"Content-Type": kind, "Accept": kind}
            client.post(
                f"{service.url}/readings", content=body.getvalue(), headers=headers
            ).raise_for_status()
            sent += rows
        taken = drain(service.store, sent) - start
    print(
        f"HTTP, Parquet in and out, {rows:,} rows a post: {sent / taken:,.0f} a second", flush=True
    )


def family(pid: int) -> list[int]:
    """A process and all its descendants."""
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for each in lists for child in each.read_text().split()]
    return [pid, *(member for child in children for member in family(child))]


def mebibytes(pids: list[int], kind: str) -> float:
    """The processes' memory: `Rss` counts a shared page in each of them, `Pss` once in all."""
    texts = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return sum(int(text.partition(f"\n{kind}:")[2].split()[0]) for text in texts) / 1024


def prefect_use(store: Path) -> tuple[int, int]:
    """The runs that the local server has seen start, and the bytes of its database."""
    with closing(sqlite3.connect(store / "service/prefect/prefect.db")) as db:
        return db.execute(
            "SELECT (SELECT count(start_time) FROM flow_run), page_count * page_size "
            "FROM pragma_page_count, pragma_page_size"
        ).fetchone()


def idle(seconds: float) -> None:
    """The whole service, with its local Prefect server and default schedules, and no readings."""
    with tempfile.TemporaryDirectory() as name:
        store, _ = network(Path(name), 200)
        (store / "trueup.toml").write_text("[service]\nprefect_port = 0\n")
        command = [sys.executable, "-m", "trueup.cli", "serve", "--port", str(free_port())]
        log = Path(name, "serve.log")
        with (
            log.open("w") as out,
            subprocess.Popen(
                [*command, "--store", store],
                cwd=name,
                env=os.environ | {"PREFECT_API_URL": ""},
                stdout=out,
                stderr=out,
            ) as process,
        ):
            try:
                while "The deployments are served." not in log.read_text():
                    if process.poll() is not None:
                        raise SystemExit(log.read_text())
                    time.sleep(1)
                time.sleep(20)  # for what follows from starting
                before = sum(map(cpu_seconds, family(process.pid))), *prefect_use(store)
                time.sleep(seconds)
                pids = family(process.pid)
                after = sum(map(cpu_seconds, pids)), *prefect_use(store)
                pss, rss = mebibytes(pids, "Pss"), mebibytes(pids, "Rss")
            finally:
                process.terminate()
    cpu, runs, grown = (end - start for start, end in zip(before, after, strict=True))
    print(
        f"Idle for {seconds:g} s: {len(pids)} processes, {pss:.0f} MiB PSS, {rss:.0f} MiB RSS; "
        f"{cpu:.1f} CPU seconds, {runs} runs, Prefect's database {grown / 1000:,.0f} kB larger",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30, help="for each rate")
    parser.add_argument("--soak", type=float, default=600, help="seconds for delay and memory")
    parser.add_argument("--rate", type=int, default=6000, help="MQTT messages offered a second")
    parser.add_argument("--idle", type=float, default=600, help="seconds with nothing to do")
    parser.add_argument("--only", default="mqtt,http,delay,idle")
    args = parser.parse_args()
    if "mqtt" in args.only:
        for output in (True, False):
            mqtt_rate(args.seconds, args.rate, output)
    if "http" in args.only:
        http_rate(args.seconds)
    if "delay" in args.only:
        mqtt_delay(args.soak)
    if "idle" in args.only:
        idle(args.idle)


if __name__ == "__main__":
    main()
