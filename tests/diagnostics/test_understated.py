"""Errors that the residuals cannot show: one that the references share, and a display's step."""

import numpy as np
import pandas as pd
import pytest

import trueup
from tests import commands
from tests.commands import save, trueup_json

REMEDIES = ("does not average out", "--reference-channel", "--standard", "--u-common")
FITS = [{}, {"direction": "inverse"}, {"method": "york", "u_reading": 0.005}, {"method": "auto"}]


def told(warnings, *words):
    return sum(all(word in warning for word in words) for warning in warnings)


def against_a_corrected_reference(n=12):
    """The references all err by 0.05, which is their u_reference; they scatter by a tenth of it."""
    rng, x = np.random.default_rng(0), np.linspace(1, 6, n)
    rows = {"reference": rng.normal(x + 0.05, 0.005), "reading": rng.normal(x, 0.005)}
    return pd.DataFrame(rows | {"u_reference": 0.05})


@pytest.mark.parametrize("options", FITS, ids=str)
def test_a_chi_squared_far_too_small_points_to_an_error_that_the_references_share(options):
    rows = against_a_corrected_reference()
    cal = trueup.fit(rows, **options)
    assert told(cal.warnings, "χ² is far too small", *REMEDIES) == 1
    assert cal.diagnostics["stated_uncertainty"]["ratio"] == pytest.approx(0.14, rel=0.6)  # 3 se
    counted = trueup.fit(rows, **options, u_common=0.05)
    assert told(counted.warnings, "χ² is far too small") == 1
    assert not told(counted.warnings, "--reference-channel")


@pytest.mark.parametrize(("n", "caution"), [(4, 1), (8, 1), (200, 1.8)])
def test_sound_or_cautious_uncertainties_seldom_warn(n, caution):
    rng, x = np.random.default_rng(n), np.linspace(0, 10, n)
    campaigns = ({"reference": x, "reading": rng.normal(x, 0.1)} for _ in range(40))
    checks = (trueup.fit(rows, u_reading=0.1 * caution).diagnostics for rows in campaigns)
    assert sum(each["stated_uncertainty"]["warned"] for each in checks) <= 1


def test_trueups_own_output_is_known_as_a_reference_whatever_the_residuals(workdir):
    commands.trueup("calibrate", save("c.csv", commands.campaign()), "--u-common", 0.05)
    feed = commands.feed(20).assign(
        timestamp=pd.date_range("2026-02", periods=20, freq="h", tz="UTC")
    )
    commands.trueup("correct", save("f.csv", feed), "--out", "out.csv")
    out = pd.read_csv("out.csv")
    probe = np.random.default_rng(0).normal(out["corrected"], 0.1)
    save("both.csv", out.assign(probe=probe, instrument_id="b"))
    save("probe.csv", feed.assign(reading=probe, instrument_id="b"))

    def warnings(*arguments):
        return trueup_json("calibrate", *arguments, "--dry-run")["calibrations"][0]["warnings"]

    beside = "probe.csv", "--reference-file", "out.csv", "--every", "1h"
    for campaign in (("both.csv", "--reading", "probe"), beside):
        found = warnings(*campaign, "--reference", "corrected")
        assert told(found, "about 0.05", *REMEDIES) == 1
        assert not told(
            warnings(*campaign, "--reference", "corrected", "--u-common", 0.05), "share"
        )
    # Here trueup's values are what is being calibrated, or are not used at all.
    assert not told(warnings("both.csv", "--reference", "probe", "--reading", "corrected"), "share")
    assert not told(warnings("both.csv", "--reference", "probe"), "share")
    assert not told(warnings(*beside, "--reference", "reading"), "share")


def displayed(step, noise, levels=(0.003, 10.1, 20.195, 30.306, 40.4)):
    x = np.repeat(levels, 3) * step / 0.1
    reading = np.round(np.random.default_rng(0).normal(x, noise * step) / step) * step
    return pd.DataFrame({"reference": x, "reading": reading})


@pytest.mark.parametrize("step", [0.1, 0.001, 0.5, 0.0625, 1])
@pytest.mark.parametrize("options", [{}, {"direction": "inverse"}, {"method": "deming"}], ids=str)
def test_identical_repeats_name_the_step_of_the_display(step, options):
    rows = displayed(step, noise=0)
    assert told(trueup.fit(rows, **options).warnings, f"--resolution {step:g},") == 1
    assert not told(trueup.fit(rows, **options, resolution=step).warnings, "--resolution")


def test_rounding_that_is_seen_or_stated_draws_no_warning():
    assert not told(trueup.fit(displayed(0.1, noise=0.8)).warnings, "--resolution")
    assert not trueup.fit(displayed(0.1, noise=0), u_reading=0.03).warnings
    assert told(trueup.fit(displayed(0.1, noise=0), u_reading=0.0044).warnings, "--resolution")
