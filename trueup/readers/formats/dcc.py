"""A Digital Calibration Certificate, read as a campaign.

Its schema checks neither the lengths of lists nor units, so both are checked here.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pyarrow as pa
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from trueup.errors import InputError
from trueup.models.model import Array
from trueup.readers.formats import dsi
from trueup.readers.layout import Details, Hints, Opened
from trueup.readers.options import ReadOptions

NAMESPACES = {"dcc": "https://ptb.de/dcc", "si": "https://ptb.de/si"}
REFERENCE, MEASURED, ERROR = "basic_referenceValue", "basic_measuredValue", "basic_measurementError"
#: Marks the name of a table as the channel's quantity.
QUANTITY = "trueup_quantity"
#: A second name of the column `reference_unit`; `unit` is that of the readings.
REFERENCE_UNIT = "unit_of_reference"
#: The schema demands a date; this one says that there is none.
UNDATED = date.min
MAX_BYTES = 32 << 20
_ISSUERS = ("manufacturer", "owner", "customer", "calibrationLaboratory", "other")
_FIX = "Ask the issuer for a corrected certificate."


@dataclass(frozen=True)
class _Values:
    """A quantity in one unit. `step` is each value's last written digit, `u` is standard."""

    values: Array
    step: Array
    unit: str
    u: Array | None


def recognises(path: Path, head: bytes) -> bool:
    """XML that is named so or has the certificate's root, which a long comment may push back."""
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return text.startswith(b"<") and (
        b"digitalCalibrationCertificate" in text or path.suffix.lower() == ".xml"
    )


def open_certificate(path: Path, options: ReadOptions) -> Opened:
    """The certificate's table of points. `sheet` chooses among tables and `unit` among units."""
    root = _parse(path)
    name, parts = _choose(list(_tables(root)), options.sheet, path)
    notices: list[str] = []
    tables = [_points(part, options.unit, f"{path}, table {name!r}", notices) for part in parts]
    if any(table.schema != tables[0].schema for table in tables):
        raise InputError(f"{path}: only some points of {name!r} state an uncertainty. {_FIX}")
    table = pa.concat_tables(tables)
    for column in ("unit", REFERENCE_UNIT):
        if column in table.column_names and len(table[column].unique()) > 1:
            raise InputError(f"{path}: the points of {name!r} are in several units. {_FIX}")
    if options.unit is not None:
        table = table.drop_columns(["unit"])
    if times := _times(root, parts, len(table), path, notices):
        table = table.append_column("timestamp", pa.array(times, pa.timestamp("us", "UTC")))
    own = parts[0].findtext(f"dcc:name/dcc:content[@refType='{QUANTITY}']", None, NAMESPACES)
    if own and options.quantity is None:
        table = table.append_column("quantity", pa.array([own] * len(table)))
    details = Details(format="dcc", certificate=_core(root, "uniqueIdentifier"), table=name)
    said = tuple(dict.fromkeys(notices))
    return Opened(lambda: iter([table]), Hints(instrument=_instrument(root)), details, said)


def _parse(path: Path) -> Element:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(
            f"{path} is over {MAX_BYTES >> 20} MiB, the limit for a certificate. "
            "Save a copy without its embedded documents."
        )
    try:
        root: Element = fromstring(path.read_bytes(), forbid_dtd=True)
    except DefusedXmlException:
        raise InputError(
            f"{path} has a DOCTYPE, which can declare entities; trueup never resolves those. "
            "A certificate needs none: remove it."
        ) from None
    except (ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path} is not well-formed XML ({error}). Get it again.") from None
    if root.tag != f"{{{NAMESPACES['dcc']}}}digitalCalibrationCertificate":
        raise InputError(
            f"{path} is XML, but not a Digital Calibration Certificate. Save its table as CSV."
        )
    return root


def _text(element: Element, where: str) -> str:
    return element.findtext(where, "", NAMESPACES).strip()


def _core(root: Element, name: str) -> str:
    return _text(root, f"dcc:administrativeData/dcc:coreData/dcc:{name}")


def _instrument(root: Element) -> str | None:
    """Each item's serial number, or else the best identification that it has."""
    names = []
    for item in root.iterfind("dcc:administrativeData/dcc:items/dcc:item", NAMESPACES):
        marks = item.findall("dcc:identifications/dcc:identification", NAMESPACES)
        found = [
            _text(m, "dcc:value") for i in _ISSUERS for m in marks if _text(m, "dcc:issuer") == i
        ]
        names += [name for name in found if name][:1]
    return " + ".join(names) or None


def _quantities(table: Element, role: str) -> list[Element]:
    every = table.findall("dcc:quantity", NAMESPACES)
    return [each for each in every if role in each.get("refType", "").split()]


