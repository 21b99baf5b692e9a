"""An option that overrides a stated unit converts nothing, and says so."""

from pathlib import Path

import pytest

from tests.campaigns import campaign_for
from tests.commands import campaign, feed, save, stored, trueup, trueup_json
from tests.comparisons import wide
from trueup import fit

pytestmark = pytest.mark.usefixtures("workdir")

SAID = "is stated to be in °C, but is labelled K, as asked. The numbers were not converted."
#: The option's unit, and how many notices it draws for each column in °C.
given = pytest.mark.parametrize(("unit", "notices"), [("K", 1), ("degC", 0)])


def in_celsius(rows):
    return rows.rename(columns={n: f"{n} (°C)" for n in ("reading", "reference", "B", "C")})


def told(*arguments):
    said = trueup(*arguments).stderr
    assert said.count("not converted") == said.count(SAID)
    return said.count(SAID)


@given
@pytest.mark.parametrize("option", ["--unit", "--reference-unit"])
def test_a_campaigns_header(option, unit, notices):
    assert told("calibrate", save("c.csv", in_celsius(campaign())), option, unit) == notices


@given
def test_a_feeds_header(unit, notices):
    assert told("correct", save("f.csv", in_celsius(feed(2))), "--unit", unit) == notices
    assert stored()[["reading", "unit"]].values.tolist() == [[3, unit], [11, unit]]


def test_a_unit_column_overrules_the_option():
    said = trueup("correct", save("f.csv", feed(1).assign(unit="°C")), "--unit", "K").stderr
    assert "--unit K is not used, as there is a column 'unit', which begins with '°C'" in said
    assert stored()["unit"].tolist() == ["°C"]


def test_a_setting_is_told_of_too_and_the_warning_leaves_the_id_alone():
    trueup("init")
    Path("trueup-store/trueup.toml").write_text("[[channel]]\nreference_unit = 'K'")
    path = save("c.csv", campaign().assign(reference_unit="°C"))
    (made,) = trueup_json("calibrate", path)["calibrations"]
    assert made["warnings"] == [f"The reference {SAID}"]
    assert made["id"] == fit(campaign(), reference_unit="K").id


def test_each_quantity_of_a_multivariate_fit_has_the_warning():
    rows, options = campaign_for("multivariate")
    group = fit(rows.assign(reference_unit="°C"), "multivariate", reference_unit="K", **options)
    assert {each.warnings[0] for each in group.members} == {f"The reference {SAID}"}


@given
@pytest.mark.parametrize("option", ["--unit", "--reference-unit"])
def test_a_comparisons_header(option, unit, notices):
    path = save("w.csv", in_celsius(wide()[["reference", "B"]]))
    assert told("compare", path, "--reference", "reference (°C)", option, unit) == notices


@given
@pytest.mark.parametrize("option", ["--unit", "--reference-unit"])
def test_a_certificate_that_is_written(option, unit, notices):
    trueup("calibrate", save("c.csv", in_celsius(campaign())))
    assert told("report", "a", "--out", "c.xml", option, unit) == notices


@pytest.mark.parametrize("option", ["--unit", "--reference-unit"])
def test_an_imported_file_keeps_its_units(option):
    Path("c.json").write_text(fit(campaign(), unit="°C", reference_unit="°C").to_json())
    assert f"Leave out {option}," in trueup("import", "c.json", option, "K", status=2).stderr
