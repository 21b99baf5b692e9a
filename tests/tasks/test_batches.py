import errno
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from tests.jobs import campaign, feed, save, stored
from trueup import InputError, readers
from trueup.tasks.calibrate import calibrate
from trueup.tasks.correct import correct
from trueup.tasks.reading import Batches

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


def test_a_read_that_is_tried_again_neither_loses_nor_repeats_a_batch(monkeypatch):
    read_batches, faults = readers.read_batches, [OSError(errno.EIO, "I/O error")]

    def failing_once(*arguments, **options):
        for batch in read_batches(*arguments, **options):
            yield batch
            if faults:
                raise faults.pop()

    monkeypatch.setattr(readers, "read_batches", failing_once)
    rows = feed(30)
    batches = Batches(save("f.parquet", rows), readers.ReadOptions(), 10)
    tables = [batches.read()]
    with pytest.raises(OSError, match="I/O"):
        batches.read()
    while (table := batches.read()) is not None:
        tables.append(table)
    assert [x for table in tables for x in table["reading"].to_pylist()] == list(rows["reading"])
