import hashlib
import shutil
import threading
import time
from contextlib import contextmanager

import pandas as pd
import pytest

from trueup.errors import InputError, StoreError
from trueup.feeds.bookmarks import Bookmark, Bookmarks
from trueup.feeds.follower import Follower, LineEnds
from trueup.feeds.inbox import InboxFeed
from trueup.feeds.loop import Loop
from trueup.jobs.correct import survey
from trueup.readers import ReadOptions
from trueup.settings.file import Settings, load_settings
from trueup.store import Store


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "store") as opened:
        yield opened


@pytest.fixture
def folder(store):
    return store.path / "inbox/readings"


@contextmanager
def serving(store, **own):
    own = {"settle": 0.05, "patience": 0.2, "rescan": 0.05} | own
    settings = Settings.model_validate({"inbox": own})
    loop = Loop(store, settings)
    thread, feed = threading.Thread(target=loop.run), InboxFeed(loop, settings)
    thread.start()
    try:
        feed.start()
        yield feed
    finally:
        feed.stop_receiving()
        loop.stop()
        thread.join()
        feed.close()


def until(condition):
    deadline = time.monotonic() + 15
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.03)


def values(store):
    return sorted(store.read()["reading"])


def holds(store, expected):
    until(lambda: len(values(store)) >= len(expected))
    assert values(store) == list(expected)


def append(path, text):
    with path.open("a") as file:
        file.write(text)


def test_finished_files_present_at_start_are_stored_and_moved(store, folder):
    pd.DataFrame({"reading": [1.0]}).to_parquet(folder / "a.parquet")
    (folder / "b.csv").write_text("ppm\n2")
    block = {"pattern": "b*", "follow": False, "reading": "ppm", "instrument": "roof"}
    with serving(store, files=[block]):
        until(lambda: len(list(folder.glob("done/*"))) == 2)
    assert values(store) == [1, 2]
    assert store.read().set_index("reading")["instrument_id"][2.0] == "roof"


def test_a_logger_is_followed_in_whole_lines_across_a_restart(store, folder, caplog):
    log = folder / "log.csv"
    log.write_text("reading\n1\n2")
    with serving(store, rescan=60.0):
        until(lambda: "no line end" in caplog.text)
        assert values(store) == [1]
        append(log, "5\n")
        holds(store, [1, 25])
    append(log, "25\n")
    with serving(store):
        holds(store, [1, 25, 25])
    assert sorted(store.read()["input_row"]) == [1, 2, 3]


def test_a_long_file_is_read_in_pieces_that_keep_its_row_numbers(store, folder, monkeypatch):
    monkeypatch.setattr("trueup.feeds.follower.PIECE_BYTES", 3000)
    (folder / "log.csv").write_text("reading,note\n" + "".join(f'{n},"a\nb"\n' for n in range(900)))
    with serving(store):
        holds(store, range(900))
    rows = store.read()
    assert (rows["input_row"] == rows["reading"] + 1).all()
    assert rows["input_id"].nunique() > 2
    assert store.quarantined().empty


@pytest.mark.parametrize("how", ["rename", "copy and truncate", "replace"])
def test_rotation_stores_each_reading_once(store, folder, how):
    log = folder / "log.csv"
    log.write_text("ppm\n1\n")
    files = [{"pattern": "log.csv", "reading": "ppm"}]
    with serving(store, files=files):
        holds(store, [1])
    append(log, "2\n")
    if how == "replace":
        (folder / ".new").write_text("ppm\n1\n2\n3\n4\n5\n")
        (folder / ".new").replace(log)
    else:
        (shutil.move if how == "rename" else shutil.copy)(log, folder / "log.csv.1")
        log.write_text("ppm\n3\n4\n5\n")
    with serving(store, files=files):
        holds(store, [1, 2, 3, 4, 5])


def test_truncation_starts_the_file_again(store, folder):
    (folder / "log.csv").write_text("reading\n1\n2\n")
    with serving(store):
        holds(store, [1, 2])
        (folder / "log.csv").write_text("reading\n3\n")
        holds(store, [1, 2, 3])


def test_a_stop_between_commit_and_bookmark_repeats_nothing(store, folder, monkeypatch):
    log, save = folder / "log.csv", Bookmarks.save

    def failing(self, mark, **changes):
        if "offset" in changes:
            raise OSError("No space left on device")
        save(self, mark, **changes)

    log.write_text("reading\n1\n")
    with serving(store):
        holds(store, [1])
    append(log, "2\nbroken,line\n")
    with monkeypatch.context() as patch:
        patch.setattr(Bookmarks, "save", failing)
        with serving(store) as feed:
            until(lambda: not feed.healthy)
    append(log, "3\n")
    with serving(store):
        holds(store, [1, 2, 3])
    assert list(store.quarantined()["input_row"]) == [3]


def test_a_bad_file_is_set_aside_once_and_others_are_left_alone(store, folder, tmp_path):
    (folder / "bad.csv").write_text("a,b\n1,2\n")
    for path in (folder / ".hidden.csv", folder / "x.csv.part", tmp_path / "outside.csv"):
        path.write_text("reading\n9\n")
    (folder / "link.csv").symlink_to(tmp_path / "outside.csv")
    (folder / "good.csv").write_text("reading\n1\n")
    with serving(store):
        until(lambda: not (folder / "bad.csv").exists())
        holds(store, [1])
    _, note = sorted((folder / "failed").iterdir())
    assert "bad.csv" in note.read_text()
    assert "'reading'" in note.read_text()


