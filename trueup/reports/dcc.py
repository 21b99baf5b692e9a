"""A calibration as a draft Digital Calibration Certificate (schema 3.1.2, D-SI 2.1.0)."""

import re
from collections.abc import Iterable
from importlib.metadata import version
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
import pandas as pd

from trueup.correction.budget import PULL, Part, coverage_factor, effective_dof, summed
from trueup.correction.calibration import Calibration
from trueup.correction.readings import Readings
from trueup.correction.traceability import Link, chain_of, indented
from trueup.errors import InputError
from trueup.fitting.campaign import as_fitted, has, only
from trueup.readers.formats import dcc, dsi
from trueup.reports import conformity, curves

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
    chain: list[Link] | None = None,
) -> bytes:
    """The certificate, in UTF-8. What is not given is marked to be filled in: see `NOTICE`."""
    if campaign is None:
        raise InputError(
            f"Calibration {calibration.id} has no campaign, and a certificate lists its points. "
            "Write the HTML report instead."
        )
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
    statements = _add(about, "statements")
    _add(statements, "statement/declaration/content", NOTICE)
    if calibration.rests_on:
        links = "; ".join(indented(chain or chain_of(calibration, lambda _: None)))
        _add(statements, "statement/declaration/content", f"Made against {links}.")

    results = _add(_named(root, "measurementResults/measurementResult", "Calibration"), "results")
    table = _add(_named(results, "result", "Calibration points"), "data/list")
    _add(table, "name/content", calibration.quantity).set("refType", dcc.QUANTITY)
    if has(rows, "timestamp") and rows["timestamp"].notna().all():
        times = pd.to_datetime(rows["timestamp"])
        if times.dt.tz is not None:
            _add(table, "dateTimeXMLList", " ".join(time.isoformat() for time in times))
    reference_unit = reference_unit or calibration.reference_unit or only(rows, dcc.REFERENCE_UNIT)
    unit = unit or calibration.unit
    of_reference, of_reading = _uncertainties(calibration, rows)
    _quantity(table, dcc.REFERENCE, "Reference", rows["reference"], reference_unit, of_reference)
    _quantity(table, dcc.MEASURED, "Reading", rows["reading"], unit, of_reading)
    if unit == reference_unit and (of_error := _of_error(calibration, campaign, rows)):
        _quantity(table, dcc.ERROR, "Error", rows["reading"] - rows["reference"], unit, of_error)
    _function(_add(_named(results, "result", "Calibration function"), "data/text"), calibration)
    indent(root)
    return bytes(tostring(root, encoding="utf-8", xml_declaration=True)) + b"\n"


def _fitted_rows(calibration: Calibration, campaign: pd.DataFrame) -> pd.DataFrame:
    """The channel's rows without the excluded ones."""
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


def _uncertainties(calibration: Calibration, rows: pd.DataFrame) -> list[list[Part]]:
    """The parts of each point's reference, and of its reading."""
    own = {n: rows[n].to_numpy(float) for n in ("u_reference", "u_reading") if has(rows, n)}
    stated = {name: [Part(name, u**2, np.inf, True, "stated")] for name, u in own.items()}
    reference, reading = stated.get("u_reference", []), stated.get("u_reading", [])
    fit = calibration.fit
    if not (fit.terms or fit.inherited):
        return [reference, reading]
    readings = Readings(rows["reading"].to_numpy(float), u_reading=own.get("u_reading"))
    parts = calibration.parts(readings, drift=False)
    components = {term.name for term in fit.terms if term.distribution}
    others = {*components, "calibration", PULL}
    shared = [part for part in parts if part.built_in and part.name not in others]
    for term in fit.terms:
        if term.of_reading and reading:
            reading = [*reading, Part(term.name, term.constant**2, np.inf, True, "stated")]
    return [reference + shared, reading]


def _of_error(cal: Calibration, campaign: pd.DataFrame, rows: pd.DataFrame) -> list[Part]:
    """The uncertainty of reading − reference, as the report has it.

    It has none unless the two are alike, and the calibration has errors beyond the points' own.
    """
    if not (cal.fit.terms or cal.fit.inherited):
        return []
    points = curves.table(cal, campaign)
    kind, error, parts = conformity.errors(cal, campaign, points)
    if kind != conformity.RAW:
        return []
    with np.errstate(all="ignore"):
        _, variance, _, _, dof, _, _ = summed(error, parts, 0.95)
    own = pd.DataFrame({"variance": variance, "dof": dof}, points["row"]).reindex(rows["input_row"])
    return [Part("error", own["variance"].to_numpy(), own["dof"].to_numpy(), True, "error")]


def _quantity(
    table: Element, role: str, name: str, values: pd.Series, unit: str | None, parts: list[Part]
) -> None:
    def listed(numbers: Iterable[float]) -> str:
        return " ".join(repr(float(number)) for number in numbers)

    quantity = _named(table, "quantity", name)
    quantity.set("refType", role)
    real = _add(quantity, "realListXMLList", prefix="si")
    _add(real, "valueXMLList", listed(values), "si")
    _add(real, "unitXMLList", dsi.notation(unit), "si")
    if not parts:
        return
    variance = sum((part.variance for part in parts), np.zeros(len(values)))
    if not np.isfinite(variance).all():
        raise InputError(
            "The curve does not reach one of its own points' readings, so that point has no "
            "uncertainty. Write the HTML report instead."
        )
    with np.errstate(all="ignore"):
        k = max(round(float(coverage_factor(effective_dof(parts), 0.95).max()), 2), 2)
    expanded = _add(real, "expandedUncXMLList", prefix="si")
    _add(expanded, "uncertaintyXMLList", listed(k * np.sqrt(variance)), "si")
    _add(expanded, "coverageFactorXMLList", f"{k:g}", "si")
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
        *(
            f"A corrected value of {b.value:.6g} has U = {b.U:.3g} (k = {b.k:.3g}, 95%), from the "
            "standard uncertainties: "
            + ", ".join(f"{line['name']} {line['uncertainty']:.3g}" for line in b.lines)
            for b in curves.budgets(calibration, 3)
        ),
        *calibration.warnings,
    ]
    for line in lines:
        _add(text, "content", line)
