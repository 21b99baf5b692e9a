"""Derived values, against GTC and against a simulated truth."""

from pathlib import Path

import GTC
import numpy as np
import pandas as pd
import pytest

import trueup as api
from tests.commands import campaign, feed, save, trueup, trueup_json
from trueup import InputError, Store
from trueup.correction.standard import Standard
from trueup.fitting.channel import fit_checked
from trueup.store.derived import pairing

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BOTH = {"p": "p", "q": "q"}
near = pytest.approx


def load(calibrations, *feeds):
    with Store() as store:
        store.import_calibrations(calibrations)
    trueup("correct", *(save(f"{k}.csv", rows) for k, rows in enumerate(feeds)))


def line_in_gtc(points):
    """The corrected value of a reading. Each call is a new reading, with noise of its own."""
    fit = GTC.type_a.line_fit(points["reference"].tolist(), points["reading"].tolist())
    return lambda reading: fit.x_from_y([reading])


def assert_agrees(table, expected):
    for column, of in (("corrected", GTC.value), ("variance", GTC.variance), ("dof", GTC.dof)):
        assert table[column].tolist() == pytest.approx([of(each) for each in expected], rel=1e-8)


def covariances(expected):
    return np.array([[GTC.get_covariance(a, b) for a in expected] for b in expected])


@pytest.fixture
def probes(workdir):
    """Two probes on one standard, each with 12 readings, and their corrected values in GTC."""
    standard, shared = Standard("bath", 0.0, 0.01, dof=9), GTC.ureal(0, 0.01, 9)
    points = {"p": campaign("p"), "q": campaign("q", gain=1.5)}
    rows = {name: feed(12, name) for name in "pq"}
    load([api.fit(points[name], standard=standard) for name in "pq"], *rows.values())
    lines = {name: line_in_gtc(points[name]) for name in "pq"}
    with Store() as store:
        yield store, *([lines[n](y) * (1 + shared) for y in rows[n]["reading"]] for n in "pq")


def test_formulas_of_two_probes_agree_with_gtc(probes):
    store, p, q = probes
    assert_agrees(store.derive("d = q - p", BOTH), [b - a for a, b in zip(p, q, strict=True)])
    k = GTC.ureal(2.5, 0.02, 4)
    expected = [k * b / GTC.sqrt(a) for a, b in zip(p, q, strict=True)]
    ratio = store.derivation("r = k * q / sqrt(p)", BOTH | {"k": "2.5+-0.02, dof=4"})
    assert_agrees(ratio.table(), expected)
    assert ratio.covariance().to_numpy() == pytest.approx(covariances(expected), rel=1e-8)
    budget = ratio.budget(3)
    assert budget.sources.loc["constant k", "uncertainty"] == pytest.approx(
        GTC.component(expected[3], k)
    )
    assert budget.sources["share"].sum() == pytest.approx(1)
    assert budget.value + budget.U == pytest.approx(ratio.table()["upper"][3])


def test_paired_means_agree_with_gtc(probes):
    store, p, q = probes
    table = store.derive("r = q / p", BOTH, every="4s")
    assert_agrees(table, [sum(q[k : k + 4]) / sum(p[k : k + 4]) for k in (0, 4, 8)])
    assert table["count_p"].tolist() == [4, 4, 4]


def test_small_windows_give_the_same_results(probes, monkeypatch):
    ways = [{}, {"every": "4s"}, {"start": "2026-02-01T00:00:03Z"}]
    wholes = [probes[0].derive("d = q - p", BOTH, **how) for how in ways]
    for name, size in {"WINDOW_ROWS": 10, "STRIDE": 1, "MAX_MATRIX_ROWS": 3, "_CELLS": 1}.items():
        monkeypatch.setattr(pairing, name, size)
    monkeypatch.setattr("trueup.store.derived.inputs.STRIDE", 1)
    for how, whole in zip(ways, wholes, strict=True):
        derivation = probes[0].derivation("d = q - p", BOTH, **how)
        assert len(list(derivation.batches())) > 2
        pd.testing.assert_frame_equal(derivation.table(), whole)


def test_a_blank_and_a_dilution_agree_with_gtc(workdir):
    samples = {"Sample": ["blank", "A", "B", "C"], "reading": [1.2, 7, 9, 5], "instrument_id": "a"}
    factors = {"Dilution": [1, 10, 25, None], "u_Dilution": [None, 0.05, 0.2, None]}
    load([api.fit(campaign())], pd.DataFrame(samples | factors))
    blank, a, b = map(line_in_gtc(campaign()), samples["reading"][:3])
    expected = [(a - blank) * GTC.ureal(10, 0.05), (b - blank) * GTC.ureal(25, 0.2)]
    with Store() as store:
        found = store.derivation("c = (s - b) * dilution", {"s": "a", "b": "a@Sample=blank"})
        table, matrix = found.table(), found.covariance().to_numpy()
        twice = store.derive("z = s * f / g", {"s": "a", "f": "s:Dilution", "g": "column:Dilution"})
    assert_agrees(table[1:3], expected)
    assert matrix[1:3, 1:3] == pytest.approx(covariances(expected), rel=1e-8)
    assert table["variance"][0] == pytest.approx(0, abs=1e-18)  # the blank less itself
    assert table["reasons"].tolist() == ["", "", "", "missing"]
    noise = 0.01**2 * 8 / 6 / 2**2  # of one reading: the blank's is shared, and so not random
    assert table["variance_random"][1] == pytest.approx(100 * noise + (0.05 * 2.9) ** 2)
    assert twice["variance"][1] == pytest.approx(GTC.variance(a))


