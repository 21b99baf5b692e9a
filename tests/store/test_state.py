"""A channel's conditions and the store's, on readings that are dated back from now."""

import numpy as np
import pandas as pd
import pytest

from tests.commands import campaign, feed, save, trueup, trueup_json
from trueup.store import Store
from trueup.store.ledger import chain

pytestmark = pytest.mark.usefixtures("workdir")


def ago(time):
    return pd.Timestamp.now("UTC").floor("s") - pd.Timedelta(time)


def record(instrument="a", until="7D", step="10min", rows=60):
    times = pd.date_range(end=ago(until), periods=rows, freq=step)
    return feed(rows, instrument).assign(timestamp=times)


def load(*frames):
    trueup("correct", save("f.csv", *frames))


def calibrate(*more, instrument="a", gain=2.0):
    file = save("c.csv", campaign(instrument, gain))
    return trueup_json("calibrate", file, "--valid-from", "2020-01-01", *more)["calibrations"][0]


def configure(text):
    with open("trueup-store/trueup.toml", "w") as file:
        file.write(text)


def conditions(instrument="a"):
    with Store(create=False) as store:
        (own,) = (each for each in store.status() if each.instrument_id == instrument)
    return {each.name: each.cause for each in own.conditions}


def silent():
    with Store(create=False) as store:
        return [each.instrument_id for each in store.status() if each.has("silent")]


def of_store():
    return {each["name"]: each for each in trueup_json("status")["conditions"]}


def test_silence_goes_by_each_channels_own_step():
    load(
        record("dead", "7D", "10min"),
        record("late", "3h", "1min"),
        record("hiccup", "20min", "1s"),
        record("daily", "3D", "1D"),
        record("dead-daily", "7D", "1D"),
        record("few", "30D", "1min", rows=5),
    )
    assert silent() == ["dead", "dead-daily", "late"]
    assert "every 10 min" in conditions("dead")["silent"]


@pytest.mark.parametrize("apart", [False, True])
def test_gaps_a_backfill_and_wrong_clocks_leave_the_usual_step_alone(apart):
    parts = [record(until=until, step="1min") for until in ("3h", "200D", "20000D")]
    for frames in [[part] for part in parts] if apart else [parts]:
        load(*frames)
    load(record(until="300D", step="1D", rows=200))
    load(record(until="-400D", rows=1))
    assert silent() == ["a"]


@pytest.mark.slow
def test_the_step_of_single_readings_is_their_median_before_and_after_compaction():
    for hours in (30, 31, 32, 33, 34, 35, 36, 37, 38, 39, 60):
        load(record(until=f"{hours}h", rows=1))
    assert "every 1 h" in conditions()["silent"]
    trueup("compact")
    assert silent() == ["a"]


def test_a_laboratorys_lists_are_never_silent():
    for day in (92, 91, 90):
        samples = save(f"{day}.csv", feed(30).drop(columns="timestamp").assign(day=day))
        trueup("correct", samples, "--measured-at", ago(f"{day}D").isoformat())
    trueup("compact")
    assert silent() == []


@pytest.mark.slow
def test_a_network_that_is_loaded_weekly_is_given_time_for_its_loads(monkeypatch):
    append = chain.append
    for days in (26, 19, 12, 5):

        def then(db, _, *rest, days=days):
            return append(db, ago(f"{days}D").to_pydatetime(), *rest)

        monkeypatch.setattr(chain, "append", then)
        names = ["alive", "dead"] if days > 12 else ["alive"]
        load(*(record(name, f"{days + 1}D", "1h", 168) for name in names))
    assert silent() == ["dead"]


def test_the_setting_takes_the_place_of_the_usual_step():
    load(record("a"), record("b"), record("c", rows=1), record("d"))
    allowed = {"a": "10d", "b": "off", "c": "6d"}
    configure(
        "".join(f'[[channel]]\ninstrument="{i}"\nsilence="{s}"\n' for i, s in allowed.items())
    )
    assert silent() == ["c", "d"]
    configure('[[channel]]\nsilence = "soon"\n')
    assert "silence = 'soon' in [[channel]] block 1" in trueup("status", status=2).stderr


def test_maintenance_excuses_silence_until_it_has_ended():
    load(*(record(name) for name in ("open", "just-ended", "long-ended", "other", "suspect")))
    for name, *more in (
        ["open"],
        ["just-ended", "--end", ago("10min").isoformat()],
        ["long-ended", "--end", ago("2D").isoformat()],
    ):
        start = "--start", ago("7D").isoformat()
        trueup("flag", name, *start, *more, "--as", "maintenance", "--reason", "Cleaning")
    trueup("flag", "suspect", *start, "--as", "suspect", "--reason", "Odd")
    assert silent() == ["long-ended", "other", "suspect"]


