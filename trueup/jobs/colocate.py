"""The step that makes a campaign of a sensor's file and a reference's."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pyarrow as pa

from trueup import readers
from trueup.correction.periods import Periods
from trueup.errors import InputError
from trueup.fitting import colocation
from trueup.jobs.input_files import read_whole
from trueup.jobs.intake import validate
from trueup.options import Pairing
from trueup.readers.options import JobOptions, listed
from trueup.schemas.campaign import check_campaign
from trueup.schemas.columns import missing_column, own_name
from trueup.schemas.extras import ExtraColumns, unnest
from trueup.schemas.screen import Checked
from trueup.times import find_zone

_OPTION = re.compile(r"(?<![\w-])--[a-z-]+")
#: The reference file's counterparts of the sensor's options, and the options that have none.
_THEIRS = {
    "--reading": "--reference",
    "--time": "--reference-time",
    "--timezone": "--reference-timezone",
}
_SENSORS_ALONE = (
    *("--encoding", "--separator", "--decimal", "--sheet", "--unit", "--keep"),
    *("--instrument", "--instrument-column", "--quantity"),
)


@dataclass(frozen=True)
class _File:
    """One of the two files, as read."""

    record: colocation.Record
    options: readers.ReadOptions
    source: readers.Source
    checked: Checked

    def clock(self) -> colocation.Timing:
        rows, zone = self.record.rows, None
        _, first = next(iter(rows.groupby(["instrument_id", "quantity"])))
        name = self.source.details.get("time", {}).get("timezone")
        if name and self._first_time("+01:00") != self._first_time("+02:00"):
            zone = name, rows["timestamp"].median().tz_convert(find_zone(name)).utcoffset()
        step = timedelta(microseconds=colocation.usual_step(first))
        return colocation.Timing(step, self.record.ends, zone)

    def _first_time(self, zone: str) -> list[datetime]:
        """The same in every zone if the file's times have their own offsets."""
        options = replace(JobOptions.of(self.options), timezone=zone, zone_is_default=False)
        raw = next(readers.read_batches(self.record.name, options))
        rows = validate(raw, self.record.name, 1, options, datetime.now(UTC)).rows
        return list(rows["timestamp"][:1].to_pylist())


def colocate(
    path: str | Path, options: readers.ReadOptions, pairing: Pairing
) -> tuple[readers.Source, Checked]:
    """The averaged pairs, with the sensor's file as their input and the reference's beside it.

    A warning of shifted clocks is the first of the notices.
    """
    assert pairing.every is not None
    periods = Periods(pairing.every, find_zone(options.timezone or "UTC"))
    own = _read(str(path), replace(options, reference=None), pairing.stamp)
    other = _read_reference(options, pairing)
    campaign, reports, notices = colocation.pair(
        own.record, other.record, periods, pairing.completeness
    )
    notices = own.checked.notices + other.checked.notices + notices
    if any(each["shift"] for each in reports):
        period = timedelta(microseconds=periods.length)
        notices[:0] = colocation.shift_warnings(reports, period, own.clock(), other.clock())
    paired = {
        **vars(pairing),
        "reference_file": other.source.name,
        "reference_sha256": other.source.sha256,
        "reference_details": other.source.details,
        "channels": reports,
    }
    source = replace(own.source, details={**own.source.details, "colocation": paired})
    rejected = pa.concat_tables([own.checked.rejected, other.checked.rejected])
    return source, Checked(check_campaign(campaign, source=str(path)).rows, rejected, notices)


def _read_reference(options: readers.ReadOptions, pairing: Pairing) -> _File:
    """The reference's file, of which every message names the options that are its own."""
    assert pairing.reference_file is not None
    given = listed(options.reference)
    try:
        theirs = JobOptions(
            purpose="feed" if given else "any",
            zone_is_default=not pairing.reference_timezone
            and JobOptions.of(options).zone_is_default,
            timezone=pairing.reference_timezone or options.timezone,
            time=pairing.reference_time,
            reading=given,
            missing=options.missing,
            dayfirst=options.dayfirst,
        )
        stamp = pairing.reference_stamp or pairing.stamp
        file = _read(pairing.reference_file, theirs, stamp, reference=True)
    except InputError as error:
        raise InputError(_for_reference(str(error))) from error
    rejected = file.checked.rejected
    where = f"that row is in the reference file, {file.source.name}"
    causes = [f"{where}: {_for_reference(cause)}" for cause in rejected["cause"].to_pylist()]
    checked = replace(
        file.checked,
        rejected=rejected.set_column(1, "cause", pa.array(causes, pa.string())),
        notices=list(map(_for_reference, file.checked.notices)),
    )
    named = bool(given) and "quantity" in file.source.details.get("added", {})
    return replace(file, record=replace(file.record, named=named), checked=checked)


def _for_reference(message: str) -> str:
    """A reader's message, which speaks of the sensor's options, as one about the reference."""
    message = _OPTION.sub(lambda found: _THEIRS.get(found[0], found[0]), message)
    if others := [name for name in _OPTION.findall(message) if name in _SENSORS_ALONE]:
        message += (
            f" ({others[0]} applies to the sensor's file alone: save the reference as one table "
            "of CSV in UTF-8 that needs no such option.)"
        )
    return message


def _read(path: str, options: readers.ReadOptions, stamp: str, reference: bool = False) -> _File:
    source, raw = read_whole(path, options)
    time = source.details.get("time", {}).get("columns", [])
    found = [*time, *(own_name(raw, name) for name in raw.column_names if name != "timestamp")]
    if reference and not options.reading and "reference" in raw.column_names:
        others = [name for name in raw.column_names if name != "reading"]
        raw = raw.select(others).rename_columns({"reference": "reading"})
    if "reading" not in raw.column_names:
        role = "reference" if reference else "reading"
        fix = f"Name it with --{role} COLUMN, or each of several with --{role} QUANTITY=COLUMN."
        raise missing_column(path, role, found, fix)
    if "timestamp" not in raw.column_names:
        raise missing_column(path, "timestamp", found, "Name the times with --time COLUMN.")
    checked = validate(raw, path, 1, options, datetime.now(UTC))
    table = checked.rows
    if not len(table):
        causes = (f" Row {n['input_row']}: {n['cause']}" for n in checked.rejected[:1].to_pylist())
        raise InputError(f"{path} has no usable row.{''.join(causes)}")
    columns = {n: table[n].cast(pa.string()) for n in ("instrument_id", "quantity", "unit")}
    columns |= {name: table[name] for name in ("timestamp", "reading")}
    for name in () if reference else ExtraColumns.of(table).with_roles([table]).covariates:
        if name != "reference":
            columns[name] = unnest(table["covariates"], name)
    record = colocation.Record(path, pa.table(columns).to_pandas(), stamp == "end")
    notices = [*source.notices, *checked.notices]
    return _File(record, options, source, replace(checked, notices=notices))
