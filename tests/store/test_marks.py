"""A result below the detection limit is marked wherever it is read, and stays good."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from typer.testing import CliRunner

from tests.commands import campaign, feed, save, stored, trueup, trueup_json
from trueup import Store
from trueup.cli import app
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.store.marks import BELOW_DETECTION_LIMIT as BELOW
from trueup.store.marks import STRETCHES, Marks, detection_limit

pytestmark = pytest.mark.usefixtures("workdir")
#: The values are 0.001, −0.1, 2 and none, and the detection limit is 0.027.
FEED = feed(4).assign(reading=[1.002, 0.8, 5.0, None])
REASONS = [BELOW, f"extrapolated,{BELOW}", "", "missing"]


def reasons(name):
    return pd.read_csv(name, keep_default_na=False)["reasons"].tolist()


def test_every_output_has_the_mark_and_the_stored_rows_do_not():
    trueup("calibrate", save("c.csv", campaign()))
    trueup("correct", save("f.csv", FEED), "--out", "out.csv")
    trueup("export", "--out", "export.csv")
    assert reasons("out.csv") == reasons("export.csv") == REASONS
    with Store("trueup-store") as store:
        rows = store.read()
        assert (rows["reasons"].tolist(), rows["flag"].tolist()) == (REASONS, [1, 3, 1, 9])
        assert store.view().table(columns=["reasons"])["reasons"].to_pylist() == REASONS
        assert pa.concat_tables(store.changes(0))["reasons"].to_pylist() == REASONS
        assert store.aggregate("1d")["count"].item() == 2
    trueup("derive", "d = 10 - p", "--input", "p=a", "--out", "derived.csv")
    assert reasons("derived.csv")[0] == f"input_{BELOW}"
    at = "explain", "a", "2026-02-01T00:00:00Z"
    assert f"flag 1 (good: {BELOW})" in trueup(*at).stdout
    story = trueup_json(*at)
    assert (story["row"]["reasons"], story["notices"]) == (BELOW, [])
    assert stored()["reasons"].tolist() == ["", "extrapolated", "", "missing"]
    trueup("verify", "--replay")


def test_a_live_feed_is_answered_with_the_mark():
    trueup("calibrate", save("c.csv", campaign()))
    line = '{"instrument_id": "a", "timestamp": "2026-02-01T00:00:00Z", "reading": 1.002}\n'
    assert json.loads(CliRunner().invoke(app, ["stream"], input=line).stdout)["reasons"] == BELOW


def test_an_interpolation_has_the_limit_of_its_parents():
    later = campaign().assign(timestamp=lambda rows: rows["timestamp"] + pd.Timedelta(days=60))
    trueup("calibrate", save("c.csv", campaign()), save("d.csv", later))
    with Store("trueup-store") as store:
        first, second = store.calibrations()
    assert (
        detection_limit(first.between(second).document()) == detection_limit(first.document()) > 0
    )


@pytest.mark.parametrize(
    "change",
    [
        {"reference_unit": "°C"},
        {"unit": "degF"},
        {"quantity": "air_temp"},
        {"reference": campaign()["reference"] - 0.1},
    ],
)
def test_there_is_no_mark_where_zero_is_no_absence(change):
    trueup("calibrate", save("c.csv", campaign().assign(**change)))
    rows = FEED.assign(quantity=change.get("quantity", "value"))
    trueup("correct", save("f.csv", rows), "--out", "out.csv")
    assert pd.read_csv("out.csv")["corrected"].min() < 0
    assert BELOW not in " ".join(reasons("out.csv"))


@pytest.mark.parametrize("seed", range(5))
def test_a_row_gets_the_worst_flag_and_every_reason_of_the_stretches_that_cover_it(seed):
    rng, order = np.random.default_rng(seed), [1, 3, 2, 4, 9]
    kinds = [("spike", 3), ("spike", 4), ("agree", 2), ("suspect", 3), ("accepted", 1)]
    stretches = [
        (rng.choice(["a", "b"]), rng.choice(["x", "y", None]), start, end, flag, reason)
        for start in rng.integers(0, 40, 15).tolist()
        for reason, flag in [kinds[rng.integers(len(kinds))]]
        for end in [None if start > 37 else start + int(rng.integers(1, 9))]
    ]
    own = {1: "", 3: "expired", 2: "no_calibration", 9: "missing"}
    rows = [
        {"instrument_id": i, "quantity": q, "timestamp": t, "flag": flag, "reasons": own[flag]}
        for i, q, t in product("abc", "xyz", range(50))
        for flag in [rng.choice(list(own)).item()]
    ]
    table = pa.Table.from_pylist(rows, pa.schema(map(CORRECTED_ARROW.field, rows[0])))
    named = [dict(zip(STRETCHES.names, each, strict=True)) for each in stretches]
    found = Marks(pa.Table.from_pylist(named, STRETCHES))(table).to_pylist()
    for row, result in zip(rows, found, strict=True):
        over = {
            (reason, flag)
            for i, q, start, end, flag, reason in stretches
            if i == row["instrument_id"] and q in (None, row["quantity"]) and flag != 2
            if start <= row["timestamp"] < (end or 99)
        }
        counted = [f for reason, f in over if reason != "spike" or ("accepted", 1) not in over]
        assert result["flag"] == max([row["flag"], *counted], key=order.index)
        reasons = {row["reasons"], *(reason for reason, _ in over)} - {""}
        assert sorted(result["reasons"].split(",")) == (sorted(reasons) or [""])
