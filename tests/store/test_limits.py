"""One bad sender harms only itself."""

import io
import json
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest

from tests.commands import campaign, feed, save, stored, trueup, trueup_json
from tests.jobs.test_intake import service, stream
from trueup import Store
from trueup.feeds import records
from trueup.feeds.parcels import Parcel

pytestmark = pytest.mark.usefixtures("workdir")


def limit(**limits):
    trueup("calibrate", save("c.csv", campaign("a")))
    text = "".join(f"{name} = {value}\n" for name, value in limits.items())
    Path("trueup-store/trueup.toml").write_text(f"[limits]\n{text}")


def reading(instrument, second=0, **more):
    time = f"2026-02-01T00:00:{second:02d}Z"
    return {"instrument_id": instrument, "timestamp": time, "reading": 5, **more}


def send(*sent):
    """Each call is a process of its own, as far as the limits know."""
    stream("trueup-store", "".join(f"{json.dumps(each)}\n" for each in sent))


def quarantined():
    with Store() as store:
        rows = store.quarantined()
    return list(rows["cause"].str.extract(r"`(\w+)` under \[limits\]")[0]), rows


def test_invented_ids_stop_at_the_limit_while_known_and_calibrated_ones_flow():
    limit(channels=3)
    send(reading("old"))
    send(*(reading(f"x{n}", note="007") for n in range(5)), reading("old", 1), reading("a"))
    assert sorted(stored()["instrument_id"]) == ["a", "old", "old", "x0", "x1"]
    settings, rows = quarantined()
    assert settings == ["channels"] * 3
    assert "limit of 3 channels" in rows["cause"][0]
    values = json.loads(rows["values"][0])
    assert (values["instrument_id"], values["reading"], values["note"]) == ("x2", "5", "007")
    assert b"x2" not in b"".join(p.read_bytes() for p in Path("trueup-store/corrected").iterdir())


def test_rows_past_a_limit_are_stored_once_it_is_raised():
    limit(channels=1)
    path = save("f.csv", feed(2, "x"), feed(2, "y"))
    assert trueup_json("correct", path)["quarantined"] == 2
    limit(channels=2)
    again = trueup_json("correct", path)
    assert (again["corrected"], again["duplicates"], again["quarantined"]) == (2, 2, 0)
    trueup("verify", "--replay")


def test_retracting_invented_channels_frees_their_room():
    limit(channels=1)
    trueup("correct", save("bad.csv", feed(2, "x")))
    trueup("retract", "bad.csv", "--reason", "invented")
    assert trueup_json("correct", save("good.csv", feed(2, "y")))["corrected"] == 2


def test_an_instrument_that_invents_quantities_or_long_names_uses_only_its_own_room():
    limit(quantities=2, name_length=8)
    send(*(reading("x", quantity=f"q{n}") for n in range(3)), reading("y", quantity="q2"))
    send(reading("123456789"), reading("y", 1, quantity="q2", nine_long=1))
    assert quarantined()[0] == ["quantities", "name_length", "name_length"]
    assert len(stored()) == 3


def test_an_instrument_that_invents_keys_uses_only_its_own_room_even_after_a_restart():
    limit(instrument_columns=2)
    for n in range(4):
        send(reading("x", n, **{f"k{n}": n}))
    send(reading("x", 9, k0=1), reading("y", rh=40, temp=20), reading("x", 10, k0=1, rh=1))
    assert quarantined()[0] == ["instrument_columns"] * 2
    with Store() as store:
        assert {"k0", "k1", "rh", "temp"} <= {*store.read()} - {"k2", "k3"}
        assert len(store.read()) == 5


def test_inventing_both_ids_and_keys_leaves_half_the_columns_for_calibrated_instruments():
    limit(columns=4)
    send(*(reading(f"x{n}", **{f"k{n}": n}) for n in range(4)), reading("a", rh=40, temp=20))
    assert quarantined()[0] == ["columns"] * 2
    assert sorted(stored()["instrument_id"]) == ["a", "x0", "x1"]


