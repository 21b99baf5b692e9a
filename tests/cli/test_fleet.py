"""One equation for every instrument that matches a pattern."""

from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.commands import campaign, feed, save, stored, trueup, trueup_json
from trueup import InputError, Store, fit
from trueup.correction.timeline import Timeline
from trueup.fitting.certificate import from_certificate

LINE = {"direction": "inverse", "range": (0, 100), "u_reading": 0.3}


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TRUEUP_STORE", raising=False)


def publish(instrument, gain, *more, status=0):
    """Import the equation value = gain · reading, whose offset has the uncertainty 0.5."""
    summary = trueup_json(
        *("import", "--instrument", instrument, "--params", f"b0=0,b1={gain}", "--range", "0:100"),
        *("--direction", "inverse", "--std-errors", "b0=0.5,b1=0", "--u-reading", "0.3", *more),
        status=status,
    )
    return summary["calibrations"][0]["id"]


def load(*instruments, start="2026-02-01"):
    rows = (feed(2, each, start) for each in instruments)
    return trueup_json("correct", save(f"{start}.csv", *rows))


def gains():
    rows = stored()
    gain = (rows["corrected"] / rows["reading"]).round(6).fillna(0)
    return gain.groupby(rows["instrument_id"].astype(str)).unique().map(list).to_dict()


def channels():
    return {each["instrument_id"]: each for each in trueup_json("status")["channels"]}


def test_a_pattern_from_import_to_revocation():
    load("pa-1", "pb-1")
    id = publish("pa-*", 2)
    assert channels()["pa-1"]["to_reprocess_at_most"] == 2
    assert trueup_json("reprocess", "--instrument", "pa-1")["readings"] == 2
    load("pa-2", start="2026-02-02")
    assert gains() == {"pa-1": [2], "pa-2": [2], "pb-1": [0]}
    in_force = {name: each["calibration_id"] for name, each in channels().items()}
    assert in_force == {"pa-1": id, "pa-2": id, "pb-1": None}
    assert (
        "all the instruments pa-*" in trueup_json("explain", "pa-2", "2026-02-02T00:00:00Z")["why"]
    )
    assert "import" in trueup("log", "--instrument", "pa-2").stdout
    assert trueup_json("report", "pa-2", "--out", "r.html")["calibrations"] == [id]
    assert "Each instrument matching pa-*" in Path("r.html").read_text()

    with Store() as store:
        before = store.head()[0]
    impact = trueup_json("revoke", id, "--reason", "wrong")["impact"]
    assert [each["instrument_id"] for each in impact["channels"]] == ["pa-1", "pa-2"]
    assert impact["readings"] == impact["calibrations"][0]["readings"] == 4
    assert trueup_json("reprocess")["readings"] == 4
    assert gains() == {"pa-1": [0], "pa-2": [0], "pb-1": [0]}
    assert not trueup_json("export", "--as-of", before, "--out", "then.csv")["notices"]
    assert pd.read_csv("then.csv")["corrected"].count() == 4
    trueup("verify", "--replay")


def test_the_pattern_holds_until_a_channel_has_its_own_calibration():
    publish("pa-*", 2)
    load("pa-1", "pa-2")
    load("pa-1", "pa-2", start="2026-04-01")
    own = publish("pa-1", 3, "--valid-from", "2026-03-01")
    publish("pa-*", 5, "--valid-from", "2026-03-15")
    assert trueup_json("reprocess")["readings"] == 4
    assert gains() == {"pa-1": [2, 3], "pa-2": [2, 5]}
    assert not trueup_json("status")["files_to_reprocess"]
    assert trueup_json("report", "pa-1", "--out", "r.html")["calibrations"] == [own]
    assert "In its place applies" in trueup("revoke", own, "--reason", "wrong").stderr
    trueup("reprocess")
    assert gains()["pa-1"] == [2, 5]


