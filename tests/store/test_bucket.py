import os
import shutil
from contextlib import suppress

import pyarrow as pa
import pytest

from tests.bucket import serving
from tests.commands import campaign, feed, save, trueup, trueup_json
from tests.store.feeds import batch, send
from trueup import Store
from trueup.errors import StoreError
from trueup.store import Provenance
from trueup.store.files.bucket import Address, Bucket
from trueup.store.verification import verify
from trueup.tasks.steps import is_passing


class Killed(BaseException):
    """Nothing cleans up after it."""


@pytest.fixture(scope="module")
def server():
    with serving() as running:
        yield running


@pytest.fixture
def bucket(server, tmp_path):
    root, url = tmp_path / "store", server.fresh()
    root.mkdir()
    (root / "trueup.toml").write_text(f'[store]\nfiles = "{url}"\n')
    return Bucket(root, url)


def objects(bucket):
    return [len(bucket._list(folder)) for folder in ("staging", "corrected", "history")]


def put(bucket, folder, name, content):
    with bucket._s3.open_output_stream(bucket._key(folder, name)) as file:
        file.write(content)


def stored(store):
    return store.read()["reading"].fillna(-1).tolist()


def test_the_whole_job_with_a_rewrite_replays_and_leaves_no_local_parquet(bucket, tmp_path):
    at, gap = ("--store", bucket.root), feed()
    gap.loc[1, "reading"] = None
    trueup("calibrate", save(tmp_path / "c.csv", campaign()), *at)
    trueup("correct", save(tmp_path / "gap.csv", gap), *at)
    trueup("correct", save(tmp_path / "full.csv", feed()), *at)
    result = trueup_json("verify", "--replay", *at)
    assert (result["ok"], result["notices"]) == (True, [])
    assert result["replayed"] == 2 * len(gap)
    with Store(bucket.root) as store:
        assert stored(store) == feed()["reading"].tolist()
    assert objects(bucket)[::2] == [0, 1]
    assert not list(bucket.root.rglob("*.parquet"))


# A fill-in stages two files, commits, and then copies and deletes three.
@pytest.mark.parametrize("step", range(8))
def test_a_rewrite_killed_after_any_step_is_whole_or_absent(bucket, monkeypatch, step):
    done = []

    def dying(real):
        def call(*args):
            if (result := real(*args)) is not False:
                done.append(real.__name__)
                if len(done) > step:
                    raise Killed
            return result

        return call

    with Store(bucket.root) as store:
        send(store, batch([0, 1], [5.0, None]))
        with monkeypatch.context() as patch:
            for name in ("stage", "_copy", "delete"):
                patch.setattr(Bucket, name, dying(getattr(Bucket, name)))
            with pytest.raises(Killed):
                send(store, batch([1], [6.0]), "late.csv")
        committed = "_copy" in done
        assert stored(store) == [5, 6 if committed else -1]
        assert verify(bucket.root).faults == []
    Store(bucket.root).close()
    assert objects(bucket) == ([0, 2, 1] if committed else [0, 1, 0])


@pytest.mark.parametrize("step", ["_exists", "_copy"])
def test_two_processes_may_finish_the_same_move(bucket, monkeypatch, step):
    other, real = Bucket(bucket.root, "s3://" + bucket._base), getattr(bucket, step)
    bucket.stage("f", pa.py_buffer(b"rows"))
    monkeypatch.setattr(
        bucket, step, lambda *a: (real(*a), other.move("f", "staging", "corrected"))[0]
    )
    bucket.move("f", "staging", "corrected")
    assert objects(bucket) == [0, 1, 0]
    assert other.open("corrected", "f").read() == b"rows"


def test_a_reader_follows_a_file_that_moves_while_it_is_open(bucket):
    put(bucket, "corrected", "f", b"rows")
    other, s3 = Bucket(bucket.root, "s3://" + bucket._base), bucket._s3

    class Overtaken:
        def open_input_file(self, key):
            file = s3.open_input_file(key)
            other.move("f", "corrected", "history")
            return file

    bucket._s3 = Overtaken()
    assert bucket.open("corrected", "f").read() == b"rows"
    assert objects(other) == [0, 0, 1]


