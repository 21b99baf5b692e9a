import pyarrow as pa
import pytest

import trueup
from trueup.errors import InputError
from trueup.readers.options import ReadOptions
from trueup.readers.reader import read_batches


def values(numbers, unit=r"\kelvin", u=None, k="2"):
    stated = (
        f"<si:expandedUncXMLList><si:uncertaintyXMLList>{u}</si:uncertaintyXMLList>"
        f"<si:coverageFactorXMLList>{k}</si:coverageFactorXMLList></si:expandedUncXMLList>"
    )
    return (
        f"<si:realListXMLList><si:valueXMLList>{numbers}</si:valueXMLList>"
        f"<si:unitXMLList>{unit}</si:unitXMLList>{stated if u else ''}</si:realListXMLList>"
    )


KELVINS = values("280.00 290.00 300.00")


def table(referenceValue=KELVINS, **others):
    roles = {"referenceValue": referenceValue, **others}
    inner = "".join(f'<quantity refType="basic_{r}">{v}</quantity>' for r, v in roles.items())
    return f"<list>{inner}</list>"


def certificate(folder, tables, prolog=""):
    path = folder / "made-up.xml"
    path.write_text(
        f'{prolog}<digitalCalibrationCertificate xmlns="https://ptb.de/dcc" '
        'xmlns:si="https://ptb.de/si"><administrativeData><coreData><endPerformanceDate>'
        "2024-03-05</endPerformanceDate></coreData></administrativeData><measurementResults>"
        f"<measurementResult><results><result><data>{tables}</data></result></results>"
        "</measurementResult></measurementResults></digitalCalibrationCertificate>"
    )
    return path


def read(path, **options):
    return pa.concat_tables(read_batches(path, ReadOptions(**options))).to_pandas()


def test_errors_in_another_unit_become_readings_with_standard_uncertainties(tmp_path):
    errors = values("100 -50 20", r"\milli\kelvin", "30 60 90", "3")
    rows = read(certificate(tmp_path, table(measurementError=errors)))
    assert list(rows.reading) == pytest.approx([280.1, 289.95, 300.02])
    assert list(rows.u_reading) == pytest.approx([0.01, 0.02, 0.03])
    assert str(rows.timestamp[0]) == "2024-03-05 00:00:00+00:00"


def test_points_that_are_each_a_list_make_one_table(tmp_path):
    real = r"<si:real><si:value>{}</si:value><si:unit>\volt</si:unit></si:real>".format
    points = "".join(table(real(n), measuredValue=real(n + 0.5)) for n in (1, 2))
    assert list(read(certificate(tmp_path, points)).reading) == [1.5, 2.5]


def test_several_tables_are_never_merged(tmp_path):
    path = certificate(
        tmp_path, table(measuredValue=KELVINS) + table(measuredValue=values("1 2 3"))
    )
    with pytest.raises(InputError, match="--sheet"):
        read(path)
    assert list(read(path, sheet="2").reading) == [1, 2, 3]


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"measuredValue": values("1 2")}, "3 reference values but 2"),
        ({"measuredValue": values("1 2 3", u="1 1")}, "3 values but 2 uncertainties"),
        ({"measuredValue": values("1 2 3", u="1", k="0")}, "coverage factors"),
        ({"measuredValue": values("1 2 x")}, "not a finite number"),
        ({"measuredValue": values("1 2 3", r"\kelvn")}, "not a D-SI unit"),
        ({"measuredValue": values("1 2 3", r"\volt \volt \ohm")}, "several units"),
        ({"measurementError": values("1 2 3", r"\metre")}, "do not convert"),
        ({"measuredValue": KELVINS, "measurementError": values("0.0 0.5 0.0")}, "point 2"),
        (
            {
                "measuredValue": "<si:hybrid>"
                + KELVINS
                + values("6.85 16.85 36.85", r"\degreecelsius")
                + "</si:hybrid>"
            },
            "disagree at point 3",
        ),
        ({}, "neither"),
    ],
)
def test_faults_that_the_schema_allows_are_refused(tmp_path, roles, message):
    with pytest.raises(InputError, match=message):
        read(certificate(tmp_path, table(**roles)))


def test_entities_are_never_resolved(tmp_path):
    (other := tmp_path / "other.txt").write_text("1 2 3")
    prolog = f'<!DOCTYPE d [<!ENTITY e SYSTEM "{other.as_uri()}">]>'
    with pytest.raises(InputError, match="DOCTYPE"):
        read(certificate(tmp_path, table(measuredValue=values("&e;")), prolog))


@pytest.mark.parametrize(
    ("name", "asked", "unit", "count", "first"),
    [
        ("temperature_typical_v12", None, "K", 5, [306.248, 306.32, 0.0305]),
        ("temperature_typical_v12", "degC", "degC", 5, [33.098, 33.17, 0.0305]),
        ("temperatur_resistance_v12", None, "ohm", 9, [273.149, 100.022, 0.00195]),
        ("humidity_v1.0", None, "1", 7, [0.201, 0.197, 0.003]),
        ("humidity_v1.0", "%", "%", 7, [20.1, 19.7, 0.3]),
    ],
)
def test_the_example_certificates_calibrate(shared, name, asked, unit, count, first):
    rows = read(shared / "reference" / "dcc" / f"dcc_gp_{name}.xml", unit=asked)
    assert list(rows.loc[0, ["reference", "reading", "u_reading"]]) == pytest.approx(first)
    calibration = trueup.fit(rows)
    assert (calibration.n_points, calibration.unit) == (count, unit)
    assert calibration.date.year == 1957