def test_a_retired_instrument_does_not_nag_until_that_is_withdrawn():
    calibrate("--valid-for", "1d")
    load(record())
    assert list(conditions()) == ["silent", "overdue", "flagged"]
    assert trueup_json("retire", "a", "--reason", "Sold")["changed"]
    assert not trueup_json("retire", "a", "--reason", "Sold")["changed"]
    (line,) = trueup_json("status")["channels"]
    assert (line["conditions"], line["overdue"], line["retired"][:4]) == ([], False, "Sold")
    assert len(trueup("status").stdout.splitlines()) == 3  # the table alone
    review = trueup_json("recalibrate")
    assert review["overdue"] == review["due"] == []
    trueup("retire", "a", "--withdraw", "--reason", "Bought back")
    assert list(conditions()) == ["silent", "overdue", "flagged"]
    configure("[[channel]]\nretired = true\n")
    assert conditions() == {}
    assert "still retired" in trueup("retire", "a", "--withdraw", "--reason", "r").stdout
    assert "no instrument 'b'" in trueup("retire", "b", "--reason", "r", status=2).stderr
    trueup("verify")


def test_a_site_lists_its_instruments_and_a_swap_retires_the_old_one():
    load(record("old"), record("new", "0s"), record("elsewhere"))
    trueup("place", "old", "--site", "weir", "--from", "2020-01-01")
    swap = "--from", ago("6D").isoformat()
    trueup("place", "new", "--site", "weir", *swap, "--replaces", "old")
    new, old = trueup_json("status", "--site", "weir")["channels"]
    assert (new["site"], new["retired"], old["site"], old["conditions"]) == ("weir", None, None, [])
    assert "left weir" in old["retired"]
    assert "weir" in trueup("status", "--site", "wier", status=2).stderr
    trueup("place", "old", "--site", "bridge", *swap)
    assert silent() == ["elsewhere", "old"]


def test_values_from_a_revoked_calibration_are_a_condition_until_they_are_reprocessed():
    calibrate()
    wrong = calibrate(gain=2.01)["id"]
    load(record(until="0s"))
    assert conditions() == {}
    trueup("revoke", wrong, "--reason", "Wrong gas")
    assert f"revoked calibration {wrong}" in conditions()["waiting for reprocess"]
    trueup("retire", "a", "--reason", "Sold")  # its stored values are as wrong as before
    assert list(conditions()) == ["waiting for reprocess"]
    trueup("reprocess")
    assert conditions() == {}


def test_a_failed_verify_is_the_stores_condition_until_one_passes(workdir):
    load(record())
    (file,) = (workdir / "trueup-store/corrected").glob("*.parquet")
    whole = file.read_bytes()
    file.write_bytes(b"junk")
    trueup("verify", status=1)
    found = of_store()
    assert (list(found), found["damaged"]["file"]) == (["damaged", "failed verify"], file.name)
    assert file.name in found["failed verify"]["cause"]
    file.write_bytes(whole)
    trueup("verify")
    assert of_store() == {}


def test_a_refused_file_is_the_stores_condition_until_it_is_taken_away(workdir):
    calibrate()
    (workdir / "trueup-store/inbox/campaigns/bad.csv").write_text("reference,x\n1,2\n")
    (aside,) = trueup_json("recalibrate", "--settle", 0, status=2)["set_aside"]
    assert "no column 'reading'" in of_store()["refused file"]["cause"]
    assert "Refused file: 1 file" in trueup("status").stdout
    (workdir / aside).unlink()
    assert of_store() == {}


def test_a_test_that_failed_lately_is_a_condition_until_a_person_has_seen_to_it():
    calibrate()
    calibrate(instrument="b")
    spiked = np.where(np.arange(60) == 30, 11.0, 3.0)
    load(record("a", "0s").assign(reading=spiked), record("b", "9D").assign(reading=spiked))
    configure("[[channel]]\n[channel.qc]\ngross_range = { fail = [0, 4] }\n")
    trueup("qc")
    assert "gross_range flagged 1 reading" in conditions()["failing tests"]
    assert list(conditions("b")) == ["silent"]
    trueup("flag", "a", "--start", ago("1D").isoformat(), "--as", "accepted", "--reason", "A storm")
    assert conditions() == {}