@pytest.mark.parametrize("dies", [False, True])
def test_a_copy_that_lands_late_raises_no_alarm_and_is_cleared(bucket, monkeypatch, dies):
    with Store(bucket.root) as store:
        send(store, batch([0, 1], [5.0, None]))
        (name,) = bucket.names("corrected")
        content = bucket.open("corrected", name).read()
        send(store, batch([1, 2], [6.0, None]), "late.csv")
        send(store, batch([3]), "more.csv")

        def late(*_):
            put(bucket, "corrected", name, content)
            assert verify(bucket.root).faults == []
            assert stored(store) == [5, 6, -1, 3]
            if dies:
                raise Killed
            return True

        monkeypatch.setattr(bucket, "_copy", late)
        with suppress(Killed):
            bucket.move(name, "staging", "corrected")
        if dies:
            assert bucket.left_behind() == [name]
            put(bucket, "corrected", name, content[::-1])
            assert "file_changed" in {fault.kind for fault in verify(bucket.root).faults}
            put(bucket, "corrected", name, content)
            send(store, batch([2]), "later.csv")
            send(store, batch([4]), "last.csv")
    assert bucket.left_behind() == []


def test_a_listing_goes_past_the_first_page(bucket):
    from moto.s3.models import s3_backends

    (backend,) = (account["aws"] for account in s3_backends.values())
    names = [f"{i:04d}" for i in range(1005)]
    for name in names:
        backend.put_object(*bucket._key("history", name).split("/", 1), b"")
    assert sorted(bucket.names("history")) == names


def test_a_prefix_that_another_ledger_uses_is_refused(bucket, tmp_path):
    trueup("calibrate", save(tmp_path / "c.csv", campaign()), "--store", bucket.root)
    (tmp_path / "trueup.toml").write_text((bucket.root / "trueup.toml").read_text())
    with pytest.raises(StoreError, match=r"s3://.*campaigns/ but no ledger\.db"):
        Store(tmp_path)


def test_a_copy_of_the_ledger_that_is_read_leaves_the_originals_commit_alone(bucket, tmp_path):
    Store(bucket.root).close()
    copy = shutil.copytree(bucket.root, tmp_path / "copy")

    def commit(*, create):
        with store.storage.change() as change:
            change.add_file("campaigns", batch([0]))
            Store(copy, create=create).close()
            change.record("publish", Provenance())

    with Store(bucket.root) as store:
        commit(create=False)
        assert store.verify().ok
        with pytest.raises(StoreError, match="Something deleted"):
            commit(create=True)


def test_a_missing_bucket_or_file_is_named(bucket):
    with pytest.raises(StoreError, match="no bucket absent"):
        Bucket(bucket.root, "s3://absent/x").names("corrected")
    with pytest.raises(StoreError, match=r"s3://.*/corrected/f is named in the ledger"):
        bucket.open("corrected", "f")


def test_a_server_that_has_stopped_is_a_store_error(tmp_path):
    with serving() as brief:
        bucket = Bucket(tmp_path, brief.fresh())
        assert bucket.names("history") == []
    with pytest.raises(StoreError, match=r"Cannot list history/ in s3://.*127\.0\.0\.1") as caught:
        bucket.names("history")
    assert is_passing(caught.value)


@pytest.mark.parametrize(
    "url",
    ["b/p", "s3://", "s3://k:hush@b/p", "s3://b/p?key=hush", "s3://b/../p", "s3://b?endpoint=hush"],
)
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(StoreError, match="must look like") as refusal:
        Address.of(url)
    assert "hush" not in str(refusal.value)


def test_the_url_outranks_the_environment_and_there_is_always_a_region(monkeypatch):
    monkeypatch.setattr(os, "environ", {"AWS_ENDPOINT_URL": "http://127.0.0.1:1/"})
    assert Address.of("s3://b/p/q/") == ("b", "/p/q", "us-east-1", "http://127.0.0.1:1")
    given = Address.of("s3://b?region=r&endpoint=http://127.0.0.1:2")
    assert given == ("b", "", "r", "http://127.0.0.1:2")
