"""Suggested thresholds, on records whose faults are known."""

import numpy as np
import pytest

from benchmarks import faults, quality
from trueup.errors import InputError
from trueup.quality.run import run
from trueup.quality.suggest import suggest
from trueup.quality.suggestions import as_toml, suggestion
from trueup.settings.file import load_settings

CHANNELS = {name: (time, x) for name, time, x in quality.simulated_channels(seed=7, days=120)}


def test_injected_faults_are_flagged_and_sound_readings_are_not():
    scores = quality.injected(quality.simulated_channels(seed=8, days=120), seed=8).mean()
    assert scores[["offset", "code", "spikes"]].min() > 80
    assert scores[list(faults.FAULTS)].mean() > 80
    assert scores[["sound", "sound, no faults"]].max() < 1


def test_the_logan_rivers_gross_values_are_flagged_and_its_sound_ones_are_not(shared):
    scores = quality.river_scores(quality.river(shared / "reference" / "field"))
    assert scores["gross flagged %"].min() >= 95
    assert scores["sound flagged %"].max() <= 1


@pytest.mark.parametrize(
    "name", ["coarse pH", "sunlight", "dry stream", "humidity", "freezing water"]
)
def test_honest_calm_is_no_flat_line(name):
    time, x = CHANNELS[name]
    assert np.mean(np.diff(x) == 0) > 0.1
    assert np.mean(run(suggest(time, x), time, x)["flat_line"] >= 3) < 0.002


@pytest.mark.parametrize("stuck_at", [None, 0, -9999, 123_456])
def test_a_sensor_that_is_stuck_for_most_of_its_record_is_flagged(stuck_at):
    time, x = CHANNELS["conductance"]
    dead = np.arange(len(x)) >= 0.4 * len(x)
    hit = quality.flagged(time, np.where(dead, x[dead][0] if stuck_at is None else stuck_at, x))
    assert hit[dead].all()
    assert hit[~dead].mean() < 0.01


def test_a_pump_that_is_off_every_night_is_not_at_fault():
    time, x = CHANNELS["conductance"]
    off = np.arange(len(x)) % faults.DAY < 25
    assert quality.flagged(time, np.where(off, 0, x)).mean() < 0.01


def test_a_value_that_is_held_between_updates_at_uneven_times_is_not_stuck():
    rng = np.random.default_rng(0)
    time = np.cumsum(rng.exponential(60e6, 9000)).astype(np.int64)
    assert quality.flagged(time, np.repeat(rng.normal(size=1000), 9)).mean() < 0.01


@pytest.mark.parametrize("unit", [1e-12, -1, 1e12])
def test_the_unit_does_not_matter(unit):
    time, x = CHANNELS["freezing water"]
    dirty, where = faults.inject(x, "offset", np.random.default_rng(0))
    assert np.mean(quality.flagged(time, unit * dirty) != where) < 0.01


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ([], "0 usable readings"),
        (np.arange(50), "50 usable readings"),
        (np.full(500, np.nan), "0 usable readings"),
        (np.full(500, 7), "always 7"),
        (np.arange(500) // 100, "4 changes"),
        (np.arange(500) % 2, "only 2 different values"),
    ],
)
def test_a_record_that_cannot_tell_is_refused(values, reason):
    with pytest.raises(InputError, match=reason):
        suggest(np.arange(len(values)), values)


def test_the_file_is_a_trueup_toml_for_just_those_channels_and_says_what_it_flags(tmp_path):
    time, x = CHANNELS["freezing water"]
    x = np.where(np.arange(len(x)) % 1000 == 500, -9999, x)
    name = 'a*[1]?"\\\n\x7fé😀'
    made = [suggestion(name, "t", time, x), suggestion("new\n[x]", "t", time[:9], x[:9])]
    text = as_toml(made)
    (tmp_path / "trueup.toml").write_text(text, encoding="utf-8")
    settings = load_settings(tmp_path)
    assert settings.quality_tests(name, "t") == suggest(time, x)
    assert settings.quality_tests(name.replace("*", "b"), "t") is None
    assert settings.quality_tests(name.replace("[1]", "1"), "t") is None
    assert "]}  # flags 12 (0.10%), of which 12 fail" in text
    assert "it has 9 usable readings" in text
