"""A campaign that is fitted again is recognised by its rows and options, not by fitted digits.

without_recipe.jsonl has documents that were written before there were recipes, each with its rows
and options. Never write that file again.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import trueup
from tests import commands
from tests.campaigns import campaign_for
from trueup.correction.drift import with_drift
from trueup.fitting.certificate import from_certificate
from trueup.methods import METHODS

LINES = Path(__file__).with_name("without_recipe.jsonl").read_text().splitlines()
RELEASED = [json.loads(line) for line in LINES]
SIGMOID = pd.DataFrame(RELEASED[0]["rows"])
START = {"a": 0.3, "b": 1.0, "c": 40.0, "d": 2.5}
ROWS = campaign_for("least-squares")[0]
TIME, DAY = pd.Timestamp("2026-01-01", tz="UTC"), pd.Timedelta(days=1)


def elsewhere(cal, by=1e-6, recipe=True):
    """As other libraries would fit it: each parameter is off by this share of its uncertainty."""
    fit = cal.fit
    details = {name: v for name, v in fit.details.items() if recipe or name != "recipe"}
    beta = fit.beta + by * np.linalg.norm(fit.root, axis=1)
    transform = replace(cal.transform, fit=replace(fit, beta=beta, details=details))
    if transform.inputs:
        x_mean = transform.joint.x_mean + by * np.linalg.norm(fit.root[0])
        transform = replace(transform, joint=replace(transform.joint, x_mean=x_mean))
    other = trueup.Calibration.from_json(replace(cal, transform=transform).to_json())
    assert (other.fingerprint == cal.fingerprint) == (by == 0)
    return other


def known_by_recipe(new, old):
    """The numbers are moved so far apart that nothing else could tell."""
    return new.repeats(elsewhere(old, by=3))


@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_every_method_is_recognised_in_any_order_of_rows_and_with_unused_columns(method):
    rows, options = campaign_for(method)
    old = trueup.fit(rows, method, **options).members[0]
    resent = rows.sample(frac=1, random_state=0).assign(note="x", humidity=np.arange(30.0))
    (new,) = trueup.fit(resent, method, **options, valid_from=TIME).members
    assert known_by_recipe(new, old)
    assert new.repeats(elsewhere(old, recipe=False))
    assert not new.repeats(elsewhere(old, by=0.05, recipe=False))
    rows.iloc[7, 1] += 1e-7
    (mended,) = trueup.fit(rows, method, **options).members
    assert not mended.repeats(old)
    assert not mended.repeats(elsewhere(old, recipe=False))


def test_the_recipe_is_neither_shown_nor_in_the_id():
    cal = trueup.fit(ROWS)
    assert "recipe" in cal.to_json()
    assert "recipe" not in json.dumps([cal.details, cal.summary()])
    assert elsewhere(cal, by=0, recipe=False).id == cal.id


def test_recipes_that_stores_hold_are_still_made():
    cal = trueup.fit(SIGMOID, model="logistic4", scatter="both", u_common="1%", start=START)
    assert cal.fit.details["recipe"] == {
        "request": "d070a1965e67a235",
        "problem": "29fa47bac949fb9b",
        "reweighted": False,
    }


@pytest.mark.parametrize("recipe", [5, [], {"request": "a"}, {"a later": "form"}])
def test_a_recipe_that_cannot_be_read_counts_as_none(recipe):
    cal = trueup.fit(ROWS)
    assert cal.repeats(elsewhere(cal).with_commentary({"recipe": recipe}, ()))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"scatter": "constant", "autocorrelated": False, "deviations": False, "start": {}}),
        ({}, {"drift": "auto", "exclude": [], "model": "poly:1"}),
        ({"u_reading": 0.5, "u_common": "1%"}, {"u_reading": "0.50", "u_common": "1 % of value"}),
        ({"model": "a + b*x"}, {"model": "a+b*x"}),
        ({"method": "deming", "ratio": 4}, {"method": "deming", "ratio": 4.0, "level": 0.95}),
    ],
)
def test_two_ways_of_asking_for_one_fit_have_one_recipe(first, second):
    assert known_by_recipe(trueup.fit(ROWS, **second), trueup.fit(ROWS, **first))


@pytest.mark.parametrize("recipe", [True, False])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"u_common": 1e-6}),
        ({"u_common": 0.05}, {"u_common": 0.050001}),
        ({}, {"u_reading": 0.4}),
        ({"u_reading": 0.4}, {"u_reading": 0.40001}),
        ({"u_reading": "1%"}, {"u_reading": "1.01%"}),
        ({}, {"scatter": "proportional"}),
        ({"method": "deming", "ratio": 4}, {"method": "deming", "ratio": 4.2}),
        ({}, {"drift": "off"}),
        ({"drift": "1 per 30d"}, {"drift": "1 per 31d"}),
        ({}, {"exclude": [4]}),
        ({}, {"direction": "inverse"}),
        ({}, {"deviations": True}),
        ({}, {"fixed": {"b0": 2}}),
        ({}, {"bounds": {"b1": [0, 1.09]}}),
        ({}, {"unit": "mV"}),
        ({"reference_unit": "K"}, {"reference_unit": "degC"}),
    ],
)
def test_an_option_that_matters_makes_another_calibration(first, second, recipe):
    a, b = (trueup.fit(ROWS.assign(timestamp=TIME), **options) for options in (first, second))
    assert not b.repeats(elsewhere(a, recipe=recipe))
    assert not a.repeats(elsewhere(b, recipe=recipe))


def test_recipes_tell_apart_what_the_numbers_could_not():
    assert not trueup.fit(ROWS, "deming", ratio=1e6).repeats(trueup.fit(ROWS, "deming", ratio=2e6))
    assert not trueup.fit(ROWS.assign(weight=0.5)).repeats(trueup.fit(ROWS.assign(u_reading=0.5)))
    rows = campaign_for("series")[0]
    estimated, stated = (trueup.fit(rows, "series", shift=shift) for shift in (True, 1.0))
    assert not stated.repeats(estimated)


def test_another_channel_or_time_is_another_campaign_but_learnt_drift_is_not():
    made = [trueup.fit(ROWS.assign(timestamp=TIME + 30 * k * DAY)) for k in range(3)]
    published = with_drift(made[2], made[:2])
    assert published.drift is not None
    assert known_by_recipe(made[2], published)
    assert not made[2].repeats(made[1])
    assert not made[2].repeats(replace(made[2], instrument_id="b"))
    assert not made[0].between(made[1]).repeats(made[0].between(made[2]))


def test_a_start_matters_only_if_it_finds_another_minimum():
    x = np.linspace(0, 10, 60)
    wave = 0.3 * np.sin(x) + 0.3 * np.sin(4 * x) + np.random.default_rng(0).normal(0, 0.02, 60)
    rows = {"reference": x, "reading": 3 * x + wave}
    slow, near, fast = (
        trueup.fit(rows, model="a*x + b*sin(c*x)", start={"a": 3, "b": 0.3, "c": c})
        for c in (1.0, 1.1, 4.0)
    )
    assert [each.params["c"] for each in (slow, near, fast)] == pytest.approx([1, 1, 4], abs=0.1)
    for recipe in (True, False):
        assert near.repeats(elsewhere(slow, recipe=recipe))
        assert not fast.repeats(elsewhere(slow, recipe=recipe))


def test_naming_what_auto_chose_repeats_it():
    chosen = trueup.fit(ROWS, "auto", "auto")
    assert trueup.fit(ROWS, chosen.method, chosen.model).repeats(elsewhere(chosen))


@pytest.mark.parametrize("case", RELEASED, ids=["plain", "relative u_reading"])
def test_a_nonlinear_document_without_a_recipe_is_recognised(case):
    old, options = trueup.Calibration.from_json(json.dumps(case["document"])), case["options"]
    new = trueup.fit(SIGMOID[::-1], **options, start=START)
    assert new.repeats(old)
    assert old.repeats(new)
    mended = SIGMOID.assign(reading=SIGMOID["reading"] + 0.001 * (SIGMOID.index == 3))
    assert not trueup.fit(mended, **options).repeats(old)
    assert not trueup.fit(SIGMOID, **options | {"u_reading": "2%"}).repeats(old)


def test_the_minimum_that_another_optimiser_finds_is_the_same_result():
    old = trueup.Calibration.from_json(json.dumps(RELEASED[0]["document"]))
    x, y, model = *SIGMOID.to_numpy().T, old.fit.model
    found = optimize.least_squares(lambda beta: model.value(x, beta, {}) - y, 1.3 * old.fit.beta)
    new = replace(old, transform=replace(old.transform, fit=replace(old.fit, beta=found.x)))
    assert new.fingerprint != old.fingerprint
    assert new.repeats(old)


def test_a_relative_u_reading_is_recognised_although_its_weights_were_fitted():
    new = trueup.fit(ROWS, u_reading="0.1 + 1%")
    old = replace(new, points_sha256="of weights with other last digits")
    assert known_by_recipe(new, old)
    assert new.repeats(elsewhere(old, recipe=False))
    nudged = ROWS.assign(reading=ROWS["reading"] + 1e-7)
    assert not trueup.fit(nudged, u_reading="0.1 + 1%").repeats(old)


def test_each_quantity_of_a_multivariate_fit_repeats_itself_in_any_order_of_columns():
    rng = np.random.default_rng(0)
    truth = rng.uniform(10, 90, (15, 2)).repeat(2, axis=0)
    values = rng.normal(np.hstack([truth, truth @ [[1, 0.2], [0.1, 1]]]), 0.3)
    rows = pd.DataFrame(values, columns=["reference_a", "reference_b", "reading_c", "reading_d"])
    rows["series"] = np.arange(30) // 2
    old, new = (trueup.fit(each, "multivariate") for each in (rows, rows.iloc[::-1, ::-1]))
    assert known_by_recipe(new["a"], old["a"])
    assert not new["a"].repeats(old["b"])
    # A matrix is in the order of the columns, so here it says something else.
    stated = {"cov_reference": 0.09 * np.eye(2), "cov_reading": np.diag([0.04, 0.16])}
    old, new = (trueup.fit(each, "multivariate", **stated) for each in (rows, rows.iloc[:, ::-1]))
    assert not new["a"].repeats(old["a"])
    # A matrix with labels is read by them, and one in JSON is the same matrix.
    cd, dc = (pd.DataFrame(stated["cov_reading"], [*names], [*names]) for names in ("cd", "dc"))
    old, swapped, *same = (
        trueup.fit(rows, "multivariate", **stated | {"cov_reading": each})["a"]
        for each in (cd, dc, cd.iloc[::-1, ::-1], "[[0.04, 0], [0, 0.16]]")
    )
    assert not swapped.repeats(old)
    assert all(known_by_recipe(each, old) for each in same)


def test_a_comparisons_line_rests_on_every_instrument_and_on_the_ratio():
    table = ROWS.assign(other=np.random.default_rng(1).normal(ROWS["reference"], 0.4))

    def line(table, ratio=1, **options):
        return trueup.compare(table, ratio=ratio, **options).calibration("reading")

    old = line(table)
    assert known_by_recipe(line(table.iloc[::-1, ::-1], level=0.9), old)
    assert line(table[::-1]).repeats(elsewhere(old, recipe=False))
    for new in (line(table, 2), line(table, None), line(ROWS), line(table, "free")):
        assert not new.repeats(old)
        assert not new.repeats(elsewhere(old, recipe=False))


def test_a_colocations_means_may_differ_by_rounding_and_by_no_more():
    means = ROWS.assign(n_averaged=60, sd_averaged=2.0, seconds_averaged=3600.0)
    old = trueup.fit(means)
    assert trueup.fit(means.assign(reading=np.nextafter(means["reading"], 0))).repeats(old)
    assert not trueup.fit(means.assign(reading=means["reading"] + 1e-5)).repeats(old)
    for change in ({"sd_averaged": 2.1}, {"n_averaged": 30}, {"seconds_averaged": 60.0}):
        assert not trueup.fit(means.assign(**change)).repeats(old)
        assert not trueup.fit(means.assign(**change)).repeats(elsewhere(old, recipe=False))


@pytest.mark.parametrize(
    "change",
    [
        {"params": {"b0": 1e-12, "b1": 1.1}},
        {"std_errors": {"b0": 0.1, "b1": 0.0100001}},
        {"range": (0, 100.001)},
        {"u_reading": 0.20001},
        {"u_common": 1e-9},
        {"dof": 1000},
    ],
)
def test_certificates_that_differ_in_any_number_are_no_repeat(change):
    stated = {"params": {"b0": 0, "b1": 1.1}, "std_errors": {"b0": 0.1, "b1": 0.01}}
    stated |= {"direction": "classical", "range": (0, 100), "u_reading": 0.2}
    old, new = from_certificate(**stated), from_certificate(**stated | change)
    assert known_by_recipe(from_certificate(**stated), old)
    assert not new.repeats(old)
    assert not new.repeats(elsewhere(old, by=0, recipe=False))


@pytest.mark.parametrize("released", [False, True], ids=["fitted here", "without a recipe"])
def test_a_revoked_fit_is_not_published_afresh_from_another_start(workdir, released):
    command = ("calibrate", commands.save("c.csv", SIGMOID), "--model", "logistic4")
    Path("old.json").write_text(json.dumps(RELEASED[0]["document"]))
    (first,) = commands.trueup_json(*(("import", "old.json") if released else command))[
        "calibrations"
    ]
    again = (*command, "--start", ",".join(f"{name}={value}" for name, value in START.items()))
    (found,) = commands.trueup_json(*again)["calibrations"]
    assert (found["id"], found["status"]) == (first["id"], "unchanged")
    commands.trueup("revoke", first["id"], "--reason", "bad standards")
    (found,) = commands.trueup_json(*again, status=1)["calibrations"]
    assert (found["id"], found["status"]) == (first["id"], "revoked")
    (found,) = commands.trueup_json(*again, "--u-common", "0.1")["calibrations"]
    assert found["status"] == "published"
    commands.trueup("verify", "--replay")


def test_a_revoked_comparison_is_not_published_afresh_in_another_order(workdir):
    options = ("--ratio", "4", "--publish")
    (first,) = commands.trueup_json("compare", commands.save("a.csv", ROWS), *options)[
        "calibrations"
    ]
    commands.trueup("revoke", first["id"], "--reason", "bad reference")
    shuffled = commands.save("b.csv", ROWS.sample(frac=1, random_state=0))
    (found,) = commands.trueup_json("compare", shuffled, *options, status=1)["calibrations"]
    assert (found["id"], found["status"]) == (first["id"], "revoked")