def test_the_timeline_agrees_with_the_rule_applied_one_reading_at_a_time():
    random = np.random.default_rng(17)
    ranks = {"*": 0, "?*": 1, "a*": 2, "*1": 2, "a?": 3, "a[12]": 3, "a1": 9, "b1": 9}
    names = ["a1", "a2", "a3", "abc", "b1", "b2", ""]
    line = from_certificate({"b0": 0, "b1": 1}, std_errors={"b0": 1, "b1": 0}, **LINE)
    days = pd.date_range("2026-01-01", periods=5, tz="UTC")
    for _ in range(60):
        published = []
        for name in random.choice(list(ranks), random.integers(1, 7)):
            one = line.for_fleet(name) if ranks[name] < 9 else replace(line, instrument_id=name)
            published.append(one.with_validity(random.choice([None, *days[1:]]), None))
        timeline = Timeline(published)
        channel, day = np.divmod(np.arange(len(names) * len(days)), len(days))
        time = days.as_unit("us").asi8[day]
        found = timeline.select([(name, "value") for name in names], channel, time)
        for position, name, when in zip(found, np.take(names, channel), time, strict=True):
            started = [
                (ranks[c.instrument_id], c.start or 0, k, c)
                for k, c in enumerate(published)
                if fnmatchcase(name, c.instrument_id) and (c.start or 0) <= when
            ]
            expected = max(started)[-1] if started else None
            assert (timeline.calibrations[position] if position >= 0 else None) is expected
            listed = [c for c in timeline.of((name, "value")) if (c.start or 0) <= when]
            assert (listed[-1] if listed else None) is expected


def test_a_name_that_only_looks_like_a_pattern_keeps_its_meaning():
    stated = {"params": {"b0": 0, "b1": 7}, "std_errors": {"b0": 1, "b1": 0}, **LINE}
    with Store() as store:  # as the last release published them
        store.import_calibrations(
            from_certificate(**stated, instrument_id=n) for n in ("pa-*", "c[12]")
        )
    publish("a[1]", 3)
    publish("c[12]", 4, "--valid-from", "2026-01-01")
    load("pa-1", "a[1]", "a1", "c[12]", "c1", "what?")
    publish("what?", 6)
    trueup("reprocess")
    assert gains() == {"pa-1": [0], "a[1]": [3], "a1": [0], "c[12]": [4], "c1": [0], "what?": [6]}
    publish("pa-*", 7)  # the same numbers are now meant for the fleet, and are its first
    trueup("reprocess")
    assert gains()["pa-1"] == [7]


def test_a_held_pattern_applies_once_it_is_approved():
    load("pa-1")
    Path("trueup-store/trueup.toml").write_text("[[channel]]\n[channel.gates]\nmin_points = 5")
    id = publish("pa-*", 2, status=1)
    with Store() as store:
        assert [(each.instrument_id, each.held) for each in store.status()] == [("pa-1", (id,))]
    trueup("approve", id, "--reason", "from the literature")
    trueup("reprocess")
    assert gains() == {"pa-1": [2]}


def test_a_fleet_shares_the_equations_errors_but_not_noise_or_drift():
    drift = "--drift", "1 per 31d", "--valid-from", "2026-01-01"
    id = publish("pa-*", 2, "--u-common", "0.2", *drift)
    trueup("correct", save("both.csv", feed(1, "pa-1"), feed(1, "pa-2")))
    shared, own = 0.5**2 + 0.2**2, (2 * 0.3) ** 2 + 1
    with Store() as store:
        rows = store.read()
        for matrix in (store.covariance(rows), store.calibration(id).covariance_of(rows)):
            np.testing.assert_allclose(matrix, shared + own * np.eye(2))
        apart = store.derive("d = a - b", {"a": "pa-1", "b": "pa-2"})
        assert apart["variance"].tolist() == pytest.approx([2 * own])
        with pytest.raises(InputError, match="instrument_id"):
            store.covariance(rows.drop(columns="instrument_id"))


def test_two_instruments_in_one_row_of_a_wide_file_have_their_own_noise():
    publish("pa-*", 2)
    Path("wide.csv").write_text("timestamp,a,b\n2026-02-01T00:00Z,3,4\n")
    trueup("correct", "wide.csv", "--instrument-column", "pa-1=a", "--instrument-column", "pa-2=b")
    with Store() as store:
        np.testing.assert_allclose(store.covariance(store.read()), 0.25 + 0.36 * np.eye(2))


def test_one_sensors_fit_can_serve_a_fleet():
    line = fit(campaign("pa-1"))
    corrected = line.for_fleet("pa-*").correct(pd.concat([feed(1, "pa-9"), feed(1, "pb-9")]))
    assert corrected["flag"].tolist() == [1, 2]
    Path("line.json").write_text(line.to_json())
    trueup("import", "line.json", "--instrument", "pa-*")
    assert load("pa-9")["flags"]["good"] == 2
