import errno
import os
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest

from tests.commands import campaign, feed, save, stored, trueup
from trueup import InputError, Store, readers
from trueup.jobs.correct import Correct, Steps
from trueup.jobs.input_files import Batches, read_whole
from trueup.jobs.recalibrate import Recalibrate
from trueup.readers.reader import Reader
from trueup.tasks.calibrate import calibrate
from trueup.tasks.correct import correct

pytestmark = pytest.mark.usefixtures("workdir")


def test_the_batch_size_changes_neither_results_nor_row_numbers():
    rows = feed(25).astype({"reading": str})
    rows.loc[21, "reading"] = "oops"
    save("f.parquet", rows)
    for store, batch_rows in (("one", 100), ("many", 10)):
        calibrate([save("c.csv", campaign())], store)
        summary = correct(["f.parquet"], store, batch_rows=batch_rows, out=f"{store}.csv")
        assert [each["row"] for each in summary["rejections"]] == [22]
    assert len(list(Path("many/corrected").rglob("*.parquet"))) == 3
    assert Path("many.csv").read_text() == Path("one.csv").read_text()
    assert stored("many")["input_row"].tolist() == [row for row in range(1, 26) if row != 22]


@pytest.mark.parametrize(
    ("rows", "batch_rows", "commits"), [(160, None, 4), (80, None, 4), (30, None, 3), (160, 10, 16)]
)
def test_a_long_file_has_larger_commits_unless_their_size_is_given(
    monkeypatch, rows, batch_rows, commits
):
    monkeypatch.setattr(readers, "BATCH_ROWS", 10)
    assert correct([save("f.parquet", feed(rows))], batch_rows=batch_rows)["corrected"] == rows
    with Store("trueup-store") as store:
        assert store.head()[0] == commits


def test_a_batch_that_is_sorted_before_it_is_corrected_is_stored_alike():
    rows = feed(31_000)
    rows["instrument_id"] = [f"s{k % 300}" for k in range(len(rows))]
    rivals = rows[::500].assign(reading=7.0)
    mixed = pd.concat([rows, rivals, rows[::700]]).sample(frac=1, random_state=0)
    save("f.parquet", mixed)
    save("c.csv", campaign("s0"), campaign("s1", gain=3.0))
    for store, out in (("sorted", None), ("as-sent", "out.parquet")):  # an output needs the order
        calibrate(["c.csv"], store)
        assert correct(["f.parquet"], store, out=out)["conflicts"] >= len(rivals)
        assert trueup("verify", "--store", store).exit_code == 0
    first = mixed.drop_duplicates("timestamp")
    assert stored("sorted")["reading"].tolist() == first.sort_values("timestamp").reading.tolist()
    pd.testing.assert_frame_equal(stored("sorted"), stored("as-sent"))
    assert pd.read_parquet("out.parquet").reading.drop_duplicates().tolist() == [
        *first.reading.drop_duplicates()
    ]
    for path in Path("sorted/corrected").iterdir():
        names = pq.read_table(path, read_dictionary=["instrument_id"])["instrument_id"].chunk(0)
        assert len(names.dictionary) == len(names.unique()), "it lists other files' instruments"


def test_a_file_that_is_damaged_near_its_end_is_refused_whole():
    feed(3).to_parquet("whole.parquet")
    feed(600_000).to_parquet("f.parquet", row_group_size=100_000)
    last = pq.read_metadata("f.parquet").row_group(5).column(2)
    with open("f.parquet", "r+b") as file:
        file.seek(last.data_page_offset)
        file.write(b"\xff" * 64)
    assert len(next(readers.read_batches("f.parquet", batch_rows=50_000))) == 50_000
    with pytest.raises(InputError, match=r"f\.parquet"):
        correct(["whole.parquet", "f.parquet"], batch_rows=50_000)
    assert not Path("trueup-store").exists()


def test_a_read_that_is_tried_again_neither_loses_nor_repeats_a_batch():
    rows, faults = feed(30), [OSError(errno.EIO, "I/O error")]
    reader = Reader(save("f.parquet", rows)).settle()

    def failing_once():
        for batch in reader.batches(10):
            yield batch
            if faults:
                raise faults.pop()

    batches = Batches(failing_once)
    tables = [batches.read()]
    with pytest.raises(OSError, match="I/O"):
        batches.read()
    while (table := batches.read()) is not None:
        tables.append(table)
    assert [x for table in tables for x in table["reading"].to_pylist()] == list(rows["reading"])


def test_a_feed_is_opened_once_and_recorded_as_describe_would(monkeypatch):
    opened, settle = [], Reader.settle
    monkeypatch.setattr(Reader, "settle", lambda self: opened.append(self) or settle(self))
    correct([save("f.csv", feed())])
    (reader,) = opened
    assert read_whole("f.csv", reader.options)[0] == readers.describe("f.csv", reader.options)


def test_recalibrate_tells_how_a_file_was_read_as_calibrate_does():
    Store().close()
    rows = campaign().rename(columns={"reading": "Reading (ppm)", "reference": "Reference (ppm)"})
    path = save("trueup-store/inbox/campaigns/c.csv", rows.assign(spare=-9999))
    notices = calibrate([path], dry_run=True)["notices"]
    assert notices
    assert Recalibrate(settle=0).run().notices == notices


def grow(path):
    with open(path, "a") as file:
        file.write(Path(path).read_text().splitlines()[-1].replace("2026", "2027") + "\n")


def after(name, action, n=1):
    """Steps that do something once, just after the n-th step of this name."""
    calls = []

    def step(*arguments):
        calls.append(getattr(Steps, name)(*arguments))
        if len(calls) == n:
            action()
        return calls[-1]

    return type("After", (Steps,), {name: staticmethod(step)})


@pytest.mark.parametrize(("job", "rows"), [(correct, feed()), (calibrate, campaign())])
def test_a_file_that_grows_once_it_is_opened_is_refused(job, rows, monkeypatch):
    settle = Reader.settle
    monkeypatch.setattr(Reader, "settle", lambda self: grow("f.csv") or settle(self))
    with pytest.raises(InputError, match=r"f\.csv changed while it was being read"):
        job([save("f.csv", rows)])
    assert not Path("trueup-store").exists()


def test_no_file_is_stored_if_one_grows_after_its_survey():
    files = [save(f"{name}.csv", feed(5, name)) for name in "abc"]
    with pytest.raises(InputError, match=r"b\.csv changed"):
        Correct(files).run(after("survey", lambda: grow("b.csv"), 2))
    assert not Path("trueup-store").exists()


def test_no_row_that_is_read_after_a_change_is_stored():
    files = [save(f"{name}.csv", feed(5, name)) for name in "abc"]
    with pytest.raises(InputError, match=r"b\.csv changed"):
        Correct(files).run(after("commit", lambda: grow("b.csv")))
    assert stored()["instrument_id"].tolist() == ["a"] * 5
    assert correct(files)["corrected"] == 11


def test_a_file_that_is_replaced_between_batches_is_refused():
    steps = after("read", lambda: save("f.parquet", feed(40, "b")))
    with pytest.raises(InputError, match=r"f\.parquet changed"):
        Correct([save("f.parquet", feed(30))], batch_rows=10).run(steps)


def test_a_copy_with_the_same_bytes_is_the_same_file():
    steps = after("survey", lambda: os.utime("f.csv", (0, 0)))
    assert Correct([save("f.csv", feed())]).run(steps).corrected == 5
