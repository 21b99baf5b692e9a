"""A calibration as a draft Digital Calibration Certificate (schema 3.1.2, D-SI 2.1.0)."""

import re
from importlib.metadata import version
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import pandas as pd

from trueup.correction.calibration import Calibration
from trueup.errors import InputError
from trueup.fitting.campaign import as_fitted, has, only
from trueup.readers.formats import dcc, dsi

#: Stands wherever the schema demands something that only the issuer knows.
FILL_IN = "FILL IN"
NOTICE = (
    f"This certificate is an unsigned draft. Before it is issued, replace every '{FILL_IN}' and, "
    f"where they occur, the country ZZ, the date {dcc.UNDATED} and the unit '{dsi.UNSTATED}'; "
    "check the place of performance; and add a statement of traceability."
)
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write(
    calibration: Calibration,
    campaign: pd.DataFrame | None,
    *,
    laboratory: str | None = None,
    person: str | None = None,
    customer: str | None = None,
    country: str | None = None,
    identifier: str | None = None,
    unit: str | None = None,
    reference_unit: str | None = None,
) -> bytes:
    """The certificate, in UTF-8. What is not given is marked to be filled in: see `NOTICE`."""
    rows = _fitted_rows(calibration, campaign)
    if not re.fullmatch("[A-Z]{2}", country := country or "ZZ"):
        raise InputError(f"The country is two capital letters, such as DE, not {country!r}.")
    spaces = {f"xmlns:{prefix}": name for prefix, name in dcc.NAMESPACES.items()}
    root = Element("dcc:digitalCalibrationCertificate", spaces, schemaVersion="3.1.2")
    about = _add(root, "administrativeData")
    _add(_named(about, "dccSoftware/software", "trueup"), "release", version("trueup"))
    _core(about, calibration, country, identifier or calibration.id)
    item = _named(about, "items/item", calibration.instrument_id)
    _named(item, "manufacturer", FILL_IN)
    mark = _add(item, "identifications/identification")
    _add(mark, "issuer", "owner")
    _add(mark, "value", calibration.instrument_id)
    _contact(about, "calibrationLaboratory/contact", laboratory)
    _named(about, "respPersons/respPerson/person", person or FILL_IN)
    _contact(about, "customer", customer)
    _add(about, "statements/statement/declaration/content", NOTICE)

    results = _add(_named(root, "measurementResults/measurementResult", "Calibration"), "results")
    table = _add(_named(results, "result", "Calibration points"), "data/list")
    _add(table, "name/content", calibration.quantity).set("refType", dcc.QUANTITY)
    if has(rows, "timestamp") and rows["timestamp"].notna().all():
        times = pd.to_datetime(rows["timestamp"])
        if times.dt.tz is not None:
            _add(table, "dateTimeXMLList", " ".join(time.isoformat() for time in times))
    reference_unit = reference_unit or calibration.reference_unit or only(rows, dcc.REFERENCE_UNIT)
    _quantity(table, dcc.REFERENCE, rows, "reference", reference_unit)
    _quantity(table, dcc.MEASURED, rows, "reading", unit or calibration.unit)
    _function(_add(_named(results, "result", "Calibration function"), "data/text"), calibration)
    indent(root)
    return bytes(tostring(root, encoding="utf-8", xml_declaration=True)) + b"\n"


def _fitted_rows(calibration: Calibration, campaign: pd.DataFrame | None) -> pd.DataFrame:
    """The channel's rows without the excluded ones."""
    if campaign is None:
        raise InputError(
            f"Calibration {calibration.id} has no campaign, and a certificate lists its points. "
            "Write the HTML report instead."
        )
    campaign = as_fitted(campaign, calibration.details)
    if calibration.covariates or not {"reference", "reading"} <= set(campaign):
        raise InputError(
            "A certificate's table holds one reference and one reading, and calibration "
            f"{calibration.id} depends on more. Write the HTML report instead."
        )
    rows = campaign
    if "input_row" not in rows:
        rows = rows.assign(input_row=range(1, len(rows) + 1))
    for name in ("instrument_id", "quantity"):
        if name in rows and rows[name].nunique() > 1:
            rows = rows[rows[name] == getattr(calibration, name)]
    excluded = [each["row"] for each in calibration.details.get("excluded", ())]
    rows = rows[~rows["input_row"].isin(excluded)].dropna(subset=["reference", "reading"])
    if rows.empty:
        raise InputError(f"The campaign has no points of {calibration.id}. Give its own campaign.")
    return rows


def _add(parent: Element, path: str, text: str | None = None, prefix: str = "dcc") -> Element:
    """New nested elements; returns the innermost."""
    if text and _NOT_XML.search(text):
        raise InputError(f"{text!r} has a control character, which XML cannot hold. Rename it.")
    for name in path.split("/"):
        parent = SubElement(parent, f"{prefix}:{name}")
    parent.text = text
    return parent


def _named(parent: Element, path: str, name: str) -> Element:
    element = _add(parent, path)
    _add(element, "name/content", name)
    return element


def _contact(parent: Element, path: str, name: str | None) -> None:
    contact = _named(parent, path, name or FILL_IN)
    _add(contact, "eMail", FILL_IN)
    _add(contact, "location/city", FILL_IN)


def _core(parent: Element, calibration: Calibration, country: str, identifier: str) -> None:
    core = _add(parent, "coreData")
    _add(core, "countryCodeISO3166_1", country)
    _add(core, "usedLangCodeISO639_1", "en")
    _add(core, "mandatoryLangCodeISO639_1", "en")
    _add(core, "uniqueIdentifier", identifier)
    days = [time.date() for time in calibration.period or ()] or [dcc.UNDATED] * 2
    _add(core, "beginPerformanceDate", days[0].isoformat())
    _add(core, "endPerformanceDate", days[1].isoformat())
    _add(core, "performanceLocation", "other")


def _quantity(table: Element, role: str, rows: pd.DataFrame, column: str, unit: str | None) -> None:
    def listed(values: pd.Series) -> str:
        return " ".join(repr(float(value)) for value in values)

    quantity = _named(table, "quantity", column.capitalize())
    quantity.set("refType", role)
    real = _add(quantity, "realListXMLList", prefix="si")
    _add(real, "valueXMLList", listed(rows[column]), "si")
    _add(real, "unitXMLList", dsi.notation(unit), "si")
    if has(rows, f"u_{column}"):
        expanded = _add(real, "expandedUncXMLList", prefix="si")
        _add(expanded, "uncertaintyXMLList", listed(2 * rows[f"u_{column}"]), "si")
        _add(expanded, "coverageFactorXMLList", "2", "si")
        _add(expanded, "coverageProbabilityXMLList", "0.95", "si")


def _function(text: Element, calibration: Calibration) -> None:
    """The fit in words: as D-SI quantities its parameters would need units that are not known."""
    lines = [
        calibration.formula,
        f"Method: {calibration.method}. Points: {calibration.n_points}. Id: {calibration.id}.",
        *(
            f"{name} = {value!r}, standard uncertainty {calibration.std_errors[name]:.3g}"
            for name, value in calibration.params.items()
        ),
        f"Covariance of the parameters: {calibration.covariance.to_numpy().tolist()}",
        *calibration.warnings,
    ]
    for line in lines:
        _add(text, "content", line)