def _tables(root: Element) -> Iterator[tuple[str, list[Element]]]:
    """Each table's name and parts: itself, or its rows where every point is a list of its own."""
    for result in root.iterfind("dcc:measurementResults/*/dcc:results/dcc:result", NAMESPACES):
        name = _text(result, "dcc:name/dcc:content[@lang='en']") or _text(result, "dcc:name/*")
        holders = result.findall("dcc:data", NAMESPACES)
        for holder in holders:  # grows, so that deep nesting needs no recursion
            inner = holder.findall("dcc:list", NAMESPACES)
            single = [each for each in inner if _is_one_point(each)]
            if _quantities(holder, REFERENCE):
                yield name, [holder]
            if single:
                yield name, single
            holders += [each for each in inner if not _is_one_point(each)]


def _is_one_point(table: Element) -> bool:
    found = _quantities(table, REFERENCE)
    return bool(found) and any(
        found[0].find(where, NAMESPACES) is not None for where in ("si:real", "si:hybrid/si:real")
    )


def _choose(
    tables: list[tuple[str, list[Element]]], wanted: str | None, path: Path
) -> tuple[str, list[Element]]:
    if not tables:
        raise InputError(
            f"{path}: no result has a quantity with refType {REFERENCE}, so trueup cannot tell "
            "which values are the references. Copy the points to a CSV file."
        )
    chosen = [t for n, t in enumerate(tables, 1) if wanted in (None, str(n), t[0])]
    if len(chosen) != 1:
        listing = ", ".join(f"{n}: {name!r}" for n, (name, _) in enumerate(tables[:20], 1))
        raise InputError(f"{path} has these tables: {listing}. Choose one with --sheet NUMBER.")
    return chosen[0]