def test_a_list_is_taken_with_its_own_blank_which_marks_no_other_sample(workdir):
    trueup("calibrate", save("c.csv", campaign()))
    for day, readings in {"1": [1.002, 7, 1.01], "2": [1.02, 9, 5]}.items():
        rows = pd.DataFrame({"instrument_id": "a", "Sample": ["blank", "A", "B"]})
        trueup("correct", save(f"{day}.csv", rows.assign(reading=readings)))
    mended = save("2.csv", rows.assign(reading=[1.02, 9, 11]))
    trueup("correct", mended, "--amend", "--reason", "mistyped")

    def derived(sample, *more):
        inputs = "--input", "b=a@Sample=blank", "--input", f"s={sample}"
        found = trueup_json("derive", "c = s - b", *inputs, *more)
        assert not found["notices"]
        return [(r["corrected"], bool(r["reasons"])) for r in found["results"]]

    assert derived("a", "--list", "1.csv") == [(0, True), (near(2.999), False), (near(0.004), True)]
    assert derived("a", "--list", "2.csv") == [(0, True), (near(3.99), False), (near(4.99), False)]
    assert derived("a@Sample=A", "--list", "1.csv") == [(near(2.999), False)]
    assert derived("a@Sample=B", "--list", "1.csv") == [(near(0.004), True)]
    with Store() as store:
        assert len(store.derive("c = s", {"s": "a"}, lists=["1.csv", "2.csv"])) == 6
        one = store.derive("c = s", {"s": "a@Sample=B"}, lists="2.csv")
        assert one["Sample"].tolist() == ["B"]
        blank = f"a@Sample=blank@timestamp={one['timestamp'][0].isoformat()}"
        with pytest.warns(UserWarning, match=r"samples of other lists \(3\)"):
            store.derive("c = s - b", {"s": "a", "b": blank})


def test_an_uncertainty_is_read_as_it_is_written_or_not_at_all(workdir):
    load([api.fit(campaign())], feed(1).assign(f=10, V=10, **{"U_f": 0.2, "u(V)": 0.3}))
    with Store() as store:

        def u(text):
            lines = store.derivation("c = s + k", {"s": "a", "k": text}).budget().sources
            return lines["uncertainty"].iloc[-1]

        assert u("10+-0.2 mL, k=2") == near(0.1)
        assert u("10±2%, rectangular, dof=9") == near(0.2 / 3**0.5)
        assert u("column:V") == near(0.3)
        for text in ("0.2 k=2", "0.2 mL rectangular", "0.2 %", "0.1 + 2%", "0,2", "0.2, random"):
            with pytest.raises(InputError, match=r"not taken as a unit|does not belong"):
                u(f"10+-{text}")
        with pytest.warns(UserWarning, match="'U_f' is taken as a standard uncertainty"):
            store.derive("c = s * f", {"s": "a"})


def test_rows_that_cannot_be_paired_are_listed_with_the_worst_of_their_flags(workdir):
    p = feed(6, "p").assign(reading=[3, 99, 3, 1.001, 1, np.nan], reading_id="x")
    q = feed(6, "q").assign(reading=[5, 5, 5, 5, 5, 99], reading_id="x")
    again = q[2:3].assign(reading_id="y")
    load([api.fit(campaign(name)) for name in "pq"], p, q[1:], again)
    with Store() as store, pytest.warns(UserWarning, match="1 result has") as told:
        table = store.derive("r = q / p + sqrt(p - 1e-6)", BOTH)
    assert list(zip(table["flag"], table["reasons"], strict=True)) == [
        (9, "unpaired"),
        (3, "extrapolated"),
        (4, "several_partners"),
        (3, "input_below_detection_limit,nonlinear"),
        (4, "input_below_detection_limit,no_solution"),
        (9, "extrapolated,missing"),
    ]
    assert table["corrected"].notna().tolist() == table["flag"].isin([1, 3]).tolist()
    assert len(told) == 3


def test_samples_pair_by_their_label_whatever_their_order_and_time(workdir, monkeypatch):
    p = feed(4, "p").assign(sample=["A", "B", "C", None], reading=[3, 5, 7, 9])
    q = feed(4, "q", "2026-03-01").assign(sample=[None, "D", "B", "A"], reading=[3, 5, 9, 11])
    load([api.fit(campaign(name)) for name in "pq"], p, q)
    for rows in (100, 3):
        monkeypatch.setattr(pairing, "WINDOW_ROWS", rows)
        with Store() as store:
            table = store.derive("d = q - p", BOTH, by="sample").sort_values("timestamp")
        assert table["sample"].fillna("").tolist() == ["A", "B", "C", "", "", "D"]
        assert table["corrected"].tolist() == pytest.approx([4, 2, *[np.nan] * 4], nan_ok=True)


