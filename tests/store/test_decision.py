"""A dry run, a preview and the real thing come to the same decision, and say what it means."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.commands import campaign, feed, save, trueup, trueup_json
from trueup import InputError, Store, fit
from trueup.jobs.calibrate import Calibrate

pytestmark = pytest.mark.usefixtures("workdir")


def gate(text="max_jump = 1"):
    Path("trueup-store").mkdir(exist_ok=True)
    Path("trueup-store/trueup.toml").write_text(f"[[channel]]\n[channel.gates]\n{text}\n")


def later(days, gain=2.0, instrument="a"):
    rows = campaign(instrument, gain)
    return rows.assign(timestamp=rows["timestamp"] + pd.Timedelta(days=days))


def undated(gain=2.0):
    return campaign(gain=gain).drop(columns="timestamp")


def timeless(notices):
    """Without what depends on the moment of the run, or on its being a dry one."""
    return re.sub(r"T\d\d:\d\d:\d\dZ", "", " ".join(notices)).replace("would be", "is")


def calibrate(rows, *options, status=0):
    """The calibration's entry and the notices, which a dry run must have foretold."""
    path = save("c.csv", rows)
    dry = trueup_json("calibrate", path, *options, "--dry-run", status=status)
    real = trueup_json("calibrate", path, *options, status=status)
    assert dry["calibrations"][0]["would_be"] == real["calibrations"][0]["status"]
    assert timeless(dry["notices"]) == timeless(real["notices"])
    return real["calibrations"][0], " ".join(real["notices"])


def in_force(time="2100-01-01T00:00Z"):
    with Store() as store:
        found = store.registry.timeline().in_force("a", "value", pd.Timestamp(time))
    return found and found.id


def foretold(job, known):
    """What a run decides, without the ids and times that depend on the moment at which it runs."""
    try:
        summary = job.run()
    except InputError as error:
        return re.sub(r"\d", "", str(error))
    decided = [
        (
            each.would_be or each.status,
            each.result.revokes,
            [gate["passed"] for gate in each.gates],
            each.result.previous is not None,
            each.calibration["drift"] and each.calibration["drift"]["changes"],
            (each.calibration["valid_from"] or "always")[:10],
        )
        for each in summary.calibrations
    ]
    words = timeless(summary.notices)
    return decided, re.sub(r"[0-9a-f]{16}", lambda id: id[0] if id[0] in known else "new", words)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_a_dry_run_predicts_the_real_run_over_a_random_history(seed):
    random, seen = np.random.default_rng(seed), set()
    gate()

    def any_file(name):
        gain = random.choice([2.0, 2.02, 3.0])
        rows = undated(gain) if random.random() < 0.4 else later(10 * random.integers(4), gain)
        return save(name, rows)

    with Store() as store:
        for _ in range(40):
            known = {each.id: each.state for each in store.registry.listings()}
            action = random.random()
            if known and action < 0.25:
                id = str(random.choice(sorted(known)))
                (store.approve if known[id] == "held" else store.revoke)(id, "a test")
                continue
            files = [any_file(f"{n}.csv") for n in range(random.integers(1, 4))]
            options = {"fit_options": {"valid_for": "90d"}} if random.random() < 0.2 else {}
            if known and action > 0.8:
                files, options["replaces"] = files[:1], [str(random.choice(sorted(known)))]
            head = store.head()
            dry = foretold(Calibrate(files, dry_run=True, **options), known)
            assert store.head() == head
            assert foretold(Calibrate(files, **options), known) == dry
            seen |= set() if isinstance(dry, str) else {each[0] for each in dry[0]}
        assert store.verify().ok
    assert seen == {"published", "unchanged", "held", "revoked"}


def test_a_dry_run_of_two_files_holds_the_second_as_the_real_run_does():
    gate()
    files = save("a.csv", campaign()), save("b.csv", later(30, gain=3))
    dry = trueup_json("calibrate", *files, "--dry-run", status=1)["calibrations"]
    assert [each["would_be"] for each in dry] == ["published", "held"]
    real = trueup_json("calibrate", *files, status=1)["calibrations"]
    assert [each["id"] for each in dry] == [each["id"] for each in real]


def test_approving_a_held_replacement_revokes_what_it_replaces():
    old, _ = calibrate(campaign())
    gate("min_points = 9")
    new, notices = calibrate(campaign(gain=2.1), "--replaces", old["id"], status=1)
    assert f"Approving {new['id']} revokes it" in notices
    assert in_force() == old["id"]
    assert f"{old['id']} is revoked" in trueup("approve", new["id"], "--reason", "fine").stderr
    with Store() as store:
        assert store.standing(old["id"]).state == "revoked"
        assert store.log(kind="revoke")[0]["why"] == f"replaced by {new['id']}"
        assert store.verify().ok
    assert in_force() == new["id"]


