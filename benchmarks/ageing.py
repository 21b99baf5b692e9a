"""200 sensors that each send once a minute, on a simulated clock: python -m benchmarks.ageing

Live days go minute by minute, as sealed files in which each reading has a receipt of its own, with
`compact` every ten minutes. The year before them is written quickly: it has the same event for each
minute's seal, but its rows go straight into the joined files, four days at a time. Every file that
the ledger names is real, and `verify` passes. A year needs about 10 GB in the temporary folder.
"""

import argparse
import hashlib
import json
import shutil
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.scale import campaign, timed
from trueup.correction.rules import RULES
from trueup.jobs.intake import CommitOptions, Defaults, correct_batch, take_in, validate
from trueup.schemas.screen import Checked
from trueup.store import Input, Provenance, Store
from trueup.store.changes.compact import compact
from trueup.store.events import Arrival, Counts, Facts, FileEntry
from trueup.store.files import digests, layout, parquet
from trueup.store.files.disk import new_name
from trueup.store.files.encoded import joined_files
from trueup.store.ledger import chain

SENSORS, DAY, WHO = 200, 1440, Provenance()
NAMES = pa.array([f"s{k:05d}" for k in range(SENSORS)])
#: Minute 0, at which the live days begin.
START = pd.Timestamp("2025-01-01", tz="UTC")


def at(minute: float) -> pd.Timestamp:
    return START + pd.Timedelta(minutes=minute)


def source(*what: object) -> Input:
    return Input("mqtt", hashlib.sha256(repr(what).encode()).hexdigest(), {"messages": 1})


def sent(minute: int, minutes: int = 1) -> Checked:
    """Each sensor's reading in each of these minutes, at a second of its own."""
    n = np.arange(minutes * SENSORS)
    micros = at(minute).value // 1000 + n * (60_000_000 // SENSORS)
    rows = {
        "instrument_id": NAMES.take(n % SENSORS),
        "timestamp": pa.array(micros, pa.timestamp("us", "UTC")),
        "reading": np.random.default_rng(abs(minute)).uniform(10, 90, len(n)).round(2),
    }
    return validate(pa.table(rows), "mqtt", 1, Defaults(), START)


def corrected(store: Store, minute: int, minutes: int) -> pa.Table:
    timeline = store.registry.quick_timeline()
    return correct_batch(sent(minute, minutes), source(minute), timeline, None, 0.95).batch


def seal_facts(minute: int) -> Facts:
    counts = Counts(SENSORS, SENSORS, 0, 0, 0, 0)
    return Facts(counts, 0.95, input=replace(source(minute), received=0), sealed=SENSORS)


def live(store: Store, first: int, minutes: int) -> None:
    form = Arrival(replace(source(), sha256="HASH", received=-1), "trueup@host", None).text()
    for start in range(first, first + minutes, 10):
        ten = parquet.as_stored(corrected(store, start, 10))
        for minute in range(start, start + 10):
            rows = ten.slice((minute - start) * SENSORS, SENSORS)
            moments = rows["timestamp"].cast(pa.int64()).to_numpy()
            moments = moments + np.random.default_rng(minute).integers(90_000, size=SENSORS)
            hashes = {t: source(t).sha256 for t in moments.tolist()}
            receipts = [form.replace("-1", str(t)).replace("HASH", h) for t, h in hashes.items()]
            ids = [each[:16] for each in hashes.values()]
            for name, values in (("input_id", ids), ("receipt", receipts)):
                rows = parquet.with_column(rows, name, pa.array(values).dictionary_encode())
            with store.storage.change() as change:
                change.add_readings(rows, [0.95])
                change.record("correct", WHO, source(minute), seal_facts(minute))
        compact(store.storage, WHO)


def quickly(store: Store, first: int, minutes: int) -> None:
    rows = parquet.as_stored(corrected(store, first, minutes))
    with store.storage.ledger.writing() as db:
        events = chain.head(db)[0] + 1 + np.arange(len(rows)) // SENSORS
        for name, values in (("event", events), ("written_in", events), ("written_as", 0 * events)):
            rows = parquet.with_column(rows, name, pa.array(values))
        lots: dict[int, dict[int, bytes]] = {}
        for lot, digest in digests.of_lots(rows).items():
            lots.setdefault(digests.event_of(lot), {})[lot % layout.GROUPS] = digest
        names = []
        for minute, (seq, own) in enumerate(lots.items(), first):
            sha256, begins = source(seq).sha256, at(minute).value // 1000
            names.append(new_name(seq, 0, sha256))
            entry = FileEntry(names[-1], "corrected", sha256, 30_000, SENSORS, rules=RULES)
            entry = replace(entry, first_time=begins, last_time=begins + 59_700_000, levels=[0.95])
            entry = replace(entry, groups=(min(own), max(own)), digests=digests.as_text(own))
            facts = replace(seal_facts(minute), added=[entry], who=WHO.who)
            chain.append(db, datetime.now(UTC), "correct", facts.body())
    with store.storage.change() as change:
        change.add_readings(joined_files(rows), [0.95])
        change.record("compact", WHO, facts=Facts(joined=names))