def test_a_file_that_is_refused_in_place_is_a_condition_until_it_is_read(
    store, folder, monkeypatch
):
    monkeypatch.setattr("trueup.feeds.follower.PIECE_BYTES", 100)
    (log := folder / "log.csv").write_text(f"reading\n1\n{'2' * 200}\n")
    with serving(store):
        until(store.conditions)
        assert [each.file for each in store.conditions()] == ["inbox/readings/log.csv"]
        log.write_text("reading\n1\n2\n")
        until(lambda: not store.conditions())


def test_a_stalled_copy_is_not_set_aside(store, folder):
    content = pd.DataFrame({"reading": [1.0]}).to_parquet()
    (folder / "a.parquet").write_bytes(content[:100])
    with serving(store, patience=30.0):
        time.sleep(0.3)
        (folder / "a.parquet").write_bytes(content)
        holds(store, [1])
    assert not (folder / "failed").exists()


def test_a_store_fault_sets_nothing_aside(store, folder, monkeypatch):
    def full(*_):
        raise StoreError("The disk is full.")

    (folder / "log.csv").write_text("reading\n1\n")
    with monkeypatch.context() as patch:
        patch.setattr(Store, "commit", full)
        with serving(store, patience=0.0) as feed:
            until(lambda: feed._loop.fault)
    assert not (folder / "failed").exists()
    with serving(store):
        holds(store, [1])


def test_a_finished_file_stays_in_the_inbox_until_it_is_committed(store, folder, monkeypatch):
    def full(*_):
        raise StoreError("The disk is full.")

    pd.DataFrame({"reading": [1.0, 2.0]}).to_parquet(folder / "a.parquet")
    with monkeypatch.context() as patch:
        patch.setattr(Store, "commit", full)
        with serving(store, patience=0.0) as feed:
            until(lambda: feed._loop.fault)
    assert list(folder.rglob("*.parquet")) == [folder / "a.parquet"]
    with serving(store):
        until(lambda: list(folder.glob("done/*a.parquet")))
    assert values(store) == [1, 2]


@pytest.mark.parametrize("codec", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_no_cut_of_a_file_yields_half_a_line(codec, end):
    data = f"°C{end}12{end}345{end}".encode(codec)
    for size in range(len(data) + 1):
        whole = data[: LineEnds.of(data).whole(data[:size], more=True)].decode(codec)
        assert whole in ("", f"°C{end}", f"°C{end}12{end}", f"°C{end}12{end}345{end}")
    assert whole.endswith(f"345{end}")


@pytest.mark.parametrize(
    ("line", "message"),
    [("instrumnet = 'a'", "did you mean 'instrument'"), ("instrument = 7", "instrument = 7")],
)
def test_a_mistyped_file_option_is_named(tmp_path, line, message):
    (tmp_path / "trueup.toml").write_text(f"[[inbox.files]]\npattern = '*'\n{line}\n")
    with pytest.raises(InputError, match=message):
        load_settings(tmp_path)


def test_the_repeated_hour_is_settled_across_the_pieces_of_a_followed_file(store, folder):
    truth = pd.date_range("2025-10-25 12:00Z", "2025-10-26 02:10Z", freq="2min")
    clock = truth.tz_convert("Europe/Rome").strftime("%Y-%m-%d %H:%M:%S")
    lines = ["timestamp,reading\n", *(f"{time},{n}\n" for n, time in enumerate(clock))]
    (folder / "log.csv").touch()
    marks, start, sent = Bookmarks(folder), 0, []
    mark = Bookmark("log.csv", "log.csv", 0)
    follower = Follower(marks, store, lambda batch, _: sent.append(batch))
    # Rows 360 to 389 are the first pass, and those to 419 the second.
    for stop in (350, 361, 362, 391, 392, 410, len(lines)):
        append(folder / "log.csv", "".join(lines[start:stop]))
        with (folder / "log.csv").open("rb") as file:
            assert follower.advance(mark, file, ReadOptions(timezone="Europe/Rome"), resting=True)
        start = stop
    assert [time for batch in sent for time in batch.rows["timestamp"].to_pylist()] == list(truth)
    assert [n for batch in sent for n in batch.rows["reading"].to_pylist()] == list(range(426))


def test_a_json_document_is_taken_whole_and_json_lines_are_followed(store, folder):
    (folder / "a.json").write_text('[{"reading": 1}]')
    (folder / "b.json").write_text('{\n "rows": [\n  {"reading": 2}\n ]\n}')
    (folder / "c.json").write_text('{"rows": [{"reading": 3}]}')
    (folder / "d.jsonl").write_text('{"reading": ')
    with serving(store):
        until(lambda: len(list(folder.glob("done/*"))) == 3)
        append(folder / "d.jsonl", "4}\n")
        holds(store, [1, 2, 3, 4])
    assert [path.name for path in folder.glob("*.json*")] == ["d.jsonl"]


def test_a_file_that_grows_after_its_survey_is_recorded_under_its_new_hash(
    store, folder, monkeypatch
):
    def survey_then_grow(*arguments):
        found = survey(*arguments)
        if found.rows == 1:
            append(folder / "a.csv", "2\n")
        return found

    monkeypatch.setattr("trueup.feeds.inbox.survey", survey_then_grow)
    (folder / "a.csv").write_text("reading\n1\n")
    with serving(store, files=[{"pattern": "*", "follow": False}]):
        until(lambda: list(folder.glob("done/*")))
    assert values(store) == [1, 2]
    assert set(store.read()["input_id"]) == {hashlib.sha256(b"reading\n1\n2\n").hexdigest()[:16]}
