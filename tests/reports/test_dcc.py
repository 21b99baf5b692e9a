import numpy as np
import pandas as pd
import pytest
from lxml import etree

import trueup
from trueup.correction.conformity import Limits
from trueup.correction.standard import Standard
from trueup.errors import InputError
from trueup.readers.reader import read_batches
from trueup.reports import conformity, dcc

NAME = "<img src=x onerror=alert(1)>"
BARE = pd.DataFrame({"reference": [0, 1 / 3, 2, 3, 4], "reading": [0.11, 0.42, 2.1, 3.12, 4.09]})
FULL = BARE.assign(
    instrument_id=NAME,
    quantity="a & b",
    unit="mV",
    unit_of_reference="m*s**-1",
    u_reading=0.02,
    u_reference=1e-7,
    timestamp=pd.date_range("2024-03-05", periods=5, freq="h", tz="UTC"),
)


def read_back(document, folder):
    (path := folder / "certificate.xml").write_bytes(document)
    return next(read_batches(path)).to_pandas()


@pytest.mark.parametrize("campaign", [BARE, FULL])
def test_a_certificate_reads_back_to_the_same_points(tmp_path, campaign):
    rows = read_back(dcc.write(trueup.fit(campaign), campaign), tmp_path)
    assert rows[list(campaign)].to_dict("list") == campaign.to_dict("list")
    assert ("timestamp" in rows) == ("timestamp" in campaign)


@pytest.mark.parametrize("campaign", [BARE, FULL])
def test_a_certificate_is_valid_against_the_schema(shared, campaign):
    folder = shared / "reference" / "dcc"
    schema = etree.parse(folder / "dcc_3_1_2.xsd", etree.XMLParser(no_network=True))
    imported = schema.find("{http://www.w3.org/2001/XMLSchema}import")
    imported.set("schemaLocation", (folder / "dsi_2_1_0.xsd").as_uri())
    for options in ({}, {"standard": Standard("s", 0.05, dof=4)}):
        document = dcc.write(trueup.fit(campaign, **options), campaign)
        etree.XMLSchema(schema).assertValid(etree.fromstring(document))


def test_a_certificates_uncertainties_include_what_the_points_share(tmp_path):
    campaign = BARE.assign(u_reading=0.005)
    document = dcc.write(trueup.fit(campaign, u_common=0.05), campaign)
    lists = etree.fromstring(document).iterfind(".//{*}uncertaintyXMLList")
    first = [float(each.text.split()[0]) for each in lists]  # reference, reading and error
    assert first == pytest.approx([0.1, 0.01, 0.1005], rel=1e-3)
    assert read_back(document, tmp_path)["u_reading"][0] == pytest.approx(0.0502, rel=1e-3)


def test_names_stay_text_and_nobody_is_invented():
    root = etree.fromstring(dcc.write(trueup.fit(FULL), FULL, laboratory="Ours"))
    assert root.find(".//{*}img") is None
    places = ("item", "contact", "person", "customer")
    names = [root.findtext(f".//{{*}}{place}/{{*}}name/{{*}}content") for place in places]
    assert names == [NAME, "Ours", "FILL IN", "FILL IN"]


def test_excluded_points_are_left_out(tmp_path):
    rows = read_back(dcc.write(trueup.fit(BARE, exclude=[2]), BARE), tmp_path)
    assert list(rows.reference) == [0, 2, 3, 4]


def test_a_calibration_without_its_campaign_is_refused():
    with pytest.raises(InputError, match="no campaign"):
        dcc.write(trueup.fit(BARE), None)


@pytest.mark.parametrize("direction", ["classical", "inverse"])
def test_a_points_error_has_the_noise_of_the_reference_too(direction):
    """Whatever the ratio, reading − reference scatters as the residuals do: here by 0.2."""
    random, true = np.random.default_rng(1), np.linspace(0, 40, 400)
    noisy = {"reference": random.normal(true, 0.16), "reading": random.normal(true, 0.12)}
    campaign = pd.DataFrame(noisy)
    options = {"method": "deming", "ratio": 0.12**2 / 0.16**2, "direction": direction}
    cal = trueup.fit(campaign, u_common=1e-6, **options)
    u = (campaign["reading"] - campaign["reference"]).std()
    points, _ = conformity.assess(cal, campaign, Limits(-1, 1))
    assert points["u_judged_error"].to_numpy() == pytest.approx(u, rel=0.01)
    *_, errors = etree.fromstring(dcc.write(cal, campaign)).iterfind(".//{*}uncertaintyXMLList")
    assert float(errors.text.split()[0]) == pytest.approx(2 * u, rel=0.01)


def test_readings_of_another_kind_have_no_error_although_no_unit_is_stated():
    campaign = BARE.assign(reading=BARE["reading"] / 20)
    assert b"measurementError" not in dcc.write(trueup.fit(campaign, u_common=0.05), campaign)