def _sized(words: list[Any], count: int, what: str, place: str) -> list[Any]:
    """A list with one entry for all the values, or one for each."""
    if len(words) not in (1, count):
        raise InputError(f"{place} has {count} values but {len(words)} {what}. {_FIX}")
    return words * (count // len(words))


def _numbers(words: list[str], place: str) -> Array:
    for word in words:
        try:
            if "_" not in word and np.isfinite(float(word)) and Decimal(word).is_finite():
                continue
        except (ValueError, ArithmeticError):
            pass
        raise InputError(f"{place}: {word[:40]!r} is not a finite number. {_FIX}")
    return np.array([float(word) for word in words])


def _read(real: Element, place: str) -> _Values:
    """An `si:real` or an `si:realListXMLList`, whose children differ only by that ending."""
    end = "XMLList" if real.tag.endswith("XMLList") else ""
    words = _text(real, f"si:value{end}").split()
    if not words:
        raise InputError(f"{place} has no values. {_FIX}")
    values = _numbers(words, place)
    units = set(_sized(_text(real, f"si:unit{end}").split(), len(words), "units", place))
    if len(units) > 1:
        raise InputError(f"{place} has several units in one list. Convert it to one unit.")
    if real.find(f"si:measurementUncertaintyUnivariate{end}", NAMESPACES) is not None:
        raise InputError(f"{place} has a form of uncertainty newer than D-SI 2.1. Use a CSV file.")

    def column(element: Element, name: str, what: str) -> Array:
        found = _sized(_text(element, f"si:{name}{end}").split(), len(words), what, place)
        numbers = _numbers(found, place)
        if (numbers < 0).any() or (name == "coverageFactor" and (numbers < 1).any()):
            raise InputError(f"{place}: its {what} cannot include {numbers.min():g}. {_FIX}")
        return numbers

    u = None
    if (expanded := real.find(f"si:expandedUnc{end}", NAMESPACES)) is not None:
        u = column(expanded, "uncertainty", "uncertainties")
        u = u / column(expanded, "coverageFactor", "coverage factors")
    elif (interval := real.find(f"si:coverageInterval{end}", NAMESPACES)) is not None:
        u = column(interval, "standardUnc", "uncertainties")
    step = np.array([10.0 ** min(int(Decimal(w).as_tuple().exponent), 300) for w in words])
    return _Values(values, step, dsi.symbol(units.pop(), place), u)


def _agree(a: Array, b: Array, rounding: Array, what: str) -> None:
    wrong = np.abs(a - b) > rounding + 1e-9 * np.abs(a)
    if wrong.any():
        at = int(np.argmax(wrong))
        raise InputError(f"{what} at point {at + 1} ({a[at]:.10g} and {b[at]:.10g}). {_FIX}")


def _forms(table: Element, role: str, source: str) -> list[_Values]:
    """A quantity in each unit that it is given in, checked against the first."""
    found, place = _quantities(table, role), f"{source}, {role}"
    if not found:
        return []
    if len(found) > 1:
        raise InputError(f"{place} occurs {len(found)} times. Copy the points to a CSV file.")
    kinds = ("si:real", "si:realListXMLList")
    reals = [
        r for k in kinds for at in ("", "si:hybrid/") for r in found[0].findall(at + k, NAMESPACES)
    ]
    if not reals:
        raise InputError(f"{place} holds no {' or '.join(kinds)}. Copy the points to a CSV file.")
    forms = [_read(real, place) for real in reals]
    first = forms[0]
    if found[0].find("dcc:relativeUncertainty", NAMESPACES) is not None and first.u is None:
        raise InputError(f"{place} has only a relative uncertainty. Copy the points to a CSV file.")
    for other in forms[1:]:
        if len(other.values) != len(first.values):
            raise InputError(
                f"{place} has {len(first.values)} values in {first.unit} but "
                f"{len(other.values)} in {other.unit}. {_FIX}"
            )
        if line := dsi.between(other.unit, first.unit):
            converted = line[0] * other.values + (0 if role == ERROR else line[1])
            what = f"{place}: the values in {first.unit} and in {other.unit} disagree"
            _agree(first.values, converted, first.step + line[0] * other.step, what)
    return forms


def _conversion(stated: str, wanted: str, source: str) -> tuple[float, float]:
    """The gain and the offset."""
    if (line := dsi.between(stated, wanted)) is None:
        raise InputError(f"{source}: its units {stated!r} and {wanted!r} do not convert. {_FIX}")
    return line


def _in(forms: list[_Values], unit: str | None, source: str) -> _Values:
    """The form in this unit, or else the first, with an uncertainty from whichever has one."""
    same = [f for f in forms if unit and dsi.between(unit, f.unit) == (1.0, 0.0)]
    chosen = (same or forms)[0]
    for form in (chosen, *forms):
        if form.u is not None:
            return replace(chosen, u=form.u * _conversion(form.unit, chosen.unit, source)[0])
    return chosen


def _points(table: Element, unit: str | None, source: str, notices: list[str]) -> pa.Table:
    references, measured, errors = (_forms(table, r, source) for r in (REFERENCE, MEASURED, ERROR))
    if not measured and not errors:
        raise InputError(f"{source} has neither {MEASURED} nor {ERROR}. Copy it to a CSV file.")
    count = len(references[0].values)
    for role, forms in ((MEASURED, measured), (ERROR, errors)):
        if forms and len(forms[0].values) != count:
            raise InputError(
                f"{source} has {count} reference values but {len(forms[0].values)} "
                f"of {role}. {_FIX}"
            )
    reading = _in(measured or references, unit, source)
    offered = " and ".join(form.unit for form in measured or references)
    if unit is not None and reading.unit and dsi.between(unit, reading.unit) != (1.0, 0.0):
        raise InputError(f"{source} gives readings in {offered}, not {unit}. Choose with --unit.")
    if unit is None and len(measured or references) > 1:
        notices.append(f"{source} is in {offered}; {reading.unit} is used. Choose with --unit.")
    reference = _in(references, reading.unit, source)
    u_reference, u_reading = reference.u, reading.u if measured else None
    if errors:
        error = _in(errors, reading.unit, source)
        gain, _ = _conversion(error.unit, reading.unit, source)
        scale, shift = _conversion(reference.unit, reading.unit, source)
        implied = scale * reference.values + shift + gain * error.values
        if measured:
            rounding = reading.step + scale * reference.step + gain * error.step
            what = f"{source}: the measured value is not the reference plus the error"
            _agree(reading.values, implied, rounding, what)
        else:
            reading = replace(reading, values=implied)
        if error.u is not None:
            # The error's uncertainty already holds the reference's, which must not count twice.
            u_reference, u_reading = None, gain * error.u
    if u_reading is not None or u_reference is not None:
        notices.append(
            f"{source}: the points' uncertainties are taken as independent. A part that they "
            "share, such as that of the laboratory's standard, does not average out "
            "as the fit assumes."
        )
    columns = {
        "reference": reference.values,
        "reading": reading.values,
        "u_reference": u_reference,
        "u_reading": u_reading,
        "unit": [reading.unit or unit] * count if reading.unit or unit else None,
        REFERENCE_UNIT: [reference.unit] * count if reference.unit else None,
        "reference_unit": [reference.unit] * count if reference.unit else None,
    }
    return pa.table({name: values for name, values in columns.items() if values is not None})


def _times(
    root: Element, parts: list[Element], count: int, path: Path, notices: list[str]
) -> list[datetime]:
    """The points' own times if they state their zone; otherwise the calibration's last day."""
    words: list[str] = []
    for part in parts:
        reference = _quantities(part, REFERENCE)[0]
        places = (part, "dcc:"), (reference, "*/si:"), (reference, "si:hybrid/*/si:")
        found = [_text(e, f"{at}dateTime{end}") for e, at in places for end in ("XMLList", "")]
        words += next((text for text in found if text), "").split()
    try:
        times = [datetime.fromisoformat(word) for word in words]
        day = date.fromisoformat(_core(root, "endPerformanceDate")[:10])
    except ValueError as error:
        raise InputError(f"{path}: a date is missing or cannot be read ({error}). {_FIX}") from None
    if times:
        times = _sized(times, count, "times", f"{path}: the table")
        if all(time.tzinfo for time in times):
            return times
        notices.append(
            f"{path}: the points' times (from {words[0]}) state no zone, so the campaign is "
            f"dated by the certificate's end of performance, {day}."
        )
    return [] if day == UNDATED else [datetime(day.year, day.month, day.day, tzinfo=UTC)] * count
