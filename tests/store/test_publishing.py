import pandas as pd
import pytest

import trueup
from tests.store.feeds import START, batch, folder, rejects, send, source, state
from trueup.errors import InputError
from trueup.settings.file import load_settings
from trueup.store import Provenance


def campaign(slope):
    reading = [slope * x + error for x, error in enumerate([0.01, -0.02, 0.0, 0.02, -0.01])]
    return pd.DataFrame({"instrument_id": "a", "reference": range(5), "reading": reading})


def publish(store, slope, bad=(), **validity):
    rows = campaign(slope)
    fitted = [trueup.fit(rows, **validity)]
    judge, kept = load_settings(store.path).judge, (rows, rejects(*bad))
    [published] = store.publisher.publish(fitted, judge, Provenance(), source(str(slope)), kept)
    return published


def test_without_timestamps_the_first_holds_always_and_the_next_from_publication(store):
    first = publish(store, 2).calibration
    before = pd.Timestamp.now("UTC")
    second = publish(store, 3).calibration
    assert first.valid_from is None
    assert before <= second.valid_from <= pd.Timestamp.now("UTC")
    assert store.registry.timeline().in_force("a", "value", before).id == first.id
    assert store.registry.timeline().in_force("a", "value", second.valid_from).id == second.id


@pytest.mark.parametrize("validity", [{}, {"valid_from": START}])
def test_publishing_again_changes_nothing(store, validity):
    first = [publish(store, slope, bad=[6], **validity) for slope in (2, 3)]
    before = state(store)
    again = [publish(store, slope, bad=[6], **validity) for slope in (2, 3)]
    assert [p.new for p in first + again] == [True, True, False, False]
    assert [p.calibration.id for p in again] == [p.calibration.id for p in first]
    assert [c.id for c in store.calibrations()] == [p.calibration.id for p in first]
    assert state(store) == before


def test_the_campaign_is_kept(store):
    publish(store, 2)
    pd.testing.assert_frame_equal(folder(store.path, "campaigns"), campaign(2))


def test_a_calibration_that_would_expire_before_it_starts_is_refused(store):
    publish(store, 2)
    with pytest.raises(InputError, match="--valid-from"):
        publish(store, 3, valid_to=START)
    assert len(store.calibrations()) == 1


def test_status_lists_channels_with_a_calibration_or_readings(store):
    due = START + pd.Timedelta(days=30)
    published = publish(store, 2, valid_from=START, valid_to=due)
    send(store, batch([0, 1, 2], instrument_id="b", flag=[2, 2, 9]))
    a, b = store.status()
    assert (a.calibration.id, a.due, a.readings) == (published.calibration.id, due, 0)
    assert (b.calibration, b.readings, b.flags) == (None, 3, {2: 2, 9: 1})


@pytest.mark.parametrize("backend", ["sqlite"])
def test_status_parses_only_the_calibrations_in_force(store):
    days = [START + pd.Timedelta(days=n) for n in range(3)]
    ids = [publish(store, 2 + n, valid_from=day, model="poly:2") for n, day in enumerate(days)]
    with trueup.Store(store.path) as fresh:
        assert fresh.pending().files == []
        assert [each.calibration for each in fresh.status()] == [ids[-1].calibration]
        assert list(fresh.registry._parsed) == [ids[-1].calibration.id]


@pytest.mark.parametrize("backend", ["sqlite"])
def test_python_callers_get_the_gates_and_interpolation_of_the_settings(store):
    settings = store.path / "trueup.toml"
    settings.write_text("[[channel]]\ninterpolate = true\n")
    for days in (0, 10):
        publish(store, 2 + days / 100, valid_from=START + pd.Timedelta(days=days))
    assert store.reprocess()["interpolations"] == 1
    settings.write_text("[[channel]]\ngates.min_points = 6\n")
    assert publish(store, 3).state == "held"
    assert store.import_calibrations([trueup.fit(campaign(4))])[0].state == "held"


def test_a_calibration_that_could_not_be_read_back_is_not_published(store, monkeypatch):
    monkeypatch.setattr(trueup.Calibration, "to_json", lambda self: "{}")
    with pytest.raises(RuntimeError, match="does not survive saving"):
        publish(store, 2)
    assert state(store) == ((0, "0" * 64), [])