def test_a_channel_whose_unit_changes_is_taken_in_one(workdir):
    later = campaign().assign(reference=lambda c: c["reference"] * 1000, reference_unit="ug/L")
    first = api.fit(campaign(), reference_unit="mg/L", drift="off")
    load([first, api.fit(later, valid_from="2026-02-01T00:00:02Z", drift="off")], feed())
    with Store() as store:
        table = store.derive("v = a", {"a": "a in ug/L"})
        with pytest.raises(InputError, match="converts nothing"):
            store.derive("v = a", {"a": "a"}, unit="ug/L")
    assert table["corrected"].tolist() == pytest.approx([1000, 2000, 3000, 4000, 5000])
    assert table["variance"].tolist() == pytest.approx(1e6 * first.correct(feed())["variance"])


def test_a_named_formula_is_computed_as_the_store_stood_and_nothing_is_stored(probes):
    store = probes[0]
    Path("trueup-store/trueup.toml").write_text(
        '[[derive]]\nformula = "d = q - p"\ninputs = {p = "p", q = "q/value"}\nevery = "6s"\n'
    )
    before = store.head()[0]
    store.retract("1.csv", "a test")
    head = store.head()
    assert trueup_json("derive", "d")["flags"]["missing"] == 2
    then = trueup_json("derive", "d", "--as-of", before, "--level", 0.99, "--budget")["results"]
    assert then[0]["upper"] - then[0]["corrected"] == pytest.approx(then[0]["budget"]["U"])
    assert then[0]["budget"]["k"] > 2.57
    assert "standard bath" in trueup("derive", "d", "--as-of", before, "--budget").stdout
    assert store.head() == head


def test_inputs_that_are_not_clear_are_refused(workdir):
    rows = [feed(101, name).assign(sample="S", f=2, u_f=-1) for name in "pq"]
    load(
        [
            api.fit(campaign("p")),
            *(api.fit(campaign("q").assign(quantity=n)) for n in ("value", "t")),
        ],
        *rows,
    )
    for arguments, message in {
        "p --input p=p": "Give --out",
        "p --input p=2.5": "no such channel",
        "p --input p=2.5+-1": "No input is a channel",
        "p --input p=q": "several channels",
        "p --input p=p --input p=q": "each name once",
        "p --input p=p --input q=p": "does not use",
        "p*g --input p=p": "no column 'g'",
        "p*f --input p=p": "no standard uncertainty",
        "p*q*f --input p=p --input q=q/value": "'f=p:f' or 'f=q:f'",
        "p-b --input p=p --input b=p@sample=T": "no reading",
        "p-b --input p=p --input b=p@sample=S": "101 readings",
        "p --input p=p --list 2.csv": "no input 2.csv",
        "p --input p=p --list 0.csv --end 2020-01-01": "none of its readings",
        "p --input p=p --by lot": "no one column 'lot'",
        "p --input p=p --by sample --every 1h": "only one",
    }.items():
        assert message in trueup("derive", *f"y={arguments}".split(), status=2).stderr, arguments


@pytest.mark.slow
def test_intervals_of_a_difference_and_a_ratio_on_one_standard_cover_the_truth(workdir):
    """Each pair of probes has a standard of its own. One standard error is under 0.7%."""
    random, x, pairs, each = np.random.default_rng(16), np.linspace(0, 40, 8), 1000, 5
    times = pd.date_range("2026-01-01", periods=pairs * each, freq="h", tz="UTC")
    references = x * (1 + random.normal(0, 0.01, (pairs, 1)))
    truth, calibrations, feeds = {}, [], []
    for name, gain in (("p", 1.1), ("q", 0.9)):
        truth[name] = random.uniform(10, 35, len(times))
        field = 0.3 + gain * truth[name] + random.normal(0, 0.05, len(times))
        feeds.append(pd.DataFrame({"instrument_id": name, "timestamp": times, "reading": field}))
        points = pd.DataFrame({"instrument_id": name, "quantity": "value", "input_row": range(8)})
        for k, reference in enumerate(references):
            reading = 0.3 + gain * x + random.normal(0, 0.05, len(x))
            rows = points.assign(reference=reference, reading=reading)
            fitted = fit_checked(rows, standard=Standard(f"bath {k}", 0.0, 0.01), drift="off")
            calibrations.append(fitted.with_validity(times[k * each], None))
    load(calibrations, *feeds)
    true = {"q - p": truth["q"] - truth["p"], "q / p": truth["q"] / truth["p"]}
    with Store() as store:
        for formula, value in true.items():
            table = store.derive(f"y = {formula}", BOTH)
            covered = np.mean((table["lower"] <= value) & (value <= table["upper"]))
            assert 0.935 <= covered <= 0.965