def files(folder: Path) -> dict[Path, int]:
    return {path: path.stat().st_size for path in folder.rglob("*") if path.is_file()}


def build(folder: Path, quick_days: int, live_days: int) -> None:
    """A store that was last verified a day before its end."""
    if folder.exists():
        return
    timed("calibrate", campaign(folder.with_suffix(".csv"), SENSORS), "--store", folder, "--direct")
    with Store(folder) as store:
        for day in range(-quick_days, 0, 4):
            quickly(store, day * DAY, min(4, -day) * DAY)
        compact(store.storage, WHO)
        live(store, 0, (live_days - 1) * DAY)
        events, head = store.head()
        live(store, (live_days - 1) * DAY, DAY)
    last = {"ok": True, "events": events, "head": head}
    folder.with_suffix(".json").write_text(json.dumps(last))


def describe(folder: Path) -> None:
    with Store(folder) as store:
        readings, events = sum(each.readings for each in store.status()), store.head()[0]
    sizes = files(folder)
    each, ledger = sum(sizes.values()) / readings, sizes[folder / "ledger.db"] / readings
    print(
        f"{folder.name}: {readings:,} readings, {events:,} events, {len(sizes):,} files; "
        f"{each:.0f} bytes a reading, {ledger:.0f} of them in the ledger",
        flush=True,
    )


def intake(folder: Path) -> float:
    """The CPU time for the next minute's readings, committed one by one and then sealed."""
    with Store(folder) as store:
        last = max(each.last_time for each in store.status())
        rows = sent((last - START) // pd.Timedelta(minutes=1) + 1).rows
        terms, began = CommitOptions(0.95, WHO, defer=True), time.process_time()
        for k in range(SENSORS):
            (done,) = take_in(store, [Checked(rows.slice(k, 1))], source(last, k), terms)
            assert done.committed.corrected == 1
        store.storage.seal()
        return time.process_time() - began


def command(*arguments: object) -> Callable[[Path], float]:
    return lambda folder: timed(*arguments, "--store", folder)[1]


def nightly(folder: Path) -> float:
    shutil.copy(folder.with_suffix(".json"), folder / "verified.json")
    return command("verify", "--incremental", "--direct")(folder)


def compare(new: Path, old: Path) -> None:
    week = "--start", at(-6 * DAY).isoformat(), "--out", "-"
    print("| CPU seconds, median of 3 | new | old | ratio |\n|---|--:|--:|--:|")
    for name, job in {
        "the nightly verify": nightly,
        "`status`": command("status"),
        "`explain`": command("explain", "s00000", at(60).isoformat()),
        "export of a channel's week": command("export", "--instrument", "s00000", *week),
        "its hourly means": command("aggregate", "--every", "1h", "--instrument", "s00000", *week),
        "intake of 200 single readings": intake,
    }.items():
        a, b = map(median, zip(*((job(new), job(old)) for _ in range(3)), strict=True))
        print(f"| {name} | {a:.2f} | {b:.2f} | {b / a:.2f} |", flush=True)


def reprocess_one(folder: Path) -> None:
    """What reprocessing writes: for a channel in a group of the usual size, and in the largest."""
    with Store(folder) as store:
        group = partial(layout.group_of, quantity="value")
        groups = list(map(group, NAMES.to_pylist()))
        by_company = sorted(store.status(), key=lambda c: groups.count(group(c.instrument_id)))
        own = sum(files(folder / "corrected").values()) / SENSORS
        for channel in (by_company[SENSORS // 2], by_company[-1]):
            rows = pd.read_csv(folder.with_suffix(".csv")).query("instrument_id == 's00000'")
            rows = rows.assign(instrument_id=channel.instrument_id, timestamp="1991-01-01T00:00Z")
            rows.to_csv(file := folder.with_name("again.csv"), index=False)
            timed("calibrate", file, "--store", folder, "--direct")
            before = {path.name for path in files(folder)}
            done = store.reprocess()["readings"]
            written = sum(size for path, size in files(folder).items() if path.name not in before)
            print(f"reprocessing {done:,} readings wrote {written / own:.1f} times their size")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--live-days", type=int, default=4)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep and reuse the stores")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="trueup-ageing-") as name:
        folder, days = asked.keep or Path(name), asked.live_days
        for store, quick_days, live_days in (
            ("live", 0, days),
            ("week", 6, 1),
            ("year", asked.days - 1, 1),
        ):
            build(folder / store, quick_days, live_days)
            describe(folder / store)
        compare(folder / "week", folder / "year")
        reprocess_one(folder / "live")


if __name__ == "__main__":
    main()
