"""Faults found by saving one campaign in other ways."""

import pandas as pd
import pytest

import trueup
from tests.commands import campaign, save, trueup_json
from trueup import readers
from trueup.readers.options import JobOptions


def test_a_row_of_totals_in_a_sheet_is_not_fitted(workdir):
    rows = campaign()[["instrument_id", "reference", "reading"]]
    rows.loc[8] = ["Total", rows["reference"].sum(), rows["reading"].sum()]
    rows.to_excel("c.xlsx", index=False)
    summary = trueup_json("calibrate", "c.xlsx")
    assert (len(summary["calibrations"]), summary["quarantined"]) == (1, 1)


@pytest.mark.parametrize(
    "cells", [["\N{MINUS SIGN}1,5", "1.040,25"], ["\N{MINUS SIGN}1.5", 1040.25]]
)
def test_numbers_typed_as_text_in_a_sheet(workdir, cells):
    pd.DataFrame({"reference": [1, 2], "reading": cells}).to_excel("c.xlsx", index=False)
    assert trueup.read_table("c.xlsx")["reading"].tolist() == [-1.5, 1040.25]


def test_both_spellings_of_an_accent_name_one_instrument(workdir):
    path = save("c.csv", campaign("Z\u00fcrich")[:4], campaign("Zu\u0308rich")[4:])
    assert trueup.read_table(path)["instrument_id"].nunique() == 1


def test_the_order_of_an_excerpts_rows_settles_no_repeated_hour(workdir):
    clock = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    path = save(
        "f.csv", pd.DataFrame({"timestamp": [f"2026-10-25 {t}" for t in clock], "reading": 1})
    )
    for excerpt, unread in ((False, 0), (True, 4)):
        (raw,) = readers.read_batches(path, JobOptions(timezone="Europe/Rome", excerpt=excerpt))
        assert sum("not read" in str(time) for time in raw["timestamp"]) == unread
