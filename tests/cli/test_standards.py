"""Standards in the store: adding them, calibrating against them, and what rests on them."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import trueup as api
from tests.commands import campaign, feed, save, trueup, trueup_json
from trueup.correction.calibration import ReferenceChannel

PDF = b"%PDF-1.7\n\x00\xff a certificate"


@pytest.fixture(autouse=True)
def _in_a_folder(workdir):
    save("a.csv", campaign())


def add(name="bath", *options, u="0.1"):
    return trueup_json("standard", "add", name, "--u", u, *options, "--reason", "Certificate 1")


def calibrate(*options, file="a.csv", status=0):
    return trueup_json("calibrate", file, *options, status=status)["calibrations"][0]


def settings(text):
    Path("trueup-store/trueup.toml").write_text(f"[[channel]]\n{text}\n")


def against(id):
    with api.Store() as store:
        return [each.id for each in store.calibration(id).standards or ()]


def systematic(id, reading=7.0):
    with api.Store() as store:
        return store.calibration(id).correct([reading])["variance_systematic"].item()


def channel(name="a"):
    return next(c for c in trueup_json("status")["channels"] if c["instrument_id"] == name)


def conditions(name="a"):
    return [each["name"] for each in channel(name)["conditions"]]


def test_an_expanded_uncertainty_is_divided_by_its_k_and_the_file_comes_back():
    Path("c.pdf").write_bytes(PDF)
    options = "--expanded", "0.2 + 1%", "--k", 2, "--dof", 9, "--certificate", "c.pdf"
    for _ in range(2):
        trueup("standard", "add", "bath", *options, "--valid-to", "2020-01-01", "--reason", "4711")
    (listed,) = trueup_json("standard", "list")["standards"]
    assert (listed["constant"], listed["relative"], listed["dof"]) == (0.1, 0.005, 9)
    assert (listed["state"], listed["added"]["why"]) == ("expired", "4711")
    assert listed["certificate_sha256"] == hashlib.sha256(PDF).hexdigest()
    trueup("standard", "certificate", "bath", "--out", "back.pdf")
    assert Path("back.pdf").read_bytes() == PDF
    assert (
        "something else"
        in trueup("standard", "certificate", "bath", "--out", "a.csv", status=2).stderr
    )
    (event,) = trueup_json("log", "--kind", "standard")["events"]
    assert event["statements"][0]["end"] == "2020-01-01T00:00:00+00:00"
    assert "standard bath; c.pdf" in trueup("log").stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["x"], "--u"),
        (["x", "--u", "-1"], "positive"),
        (["x", "--u", "1", "--expanded", "2", "--k", "2"], "once"),
        (["x", "--expanded", "2"], "go together"),
        (["x", "--u", "2", "--k", "2"], "go together"),
        (["x", "--expanded", "2", "--k", "nan"], "coverage factor"),
        (["x", "--u", "1", "--dof", "0"], "--dof"),
        (["x", "--u", "1", "--valid-from", "2026-01-01", "--valid-to", "2025-01-01"], "after"),
        (["x", "--u", "1", "--certificate", "absent.pdf"], "absent.pdf"),
        (["none", "--u", "1"], "another name"),
        (["a\nb", "--u", "1"], "printable"),
    ],
)
def test_a_bad_certificate_is_refused(arguments, cause):
    assert cause in trueup("standard", "add", *arguments, "--reason", "r", status=2).stderr


def test_two_probes_against_one_standard_share_its_variance():
    add(u="0.3")
    trueup("calibrate", save("ab.csv", campaign(), campaign("b")), "--standard", "bath")
    trueup("correct", save("feed.csv", feed(1), feed(1, "b")))
    with api.Store() as store:
        assert store.covariance(store.read()).iloc[0, 1] == pytest.approx(0.3**2)


def test_a_campaign_takes_the_certificate_of_its_date():
    old = add("bath", "--valid-from", "2025-01-01", "--valid-to", "2026-02-01")
    new = add("bath", "--valid-from", "2026-02-01", u="0.2")
    later = campaign().assign(timestamp=lambda rows: rows["timestamp"] + pd.Timedelta(days=60))
    first, second = (
        calibrate("--standard", "bath", file=f) for f in ("a.csv", save("b.csv", later))
    )
    assert (against(first["id"]), against(second["id"])) == ([old["id"]], [new["id"]])
    assert not any("certificate" in each for each in first["warnings"] + second["warnings"])
    assert calibrate("--standard", "bath")["status"] == "unchanged"

    trueup("standard", "withdraw", old["id"], "--reason", "Wrong")
    assert "withdrawn" in trueup("calibrate", "a.csv", "--standard", "bath", status=2).stderr
    assert calibrate("--standard", "bath", file="b.csv")["status"] == "unchanged"


@pytest.mark.parametrize(
    ("validity", "word"),
    [(("--valid-to", "2026-01-01T06:00Z"), "expired"), (("--valid-from", "2026-06-01"), "before")],
)
def test_a_certificate_that_misses_the_campaign_warns_and_can_be_a_gate(validity, word):
    add("bath", *validity)
    tried = calibrate("--standard", "bath", "--dry-run")
    assert tried["would_be"] == "published"
    assert any(word in each for each in tried["warnings"])
    settings('standard = "bath"\n[channel.gates]\nvalid_standard = true')
    assert word in calibrate(status=1)["failed_gates"][0]
    assert "no valid standard" in calibrate("--standard", "none", status=1)["failed_gates"][0]
    add("bath", "--valid-from", "2025-12-01", "--valid-to", "2026-03-01")
    assert calibrate()["status"] == "published"


def test_a_standards_unit_is_converted_or_else_warned_of():
    add("bath", "--unit", "mK", u="300")
    plain, told = calibrate(), calibrate("--standard", "bath", "--reference-unit", "degC")
    assert systematic(told["id"]) - systematic(plain["id"]) == pytest.approx(0.3**2)
    assert any("--reference-unit" in each for each in calibrate("--standard", "bath")["warnings"])


def test_an_unknown_standard_is_refused_and_a_dry_run_makes_no_store():
    told = trueup("calibrate", "a.csv", "--standard", "bth", "--dry-run", status=2).stderr
    assert "no standard 'bth'" in told
    assert not Path("trueup-store").exists()


def test_the_setting_reaches_the_inbox_import_and_compare():
    ids = sorted([add()["id"], add("bridge")["id"]])
    settings('standard = ["bath", "bridge"]')
    save("trueup-store/inbox/campaigns/a.csv", campaign())
    line = "--direction", "inverse", "--params", "b0=0,b1=1", "--std-errors", "b0=0.1,b1=0"
    for command in (
        ["recalibrate", "--settle", 0],
        ["import", *line, "--range", "0:9", "--u-reading", 0.1, "--instrument", "b"],
        ["compare", save("c.csv", campaign("c")), "--publish"],
    ):
        assert against(trueup_json(*command)["calibrations"][0]["id"]) == ids


def test_a_comparisons_lines_take_stated_errors():
    add(u="0.3")
    ids = [
        trueup_json("compare", "a.csv", "--publish", *options)["calibrations"][0]["id"]
        for options in ([], ["--standard", "bath"], ["--u-common", 0.4, "--dof-common", 4])
    ]
    plain, *others = map(systematic, ids)
    np.testing.assert_allclose(np.array(others) - plain, [0.3**2, 0.4**2])
    drifting = trueup_json("compare", "a.csv", "--publish", "--drift", "0.5 per 30d")
    assert drifting["calibrations"][0]["drift"]["changes"] == 0
    assert "--publish" in trueup("compare", "a.csv", "--standard", "bath", status=2).stderr


def test_a_withdrawal_shows_its_impact_and_the_doubt_lasts_until_replaced():
    add()
    old = calibrate("--standard", "bath")["id"]
    trueup("calibrate", save("b.csv", campaign("b")))
    trueup("correct", save("feed.csv", feed(5), feed(3, "b")))
    reach = trueup_json("standard", "withdraw", "bath", "--reason", "It leaked")["impact"]
    assert reach == trueup_json("impact", "bath")
    assert [each["id"] for each in reach["calibrations"]] == [old]
    assert reach["channels"] == [
        {"instrument_id": "a", "quantity": "value", "readings": 5}
        | {
            "first_reading": "2026-02-01T00:00:00+00:00",
            "last_reading": "2026-02-01T00:00:04+00:00",
        }
    ]
    assert (conditions(), conditions("b")) == (["in doubt"], [])
    for command in (["status"], ["explain", "a", "2026-02-01T00:00:00Z"]):
        told = trueup(*command).output
        assert "It leaked" in told
        assert f"--replaces {old}" in told
    assert "a/value" in trueup_json("export", "--out", "a.parquet")["notices"][0]
    derived = trueup_json("derive", "d = 2*p", "--input", "p=a", "--out", "d.csv")
    assert "in doubt" in " ".join(derived["notices"])
    assert not trueup_json("export", "--out", "b.parquet", "--instrument", "b")["notices"]
    assert (
        "final" in trueup("standard", "add", "bath", "--u", 0.1, "--reason", "r", status=2).stderr
    )

    add(u="0.2")
    calibrate("--standard", "bath", "--valid-from", "2026-03-01")
    assert conditions() == ["in doubt"]  # February's readings still rest on the old
    calibrate("--standard", "bath", "--replaces", old)
    assert conditions() == ["waiting for reprocess"]
    trueup("reprocess")
    assert trueup_json("explain", "a", "2026-02-01T00:00:00Z")["doubt"] is None
    trueup("verify", "--replay")


def test_a_past_calibration_with_no_readings_raises_no_condition():
    add()
    calibrate("--standard", "bath")
    calibrate("--valid-from", "2026-01-15")
    trueup("standard", "withdraw", "bath", "--reason", "Wrong")
    assert channel()["conditions"] == []


def test_impact_reaches_the_readings_of_an_interpolation():
    add()
    first = calibrate("--standard", "bath")["id"]
    later = campaign(gain=2.1)
    later["timestamp"] += pd.Timedelta(days=60)
    calibrate(file=save("later.csv", later))
    trueup("correct", save("feed.csv", feed(5)))
    trueup("reprocess", "--interpolate")
    reached = trueup_json("impact", "bath")["calibrations"]
    assert [(each["depth"], each["readings"]) for each in reached] == [(1, 0), (2, 5)]
    trueup("standard", "withdraw", "bath", "--reason", "Wrong")
    assert [each["id"] for each in channel()["doubts"]] == [first]
    assert [each["in_doubt"] for each in trueup_json("impact", "bath")["calibrations"]] == [
        True
    ] * 2
    reached = trueup_json("revoke", first, "--reason", "Wrong")["impact"]["calibrations"]
    assert [(each["in_doubt"], each["readings"]) for each in reached] == [(False, 0), (False, 5)]
    assert channel()["doubts"] == []


def test_a_calibration_works_in_a_store_that_lacks_its_standard():
    standard = add(u="0.3")["id"]
    id = calibrate("--standard", "bath")["id"]
    with api.Store() as store:
        Path("a.json").write_text(store.calibration(id).to_json())
    trueup("import", "a.json", "--store", "other")
    trueup("correct", save("feed.csv", feed(1)), "--store", "other")
    with api.Store("other") as other:
        assert other.read()["variance_systematic"].item() == pytest.approx(systematic(id, 3.0))
        assert other.status()[0].conditions == ()
        assert other.impact(standard)["readings"] == 1
        assert other.verify(replay=True).ok
    trueup("standard", "withdraw", "bath", "--reason", "Wrong")
    assert "in doubt" in trueup("import", "a.json", "--instrument", "b").stderr


def test_doubt_and_impact_go_down_a_chain_and_not_up():
    add()
    chain = [calibrate("--standard", "bath")["id"]]
    with api.Store() as store:
        for above, name in zip("ab", "bc", strict=True):
            link = ReferenceChannel(above, "value", (chain[-1],))
            made = replace(api.fit(campaign(name)), reference_channel=link)
            chain.append(store.import_calibrations([made])[0].calibration.id)
    trueup("correct", save("feed.csv", feed(1), feed(2, "b"), feed(4, "c")))
    reach = trueup_json("impact", "bath")
    found = [(each["id"], each["depth"], each["readings"]) for each in reach["calibrations"]]
    assert (found, reach["readings"]) == (list(zip(chain, (1, 2, 3), (1, 2, 4), strict=True)), 7)
    assert trueup_json("impact", chain[1][:8])["readings"] == 6
    assert "In doubt until replaced: 1 " in trueup("revoke", chain[1], "--reason", "Wet").stdout
    assert [len(channel(name)["doubts"]) for name in "abc"] == [0, 0, 1]
    trueup("standard", "withdraw", "bath", "--reason", "It leaked")
    assert channel("c")["doubts"][0]["rests_on"] == [*reach["ids"], chain[1]]
    assert "neither" in trueup("impact", "nothing", status=2).stderr


@pytest.mark.parametrize("released", [False, True], ids=["with a recipe", "without"])
def test_status_names_an_old_fit_and_only_replacing_it_gives_the_better_one(released):
    noisy = campaign().assign(reading=lambda rows: rows["reading"] + [1, -1] * 4)
    new = api.fit(noisy, direction="inverse", u_common="1%")
    terms = tuple(replace(each, signed=None) for each in new.fit.terms)
    fit = replace(new.fit, pull=None, terms=terms, details={} if released else new.fit.details)
    old = replace(new, transform=replace(new.transform, fit=fit))
    with api.Store() as store:
        store.import_calibrations([old])
    trueup("correct", save("feed.csv", feed()))
    calibrate("--valid-from", "2026-03-01")  # the old one is past, but its readings are stored
    assert [each["id"] for each in trueup_json("status")["worth_refitting"]] == [old.id]
    assert old.id in trueup("status").stdout.partition("Worth fitting again")[2]
    command = "calibrate", save("noisy.csv", noisy), "--direction", "inverse", "--u-common", "1%"
    again = trueup_json(*command)
    assert again["calibrations"][0]["status"] == "unchanged"
    assert f"--replaces {old.id}" in " ".join(again["notices"])

    better = trueup_json(*command, "--replaces", old.id)
    assert (better["calibrations"][0]["id"], better["calibrations"][0]["status"]) == (
        new.id,
        "published",
    )
    assert better["notices"] == [
        f"{old.id} is revoked. Run `trueup reprocess` for stored readings."
    ]
    for more in ([], ["--replaces", old.id]):
        assert trueup_json(*command, *more)["calibrations"][0]["status"] == "unchanged"
    assert trueup_json("status")["worth_refitting"] == []
