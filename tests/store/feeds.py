"""Corrected batches made by hand, and the checks that hold for every store."""

import hashlib
import os
from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.fs

from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.schemas.screen import REJECTED_ARROW
from trueup.store import Input, Provenance, Store
from trueup.store.ledger import tables
from trueup.store.location import open_ledger, places
from trueup.store.verification import verify

START = pd.Timestamp("2025-01-01", tz="UTC")
SCHEMA = pa.schema([field for field in CORRECTED_ARROW if field.name != "input_id"])


def source(name):
    return Input(name, hashlib.sha256(name.encode()).hexdigest())


def rejects(*rows):
    bad = [{"input_row": row, "cause": "not a number", "values": '{"reading":"x"}'} for row in rows]
    return pa.Table.from_pylist(bad, REJECTED_ARROW)


def batch(seconds, readings=None, first_row=1, **columns):
    """Readings at so many seconds after START; by default each reads its own second."""
    seconds = np.array(list(seconds), dtype=np.int64)
    readings = seconds.astype(float).tolist() if readings is None else readings
    given = {
        "instrument_id": "a",
        "quantity": "value",
        "timestamp": START.value // 1000 + seconds * 10**6,
        "reading": readings,
        "corrected": readings,
        "flag": [9 if reading is None else 1 for reading in readings],
        "reasons": "",
        "input_row": np.arange(len(seconds)) + first_row,
        **columns,
    }
    arrays = []
    for field in SCHEMA:
        values = given.get(field.name)
        if values is None or isinstance(values, str):
            values = [values] * len(seconds)
        arrays.append(pa.array(values, field.type))
    return pa.table(arrays, schema=SCHEMA)


def send(store, table, name="feed.csv", bad=(), defer=False):
    done = store.commit(table, rejects(*bad), source(name), Provenance(), 0.95, None, False, defer)
    assert done.rows == table.num_rows + len(bad)
    assert done.rows == done.corrected + done.duplicates + done.quarantined
    return done


def counts(done):
    return done.corrected, done.duplicates, done.quarantined


def files(path):
    """Each stored file's content by "folder/name", read with no help from trueup."""
    if url := places(path).files:
        system = pa.fs.S3FileSystem(endpoint_override=os.environ["AWS_ENDPOINT_URL"])
        root = url.removeprefix("s3://")
    else:
        system, root = pa.fs.LocalFileSystem(), str(path)
    found = {}
    for each in system.get_file_info(pa.fs.FileSelector(root, True, recursive=True)):
        if each.extension in ("parquet", "pdf"):
            with system.open_input_stream(each.path) as file:
                found[each.path.removeprefix(f"{root}/")] = file.read()
    return found


def folder(path, name):
    """One of the store's folders, as pandas alone sees it."""
    if url := places(path).files:
        system = pa.fs.S3FileSystem(endpoint_override=os.environ["AWS_ENDPOINT_URL"])
        where = f"{url.removeprefix('s3://')}/{name}"
        if system.get_file_info(where).type == pa.fs.FileType.NotFound:
            return pd.DataFrame()
        return pd.read_parquet(where, filesystem=system)
    return pd.read_parquet(path / name)


def readings(path):
    """The stored readings in time order, as pandas alone sees them."""
    frame = folder(path, "corrected")
    if frame.empty:
        return []
    return [None if np.isnan(x) else x for x in frame.sort_values("timestamp")["reading"]]


def state(store):
    return store.head(), sorted(files(store.path))


def assert_sound(path):
    """The chain links up, the folders match the ledger, and the tallies match the rows."""
    with Store(path) as store:
        store.storage.seal()
        status = {(s.instrument_id, s.quantity): s for s in store.status() if s.readings}
    with closing(open_ledger(path, 10)) as ledger, ledger.reading() as db:
        previous = "0" * 64
        for seq, row in enumerate(db.execute(tables.events.select().order_by("seq")).all(), 1):
            text = f"{previous}\n{seq}\n{row.time}\n{row.kind}\n{row.body}"
            previous = hashlib.sha256(text.encode()).hexdigest()
            assert row.hash == previous
        expected = {
            f"{'history' if row.removed_in else row.folder}/{row.name}": row.sha256
            for row in db.execute(tables.files.select())
            if not row.pack and not row.dropped_in
        }
    kept = {name: content for name, content in files(path).items() if name[:5] != "lost/"}
    assert {name: hashlib.sha256(content).hexdigest() for name, content in kept.items()} == expected
    assert not verify(path, note=False).faults

    frame = folder(path, "corrected")
    groups = {} if frame.empty else dict(iter(frame.groupby(["instrument_id", "quantity"])))
    assert groups.keys() == status.keys()
    for channel, rows in groups.items():
        assert not rows.duplicated(["timestamp", "reading_id"]).any()
        assert status[channel].flags == rows["flag"].value_counts().to_dict()
        assert status[channel].last_time == rows["timestamp"].max()