def test_in_a_shared_file_a_good_row_does_not_pay_for_the_keys_of_a_bad_one():
    limit(instrument_columns=2)
    rows = [reading("a", rh=40), *(reading("x", n, **{f"k{n}": n}) for n in range(5))]
    summary = trueup_json("correct", save("f.csv", pd.DataFrame(rows)))
    assert (summary["corrected"], summary["quarantined"]) == (3, 3)
    assert trueup_json("correct", "f.csv")["duplicates"] == 3
    send(reading("a", 1, temp=20))
    with Store() as store:
        assert [name for name in store.read() if name[0] == "k"] == ["k0", "k1"]
        assert len(store.read("a")) == 2


def test_invented_keys_with_no_value_are_left_out_past_the_limit():
    limit(instrument_columns=2)
    send(*(reading("x", n, **{f"k{n}": None}) for n in range(5)))
    with Store() as store:
        assert [name for name in store.read() if name[0] == "k"] == ["k0", "k1"]
        assert len(store.read()) == 5


def test_records_of_many_shapes_are_checked_as_one_table(monkeypatch):
    tables, validate = [], records.validate
    monkeypatch.setattr(records, "validate", lambda *a: tables.append(a[0]) or validate(*a))
    sent = [{"reading": n, f"k{n}": n} for n in range(50)]
    sent += [
        {"reading": "x", "k1": "a"},
        {"reading": 1, "on": "2026-02-01"},
        {"reading": 1, "\0": 1},
    ]
    (batch,) = records.check_records([Parcel("test", print, sent)], np.arange(53), None)
    assert len(tables) == 1
    assert batch.rows["covariates"].to_pylist() == [[(f"k{n}", n)] for n in range(50)]
    rejected = batch.rejected.sort_by("input_row").to_pydict()
    assert json.loads(rejected["values"][0])["k1"] == "a"
    for cause, part in zip(
        rejected["cause"], ("not a number", "looks like one", "NUL"), strict=True
    ):
        assert part in cause


def test_an_instrument_that_invents_named_readings_makes_only_so_many_batches(monkeypatch):
    monkeypatch.setattr(records, "MAX_SETS", 2)
    sent = [{"instrument": "x", f"reading_{n}": 1} for n in range(5)] + [{"reading_4": 1}]
    first, *several = records.check_records([Parcel("test", print, sent)], np.arange(6), None)
    assert [batch.rows["input_row"].to_pylist() for batch in several] == [[1], [2], [6]]
    assert first.rejected["input_row"].to_pylist() == [3, 4, 5]
    assert "sets of reading_<name> keys" in first.rejected["cause"][0].as_py()


def test_every_export_has_only_the_extra_columns_of_its_rows():
    send(reading("a", rh=40), reading("a", 1, late=1), reading("x", junk=1, rh="wet"))
    query = "instrument=a&quantity=value&end=2026-02-01T00:00:01Z"
    options = [f"--{each}" for each in query.split("&")]
    texts = [trueup("export", "--out", "-", *options).stdout]
    with service("trueup-store") as (running, _):
        for route in ("readings", "ui/channel.csv"):
            url = f"{running.feeds['http'].url}/{route}?{query}"
            texts.append(httpx.get(url, headers={"Accept": "text/csv"}, trust_env=False).text)
    for text in texts:
        assert {"rh", "rh_text", "late", "junk"} & {*pd.read_csv(io.StringIO(text))} == {"rh"}


def test_the_status_of_many_channels_has_a_line_for_each():
    trueup("correct", save("f.csv", feed(600).assign(instrument_id=np.arange(600))))
    header, *lines = trueup("status").stdout.splitlines()
    assert sum(line.split()[0].endswith("/value") for line in lines) == 600
    assert lines[0].index("none") == header.index("calibration")
