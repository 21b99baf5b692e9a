"""`unit` is the raw reading's, so every corrected row also names the unit of its result."""

import io
import json
import os

import pandas as pd
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from tests.commands import campaign, feed, save, stored, trueup, trueup_json
from trueup import Store, fit
from trueup.cli import app
from trueup.store import Provenance
from trueup.store.files import parquet
from trueup.store.registry import Registry

#: A line, a curve, a line with no stated unit, and an instrument with no calibration.
UNITS = {"line": "mg/L", "curve": "K", "bare": "", "none": ""}


@pytest.fixture
def loaded(workdir):
    header = campaign("line").rename(columns={"reference": "reference (mg/L)"})
    trueup("calibrate", save("a.csv", header.assign(unit="mV")), save("b.csv", campaign("bare")))
    curve = save("c.csv", campaign("curve"))
    trueup("calibrate", curve, "--model", "poly:2", "--reference-unit", "K")
    rows = [feed(1, name).assign(unit="mV") for name in UNITS]
    trueup("correct", save("f.csv", *rows), "--out", "out.csv")


def units(table):
    return dict(zip(table["instrument_id"], table["corrected_unit"].fillna(""), strict=True))


def test_every_way_out_names_the_unit(loaded):
    trueup("export", "--out", "all.parquet")
    trueup("correct", save("g.csv", feed(1, "none", "2026-03-01")))
    text = pd.read_csv("f.csv").to_csv(index=False)
    streamed = CliRunner().invoke(app, ["stream"], input=text).stdout
    for table in (
        pd.read_csv("out.csv"),
        pd.read_parquet("all.parquet"),
        pd.read_csv(io.StringIO(streamed)),
        stored(),
    ):
        assert units(table) == UNITS
        assert table.columns.get_loc("corrected_unit") == list(table).index("calibration_id") + 1
        assert set(table["unit"].dropna()) == {"mV"}
    line = json.dumps({"instrument_id": "line", "timestamp": "2026-04-01T00:00Z", "reading": 3})
    answer = json.loads(CliRunner().invoke(app, ["stream"], input=line).stdout)
    assert answer["corrected_unit"] == "mg/L"
    folder = "trueup-store/corrected"
    assert (
        len({pq.read_schema(f"{folder}/{name}").remove_metadata() for name in os.listdir(folder)})
        == 1
    )


def test_python_names_the_unit_only_in_its_own_channel():
    cal = fit(campaign(), reference_unit="mg/L")
    assert units(cal.correct(pd.concat([feed(1), feed(1, "b")]))) == {"a": "mg/L", "b": ""}


def test_the_ledger_lists_the_unit_so_that_a_line_need_not_be_parsed(loaded, monkeypatch):
    monkeypatch.setattr(Registry, "calibration", lambda *_: pytest.fail("a line was parsed"))
    with Store() as store:
        listed = store.registry.quick_timeline().calibrations
        assert {c.instrument_id: c.reference_unit or "" for c in listed} | {"none": ""} == UNITS


def test_replay_catches_a_wrong_unit(loaded):
    trueup("verify", "--replay")
    with Store() as store, store.storage.change() as change:
        (name,) = os.listdir(store.path / "corrected")
        rows = parquet.read_readings(change.disk, name)
        place = rows.column_names.index("corrected_unit")
        change.rewrite([name], rows.set_column(place, "corrected_unit", rows["unit"]))
        change.record("reprocess", Provenance())
    (fault,) = trueup_json("verify", "--replay", status=1)["faults"]
    assert "another corrected_unit for 4" in fault["message"]
