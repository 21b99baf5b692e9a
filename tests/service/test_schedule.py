"""When the service looks for work, and what counts as work."""

import os
from datetime import UTC, datetime, timedelta

import pytest

from tests.commands import campaign, feed, save, trueup
from trueup.flows.reminders import due_reminders
from trueup.jobs.recalibrate import Recalibrate, review
from trueup.service import schedule
from trueup.settings.file import Settings, load_settings, store_folder

JOBS = {job.name: job for job in schedule.JOBS}


@pytest.fixture
def store(workdir, monkeypatch):
    """A calibrated store, whose files are at rest as soon as they are written."""
    monkeypatch.setattr(Recalibrate, "settle", 0)
    trueup("calibrate", save("first.csv", campaign()), "--valid-from", "2025-01-01")
    return store_folder(None)


def work(job, store):
    return JOBS[job].work(store, load_settings(store))


def test_a_store_in_order_has_no_work_but_verifying(store):
    trueup("correct", save("feed.csv", feed()))
    assert [job for job in JOBS if work(job, store)] == ["verify"]


def test_a_campaign_is_work_once_it_is_at_rest(store, monkeypatch):
    save(store / "inbox/campaigns/c.csv", campaign("b"))
    assert work("recalibrate", store) is True
    monkeypatch.setattr(Recalibrate, "settle", 3600)
    assert not work("recalibrate", store)


def test_an_overdue_channel_is_work_once_a_day(store):
    trueup("calibrate", save("b.csv", campaign("b")), "--valid-for", "1s")
    assert work("recalibrate", store) is True
    (reminder,) = due_reminders(store, review(store, Settings()))
    reminder.mark.parent.mkdir(parents=True)
    reminder.mark.touch()
    assert not work("recalibrate", store)
    yesterday = (datetime.now(UTC) - timedelta(hours=25)).timestamp()
    os.utime(reminder.mark, (yesterday, yesterday))
    assert work("recalibrate", store) is True


def test_a_rolling_window_is_new_work_when_its_file_changes_or_a_calibration_is_revoked(store):
    (store / "trueup.toml").write_text('[[channel]]\ncolocation = "co.csv"\nwindow = "1d"\n')
    missing = work("recalibrate", store)
    save(store / "co.csv", campaign())
    written = work("recalibrate", store)
    assert missing
    assert written != missing
    (fitted,) = Recalibrate(store, settle=0).run().calibrations
    assert work("recalibrate", store) == written
    trueup("revoke", fitted.calibration["id"], "--reason", "wrong gas")
    assert work("recalibrate", store) != written


def test_outdated_readings_are_work_until_they_are_reprocessed(store):
    trueup("correct", save("feed.csv", feed()))
    trueup("calibrate", save("second.csv", campaign(gain=2.1)))
    assert work("reprocess", store)
    assert not work("recalibrate", store)
    (store / "trueup.toml").write_text("reprocess = true\n")  # recalibrating then reprocesses too
    assert work("recalibrate", store)
    trueup("reprocess")
    assert not work("reprocess", store)
    assert not work("recalibrate", store)


def test_small_files_are_work_until_they_are_joined(store):
    for day in (1, 2):
        trueup("correct", save(f"{day}.csv", feed(start=f"2026-02-0{day}")))
    assert work("compact", store)
    trueup("compact")
    assert not work("compact", store)


def test_reprocessing_is_scheduled_only_if_the_setting_allows_it():
    assert JOBS["reprocess"].describe(Settings()) == "not scheduled"
    assert JOBS["reprocess"].describe(Settings(reprocess=True)) == "every 1h, if there is work"
    assert JOBS["verify"].describe(Settings()) == "daily at 03:00 UTC"


@pytest.mark.parametrize(
    ("when", "start", "expected"),
    [
        ("1d", "2026-03-28T12:00Z", ["29 00:00", "30 00:00"]),
        ("02:30", "2026-03-28T12:00Z", ["29 01:30", "30 00:30"]),  # Rome skips 02:30 on the 29th
        ("02:30", "2026-10-24T12:00Z", ["25 00:30", "26 01:30"]),  # and has it twice on the 25th
        ("off", "2026-03-28T12:00Z", []),
    ],
)
def test_a_schedule_comes_round_once_a_day_when_the_clocks_change(when, start, expected):
    settings = Settings.model_validate({"timezone": "Europe/Rome", "service": {"verify": when}})
    times = [datetime.fromisoformat(start) + timedelta(minutes=10 * k) for k in range(288)]
    periods = [JOBS["verify"].period(settings, time) for time in times]
    changes = [times[k] for k in range(1, 288) if periods[k] != periods[k - 1]]
    assert [f"{time:%d %H:%M}" for time in changes] == expected