def test_a_second_campaign_with_no_times_is_said_to_start_now():
    calibrate(undated())
    (dry,) = trueup_json("calibrate", save("b.csv", undated(3)), "--dry-run")["calibrations"]
    assert abs(pd.Timestamp(dry["valid_from"]) - pd.Timestamp.now("UTC")) < pd.Timedelta("1h")
    assert "from the moment of publication" in calibrate(undated(3))[1]


def test_a_validity_that_is_not_applied_is_told_of_with_a_remedy_that_works():
    first, _ = calibrate(undated())
    again, notices = calibrate(undated(), "--valid-for", "30d")
    assert (again["id"], again["valid_to"]) == (first["id"], None)
    assert "is not applied. To apply it, give --valid-from" in notices
    dated, _ = calibrate(undated(), "--valid-for", "30d", "--valid-from", "2026-03-01")
    assert dated["valid_to"].startswith("2026-03-31")


@pytest.mark.parametrize("rows", [undated, lambda gain: campaign(gain=gain)])
def test_after_a_then_b_then_a_the_user_hears_that_b_stays_in_force(rows):
    (_, _), (b, _), (again, notices) = (calibrate(rows(gain)) for gain in (2, 3, 2))
    assert (again["status"], in_force()) == ("unchanged", b["id"])
    assert f"{b['id']}, which took over from it, stays in force" in notices


@pytest.mark.parametrize("rows", [undated(3), later(60, 3)])
def test_readings_left_with_no_calibration_by_a_revoke_are_told_of_with_a_remedy(rows):
    old, _ = calibrate(undated() if "timestamp" not in rows else campaign())
    trueup("correct", save("f.csv", feed()))
    trueup("revoke", old["id"], "--reason", "bad standards")
    assert f"calibrate again with --replaces {old['id']}" in calibrate(rows)[1]
    assert in_force("2026-02-01T00:00Z") is None
    new, _ = calibrate(rows, "--replaces", old["id"])
    assert in_force("2026-02-01T00:00Z") == new["id"]


@pytest.mark.parametrize("zones", [("UTC", "Europe/Rome"), ("Europe/Rome", "UTC")])
def test_a_refit_in_another_zone_names_the_fit_that_stays_in_force(zones):
    rows = campaign().assign(timestamp=lambda rows: rows["timestamp"].dt.tz_localize(None))
    wrong, _ = calibrate(rows, "--timezone", zones[0])
    right, notices = calibrate(rows, "--timezone", zones[1])
    assert f"trueup revoke {wrong['id']}" in notices
    trueup("revoke", wrong["id"], "--reason", "wrong zone")
    assert in_force() == right["id"]


def test_import_and_python_say_when_a_later_calibration_stays_in_force():
    newer, _ = calibrate(later(30))
    Path("c.json").write_text(fit(campaign(gain=2.1)).to_json())
    assert f"when {newer['id']} starts" in trueup("import", "c.json").stderr
    with Store() as store:
        (result,) = store.import_calibrations([fit(later(5, gain=2.2))])
    assert [notice.kind for notice in result.notices] == ["outlasted"]


def test_a_revoked_fit_that_returns_with_another_validity_is_named():
    old, _ = calibrate(campaign())
    trueup("revoke", old["id"], "--reason", "bad standards")
    assert f"the same fit as {old['id']}" in calibrate(campaign(), "--valid-for", "30d")[1]


def test_the_remedy_after_several_revokes_covers_every_reading_and_leaves_no_hidden_copy():
    revoked = [calibrate(undated(gain))[0]["id"] for gain in (2, 3)]
    for id in revoked:
        trueup("revoke", id, "--reason", "bad standards")
    from_now, notices = calibrate(undated(4))
    assert f"--replaces {revoked[0]}" in notices
    always, notices = calibrate(undated(4), "--replaces", revoked[0])
    assert in_force("2000-01-01T00:00Z") == always["id"]
    assert f"also in force as {from_now['id']}" in notices


def test_revoking_says_from_when_the_next_calibration_applies():
    first, second = calibrate(campaign())[0], calibrate(later(30))[0]
    told = trueup("revoke", first["id"], "--reason", "bad standards").stderr
    assert f"when {second['id']} starts" in told
