import re
from pathlib import Path

import lxml.html
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import trueup as api
from tests.campaigns import campaign_for
from tests.commands import campaign, trueup, trueup_json
from trueup import Calibration
from trueup.jobs import report as job
from trueup.methods import METHODS
from trueup.reports import curves
from trueup.reports.calibration import render
from trueup.reports.notation import with_uncertainty
from trueup.store import Store

NAME = "<img src=x onerror=alert(1)>"


def read(html):
    """The page's text and number of plots, after a check that it loads and runs nothing."""
    page = lxml.html.fromstring(html)
    assert not page.xpath("//script | //img | //*[@onerror] | //*[@src]")
    text = " ".join(" ".join(page.body.itertext()).split())
    assert not re.search(r"\bnan\b", text)
    return text, len(page.xpath("//svg"))


def later(table):
    return table.assign(timestamp=table["timestamp"] + pd.Timedelta(days=30))


@pytest.mark.parametrize(
    ("value", "u", "text"),
    [
        (12.34567, 0.0234, "12.346 ± 0.023"),
        (1.2345, 0.0996, "1.23 ± 0.10"),
        (123456, 1234, "123500 ± 1200"),
        (-0.0001, 0.5, "0.00 ± 0.50"),
        (1.23456e-12, 2.3e-15, "1.2346e-12 ± 2.3e-15"),
        (2.5, 0, "2.5"),
        (np.nan, 1, "–"),
    ],
)
def test_values_are_rounded_to_their_uncertainty(value, u, text):
    assert with_uncertainty(value, u) == text


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_a_report(method):
    table, options = campaign_for(method)
    cal = api.fit(table, method=method, **options)
    text, plots = read(render(cal, table))
    assert plots == 4
    assert with_uncertainty(cal.params.iloc[1], cal.std_errors.iloc[1]) in text
    assert "the fit counts" not in text
    assert 0.2 < curves.dots(cal.members[0], table).residual.std() < 0.7  # the truth is near 0.45


def test_bands_and_residuals_are_those_of_ordinary_least_squares():
    table, _ = campaign_for("least-squares")
    cal, x, y = api.fit(table), table["reference"], table["reading"]
    line, bands = stats.linregress(x, y), curves.bands(cal)
    residual = y - line.intercept - line.slope * x
    scale = stats.t.ppf(0.975, 28) * np.sqrt((residual**2).sum() / 28)
    hat = 1 / 30 + (bands.x - x.mean()) ** 2 / ((x - x.mean()) ** 2).sum()
    assert curves.dots(cal, table).residual == pytest.approx(residual.to_numpy())
    assert bands.confidence == pytest.approx(scale * np.sqrt(hat))
    assert bands.upper - bands.y == pytest.approx(scale * np.sqrt(1 + hat))


def test_an_interpolation_is_shown_midway():
    first, second = api.fit(campaign()), api.fit(later(campaign(gain=2.2)))
    between = Calibration.between(first, second)
    text, plots = read(render(between))
    assert plots == 2
    assert second.formula in text
    assert curves.sweep(between, 3)[1]["corrected"][-1] == pytest.approx((7 + 14 / 2.2) / 2)


def test_stated_drift_is_reported_after_thirty_days():
    text, _ = read(render(api.fit(campaign(), drift="0.5 per 120d")))
    assert "up to 0.25," in text  # a quarter of the time, so half the uncertainty


def test_a_stored_report_has_history_and_provenance_and_names_stay_text(workdir):
    quantity = r"$\bad{$ </svg><script>"
    for file, table in (("1.csv", campaign(NAME)), ("2.csv", later(campaign(NAME, 2.2)))):
        table.assign(quantity=quantity).to_csv(file, index=False)
        trueup("calibrate", file)
    (id,) = trueup_json("report", NAME, "--out", "r.html")["calibrations"]
    text, _ = read(Path("r.html").read_text())
    assert f"{NAME} / {quantity}" in text
    assert "2.csv" in text
    assert "+0.7 7" in text  # the old line reads 1 + 2.2·7 as 7.7
    trueup("revoke", id, "--reason", "wrong gas")
    with Store() as store:
        text, _ = read(job.report_html(store, id))
    assert "Not in force" in text
    assert "wrong gas" in text


def test_a_large_store_is_bounded_and_imports_need_no_campaign(workdir, monkeypatch):
    monkeypatch.setattr(job, "MOST_IN_FULL", 1)
    with Store() as store:
        store.import_calibrations([api.fit(campaign(name)) for name in "abc"])
    assert trueup_json("report", "--out", "r.html")["left_out"] == 2
    text, plots = read(Path("r.html").read_text())
    assert plots == 4
    assert "Of 3 calibrations" in text
    assert "points are not available" in text
    assert "trueup status" in trueup("report", "nobody", "--out", "r.html", status=2).output
    assert ".html" in trueup("report", "--out", "data.parquet", status=2).output


def test_compare_reports_limits_of_agreement(workdir):
    x = np.arange(1.0, 9)
    difference = 2 + np.array([1, -1, -1, 1, 1, -1, -1, 1])  # sd √(8/7), so limits 2 ± 2.095
    pd.DataFrame({"reference": 10 * x, NAME: 10 * x + difference}).to_csv("c.csv", index=False)
    trueup("compare", "c.csv", "--report", "c.html")
    text, plots = read(Path("c.html").read_text())
    assert plots == 1
    assert f"{NAME} 2.00 ± 0.38 -0.10 ± 0.68 4.10 ± 0.68" in text


def test_python_has_a_figure_with_excluded_points_and_a_notebook_display():
    table = campaign(NAME)
    cal = api.fit(table, exclude=[3])
    lines = {line.get_label(): line for line in cal.plot(table).axes[0].lines}
    assert list(lines["Excluded"].get_xdata()) == [2]
    assert len(lines["Points"].get_xdata()) == 7
    assert NAME in read(lxml.html.fromstring(cal._repr_html_()).get("srcdoc"))[0]


def test_a_certificate_is_written_for_one_calibration_only(workdir):
    pd.concat([campaign("a"), campaign("b")]).assign(unit="K").to_csv("1.csv", index=False)
    trueup("calibrate", "1.csv")
    trueup("report", "a", "--format", "dcc", "--out", "c.xml", "--laboratory", "Lab 7")
    assert ">Lab 7<" in Path("c.xml").read_text()
    assert "Give its id" in trueup("report", "--out", "c.xml", status=2).output
