"""The step that makes a campaign of a sensor's file and a reference's file or channel."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow as pa

from trueup import readers
from trueup.correction.periods import Periods
from trueup.correction.spacing import Averaging
from trueup.correction.timeline import Channel
from trueup.errors import InputError
from trueup.fitting import colocation
from trueup.fitting.campaign import SHARED
from trueup.fitting.point_errors import Chain
from trueup.jobs.exported_flags import flagged_rows
from trueup.jobs.input_files import read_whole
from trueup.jobs.intake import validate
from trueup.jobs.reference_channel import StoredReference
from trueup.options import Pairing, check_average
from trueup.readers.options import JobOptions, listed
from trueup.schemas.campaign import check_campaign
from trueup.schemas.columns import missing_column, own_name
from trueup.schemas.extras import ExtraColumns, unnest
from trueup.schemas.screen import Checked
from trueup.settings.file import load_settings
from trueup.store import Store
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
        name = self.source.details.get("time", {}).get("timezone")
        if name and self._first_time("+01:00") != self._first_time("+02:00"):
            zone = name, rows["timestamp"].median().tz_convert(find_zone(name)).utcoffset()
        return colocation.Timing.of(self.record, zone)

    def _first_time(self, zone: str) -> list[datetime]:
        """The same in every zone if the file's times have their own offsets."""
        options = replace(JobOptions.of(self.options), timezone=zone, zone_is_default=False)
        raw = next(readers.read_batches(self.record.name, options))
        rows = validate(raw, self.record.name, 1, options, datetime.now(UTC)).rows
        return list(rows["timestamp"][:1].to_pylist())


def colocate(
    path: str | Path,
    options: readers.ReadOptions,
    pairing: Pairing,
    folder: Path,
    average: str | None = None,
) -> tuple[readers.Source, Checked, dict[Channel, Chain]]:
    """The averaged pairs, with the sensor's file as their input and the reference beside it.

    Where the reference is a channel of the store in `folder`, each of the sensor's channels has a
    chain to it. A warning of shifted clocks is the first of the notices. `average` and the stamps
    override the channels' settings.
    """
    assert pairing.every is not None
    periods = Periods(pairing.every, find_zone(options.timezone or "UTC"))
    check_average(average)
    settings = load_settings(folder)

    def averaging(stamp: str | None) -> Callable[[Channel], Averaging]:
        given = {"average": average, "reading_stamp": stamp}
        return lambda channel: settings.averaging(*channel, given)

    own = _read(str(path), replace(options, reference=None), averaging(pairing.stamp))
    rejected, chains = own.checked.rejected, {}
    if pairing.reference_channel is None:
        file = _read_reference(options, pairing)
        campaign, reports, notices = _pair(own, file.record, file.clock, periods, pairing)
        rejected, told = pa.concat_tables([rejected, file.checked.rejected]), file.checked.notices
        about: dict[str, object] = {
            "reference_file": file.source.name,
            "reference_sha256": file.source.sha256,
            "reference_details": file.source.details,
        }
    else:
        if options.reference:
            raise InputError("--reference names a file's column. Write INSTRUMENT/QUANTITY.")
        theirs = averaging(pairing.reference_stamp)
        with Store(folder, create=False) as store:
            stored = StoredReference.read(
                store, pairing.reference_channel, own.record, periods, theirs
            )
            clock = partial(colocation.Timing.of, stored.record, None)
            campaign, reports, notices = _pair(own, stored.record, clock, periods, pairing)
            chains = _chains(stored, campaign, reports, periods)
        about, told = {"reference_event": stored.event}, stored.notices
    shifted = [each for each in notices if colocation.SHIFTED in each]
    notices = list(dict.fromkeys([*shifted, *own.checked.notices, *told, *notices]))
    paired = {**vars(pairing), "stamp": pairing.stamp or "start", **about, "channels": reports}
    source = replace(own.source, details={**own.source.details, "colocation": paired})
    rows = check_campaign(campaign, source=str(path)).rows
    return source, Checked(rows, rejected, notices), chains


def _pair(
    own: _File,
    reference: colocation.Record,
    clock: Callable[[], colocation.Timing],
    periods: Periods,
    pairing: Pairing,
) -> tuple[pd.DataFrame, list[colocation.Pairs], list[str]]:
    """`colocation.pair`, with a warning if the clocks look shifted."""
    rows, reports, notices = colocation.pair(own.record, reference, periods, pairing.completeness)
    if any(each["shift"] for each in reports):
        period = timedelta(microseconds=periods.length)
        notices += colocation.shift_warnings(reports, period, own.clock(), clock())
    return rows, reports, notices


def _chains(
    stored: StoredReference, rows: pd.DataFrame, reports: list[colocation.Pairs], periods: Periods
) -> dict[Channel, Chain]:
    paired = {(r["instrument_id"], r["quantity"]): r for r in reports}
    chains = {}
    for channel, own in rows.groupby(["instrument_id", "quantity"]):
        if channel == (stored.instrument, paired[channel]["reference_quantity"]):
            raise InputError(
                f"{'/'.join(channel)} cannot be its own reference. Name the sensor with "
                "--instrument."
            )
        chains[channel] = stored.chain(paired[channel], own["timestamp"], periods)
    return chains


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
        how = Averaging(ends=(pairing.reference_stamp or pairing.stamp) == "end")
        file = _read(pairing.reference_file, theirs, lambda _: how, reference=True)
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


def _read(
    path: str,
    options: readers.ReadOptions,
    averaging: Callable[[Channel], Averaging],
    reference: bool = False,
) -> _File:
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
    flagged, left_out = flagged_rows(raw, path)
    table = checked.rows
    if not len(table):
        causes = (f" Row {n['input_row']}: {n['cause']}" for n in checked.rejected[:1].to_pylist())
        raise InputError(f"{path} has no usable row.{''.join(causes)}")
    columns = {n: table[n].cast(pa.string()) for n in ("instrument_id", "quantity", "unit")}
    columns |= {name: table[name] for name in ("timestamp", "reading")}
    for name in () if reference else ExtraColumns.of(table).with_roles([table]).covariates:
        if name != "reference":
            columns[name] = unnest(table["covariates"], name)
    if reference and own_name(raw, "reading") in ("corrected", "mean"):  # as trueup names them
        columns[SHARED] = unnest(table["covariates"], "variance_systematic")
    rows = pa.table(columns).to_pandas()
    rows["reading"] = rows["reading"].mask(flagged[table["input_row"].to_numpy() - 1])
    record = colocation.Record(path, rows, averaging)
    notices = [*source.notices, *checked.notices, *left_out]
    return _File(record, options, source, replace(checked, notices=notices))
