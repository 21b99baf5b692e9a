"""People's flags and sites, through the commands."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

from tests.commands import campaign, feed, save, stored, trueup, trueup_json
from trueup import Store

pytestmark = pytest.mark.usefixtures("calibrated")


def at(second):
    return f"2026-02-01T00:00:0{second}Z"


def flag(start, end, kind="maintenance", *more):
    period = ["--start", at(start), *(["--end", at(end)] if end else [])]
    return trueup_json("flag", "a", *period, "--as", kind, "--reason", "cleaning", *more)


def place(instrument, start, *more, site="bridge", status=0):
    return trueup("place", instrument, "--site", site, "--from", at(start), *more, status=status)


def exported(*options):
    trueup("export", "--out", "out.parquet", *options)
    return pd.read_parquet("out.parquet").sort_values("timestamp", ignore_index=True)


@pytest.fixture
def calibrated(workdir):
    trueup("calibrate", save("c.csv", campaign(), campaign("b")))


def test_a_flag_holds_for_later_readings_in_every_output_until_it_is_withdrawn():
    (made,) = flag(1, 3)["statements"]
    trueup("correct", save("f.csv", feed(), feed(5, "b")), "--out", "answer.csv")
    flags = [1, 4, 4, 1, 1]
    assert pd.read_csv("answer.csv")["flag"].tolist() == [*flags, *[1] * 5]
    rows = exported("--instrument", "a")
    assert (rows["flag"].tolist(), rows["reasons"][1]) == (flags, "maintenance")
    assert rows["corrected"].notna().all()
    assert (stored()["flag"] == 1).all()
    story = trueup_json("explain", "a", at(1))
    assert (story["row"]["flag"], story["flags"][0]["reason"]) == (4, "cleaning")
    assert "as maintenance" in trueup("explain", "a", at(1)).stdout
    assert exported("--instrument", "a", "--limits", ":9")["verdict"].isna().tolist() == [
        each == 4 for each in flags
    ]
    with Store() as store:
        assert store.aggregate("1h", "a", include_suspect=True)["count"].tolist() == [3]
        before = store.head()[0]
        trueup("flag", "--withdraw", made["id"], "--reason", "the other sonde")
        assert (store.read()["flag"] == 1).all()
        assert store.read("a", as_of=before)["flag"].tolist() == flags
        changed = pa.concat_tables(store.changes(before))
        assert (changed["reading"].to_pylist(), changed["flag"].to_pylist()) == ([5, 7], [1, 1])
        assert [each["kind"] for each in store.log("a")][1::2] == ["flag", "withdraw"]
    assert trueup_json("verify", "--replay")["ok"]


def test_the_same_flag_again_changes_nothing_and_an_end_closes_an_open_one():
    trueup("correct", save("f.csv", feed()))
    assert "no end" in flag(2, None, "suspect")["notices"][0]
    assert not flag(2, None, "suspect")["changed"]
    assert exported()["flag"].tolist() == [1, 1, 3, 3, 3]
    flag(2, 3, "suspect")
    assert exported()["flag"].tolist() == [1, 1, 3, 1, 1]
    assert "later" in flag(0, 1, "failed", "--quantity", "typo")["notices"][0]
    assert exported()["flag"][0] == 1


def test_a_log_is_taken_whole_or_not_at_all_and_brings_back_nothing_withdrawn():
    trueup("correct", save("f.csv", feed()))
    good = f"Instrument;Start;End;As;Reason\na;{at(0)};{at(1)};failed;sécheresse\n"
    good += f"a;{at(3)};;suspect;x\n"
    Path("log.csv").write_text(f"{good}a;{at(3)};{at(2)};failed;x\n")
    assert "log.csv, row 3: The end" in trueup("flag", "--file", "log.csv", status=2).stderr
    Path("log.csv").write_text(good, "cp1252")
    first, second = trueup_json("flag", "log.csv")["statements"]
    assert first["reason"] == "sécheresse"
    trueup("flag", "--withdraw", second["id"], "--reason", "it was sound")
    assert not trueup_json("flag", "--file", "log.csv")["changed"]
    assert exported()["flag"].tolist() == [4, 1, 1, 1, 1]


def test_a_log_may_have_a_title_other_names_and_a_row_that_ends_an_earlier_one():
    trueup("correct", save("f.csv", feed()))
    Path("log.csv").write_text(
        "Visits, 2026\n\nInstrument ID;Start time;End time;Probe\n"
        f"a;{at(1)};;x\na;{at(1)};{at(3)};x\na;2020-01-01;2020-01-02;x\n"
    )
    load = "flag", "log.csv", "--as", "failed", "--reason", "dry"
    said = trueup(*load).stderr
    assert "not read: 'Probe'" in said
    assert said.count("covers no stored reading") == 1
    assert not trueup_json(*load)["changed"]
    assert exported()["flag"].tolist() == [1, 4, 4, 1, 1]


def test_a_sites_record_runs_across_a_swap():
    trueup("correct", save("f.csv", feed().assign(site="own"), feed(5, "b").assign(site="own")))
    place("a", 1, "--latitude", "45", "--longitude", "7")
    assert "--replaces a" in place("b", 3, status=2).stderr
    place("b", 3, "--replaces", "a")
    rows = exported("--site", "bridge")
    assert (rows["instrument_id"].tolist(), set(rows["site"])) == (list("aabb"), {"own"})
    assert "Nothing was changed" in place("b", 3, "--replaces", "a").stdout
    place("b", 3, "--until", at(4))
    assert exported("--site", "bridge", "--start", at(2))["instrument_id"].tolist() == ["a", "b"]
    assert exported("--site", "bridge", "--as-of", 3)["instrument_id"].tolist() == list("aaaa")
    assert trueup_json("explain", "a", at(2))["site"] == "bridge"
    assert trueup_json("explain", "a", at(3))["site"] is None
    assert "bridge" in trueup("export", "--site", "brigde", "--out", "x.csv", status=2).stderr
    assert "45, 7" in trueup("place", "--list").stdout


def test_an_overlap_is_refused_unless_it_is_meant():
    trueup("correct", save("f.csv", feed(), feed(5, "b")))
    trueup("correct", save("g.csv", feed(5, "gauge")), "--quantity", "rain")
    place("a", 0)
    place("gauge", 0)
    assert "has not stood" in place("b", 2, "--replaces", "c", "--alongside", status=2).stderr
    place("b", 2, "--alongside")
    assert "--moved" in place("a", 3, site="weir", status=2).stderr
    place("a", 3, "--moved", site="weir")
    counts = exported("--site", "bridge")["instrument_id"].value_counts().to_dict()
    assert counts == {"gauge": 5, "a": 3, "b": 3}
    assert len(exported("--site", "weir")) == 2


def site_mean(first, second, swap, **options):
    """`a` reads 1 at the times `first`, and `b`, which replaces it, reads 5 at `second`."""
    rows = [
        pd.DataFrame({"instrument_id": name, "timestamp": times, "reading": 1 + 2 * value})
        for name, times, value in (("a", first, 1), ("b", second, 5))
    ]
    trueup("correct", save("f.csv", *rows))
    with Store() as store:
        store.place("a", "weir", "2026-01-20")
        store.place("b", "weir", swap, replaces="a")
        return store.aggregate(site="weir", **options).set_index("timestamp")["mean"]


HOURS = pd.date_range("2026-02-01", periods=24, freq="h", tz="UTC")
MINUTES = pd.date_range("2026-02-01", periods=1440, freq="min", tz="UTC")


def test_a_sites_mean_weighs_each_instrument_by_the_time_that_it_read():
    assert site_mean(HOURS, MINUTES, HOURS[12], every="1d").item() == pytest.approx(3)


def test_a_reading_stands_in_a_sites_time_mean_only_until_the_swap():
    means = site_mean(HOURS, MINUTES, "2026-02-01T11:10Z", every="1h", average="time")
    assert means[HOURS[11]] == pytest.approx((10 * 1 + 50 * 5) / 60)


def test_a_reading_stamped_at_the_swap_belongs_to_the_hour_and_the_instrument_before():
    means = site_mean(HOURS, HOURS, HOURS[3], every="1h", reading_stamp="end")
    assert means[HOURS[2:4]].tolist() == pytest.approx([1, 5])


def test_a_flag_that_covers_the_present_shows_in_the_state():
    flag(2, None, "failed")
    (found,) = trueup_json("status")["channels"][0]["conditions"]
    assert (found["name"], "cleaning" in found["cause"]) == ("out of service", True)


def test_a_derived_mean_is_flagged_where_what_it_leaves_out_would_move_it():
    trueup("correct", save("f.csv", feed(4).assign(reading=[3, 3, 21, 21])))
    with Store() as store:
        row = store.derivation("y = 2*p", {"p": "a"}, every="1d").table().iloc[0]
    assert (row["corrected"], row["flag"], row["reasons"]) == (pytest.approx(2), 3, "biased")


def test_findings_outlive_a_missing_settings_file_until_qc_is_run():
    (settings := Path("trueup-store/trueup.toml")).write_text(
        "[[channel]]\n[channel.qc]\ngross_range = [0, 4.5]\n"
    )
    trueup("correct", save("f.csv", feed()))
    settings.unlink()
    trueup("correct", save("g.csv", feed(1, "b")))
    assert exported("--instrument", "a")["flag"].tolist() == [1, 1, 1, 1, 4]
    trueup("qc")
    assert (exported()["flag"] == 1).all()


def test_a_peak_that_a_test_only_doubts_flags_its_mean_until_a_person_settles_it():
    limits = "gross_range = {suspect = [0, 4.5], fail = [0, 50]}"
    Path("trueup-store/trueup.toml").write_text(f"[[channel]]\n[channel.qc]\n{limits}\n")
    trueup("correct", save("f.csv", feed()))
    with Store() as store:
        assert store.aggregate("1h")[["mean", "flag"]].values.tolist() == [[pytest.approx(2.5), 3]]
        flag(4, 5, "accepted")
        assert store.aggregate("1h")[["mean", "flag"]].values.tolist() == [[pytest.approx(3), 1]]
