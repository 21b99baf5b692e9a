"""The step that makes a campaign of a sensor's file and a reference's."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trueup import readers
from trueup.correction.periods import Periods
from trueup.errors import InputError
from trueup.fitting import colocation
from trueup.readers.options import JobOptions
from trueup.schemas.campaign import check_campaign
from trueup.schemas.checked import Checked
from trueup.schemas.extras import nested_names, unnest
from trueup.schemas.times import find_zone
from trueup.tasks.correct import validate
from trueup.tasks.reading import read_whole


@dataclass(frozen=True)
class Pairing:
    """The options of `trueup calibrate` for a co-location in two files."""

    reference_file: str | None = None
    every: str | None = None
    completeness: float = 0.75
    stamp: str = "start"
    reference_stamp: str | None = None
    reference_time: list[str] | None = None
    reference_timezone: str | None = None

    def __post_init__(self) -> None:
        if self.reference_file is None or self.every is None:
            raise InputError("A co-location in two files needs --reference-file and --every.")
        if not {self.stamp, self.reference_stamp} <= {"start", "end", None}:
            raise InputError("--stamp and --reference-stamp are 'start' or 'end'.")


def colocate(
    path: str | Path, options: readers.ReadOptions, pairing: Pairing
) -> tuple[readers.Source, Checked]:
    """The averaged pairs, with the sensor's file as their input and the reference's beside it."""
    assert pairing.reference_file is not None
    assert pairing.every is not None
    periods = Periods(pairing.every, find_zone(options.timezone or "UTC"))
    theirs = JobOptions(
        zone_is_default=not pairing.reference_timezone and JobOptions.of(options).zone_is_default,
        timezone=pairing.reference_timezone or options.timezone,
        time=pairing.reference_time,
        reading=options.reference,
        missing=options.missing,
        dayfirst=options.dayfirst,
    )
    source, rows, own = _read(path, replace(options, reference=None))
    other_source, other_rows, other = _read(pairing.reference_file, theirs, reference=True)
    campaign, reports, notices = colocation.pair(
        colocation.Record(str(path), rows, pairing.stamp == "end"),
        colocation.Record(
            pairing.reference_file, other_rows, (pairing.reference_stamp or pairing.stamp) == "end"
        ),
        periods,
        pairing.completeness,
    )
    named = pc.binary_join_element_wise(f"in {other_source.name}", other.rejected["cause"], ": ")
    rejected = pa.concat_tables([own.rejected, other.rejected.set_column(1, "cause", named)])
    paired = {
        **vars(pairing),
        "reference_file": other_source.name,
        "reference_sha256": other_source.sha256,
        "reference_details": other_source.details,
        "channels": reports,
    }
    source = replace(source, details={**source.details, "colocation": paired})
    checked = check_campaign(campaign, source=str(path))
    return source, Checked(checked.rows, rejected, own.notices + other.notices + notices)


def _read(
    path: str | Path, options: readers.ReadOptions, reference: bool = False
) -> tuple[readers.Source, pd.DataFrame, Checked]:
    source, raw = read_whole(path, options)
    if reference and not options.reading and "reference" in raw.column_names:
        others = [name for name in raw.column_names if name != "reading"]
        raw = raw.select(others).rename_columns({"reference": "reading"})
    if reference and "reading" not in raw.column_names:
        raise InputError(
            f"{path} has no column 'reference'; found {', '.join(raw.column_names)}. "
            "Name the one to use with --reference COLUMN."
        )
    if "timestamp" not in raw.column_names:
        option = "--reference-time" if reference else "--time"
        raise InputError(f"{path} has no time column. Name it with {option} COLUMN.")
    checked = validate(raw, str(path), 1, options, datetime.now(UTC))
    table = checked.rows
    if not len(table):
        raise InputError(f"{path} has no usable row.")
    columns = {n: table[n].cast(pa.string()) for n in ("instrument_id", "quantity", "unit")}
    columns |= {name: table[name] for name in ("timestamp", "reading")}
    for name in () if reference else nested_names(table["covariates"]):
        if name != "reference":
            columns[name] = unnest(table["covariates"], name)
    notices = [*source.notices, *checked.notices]
    return source, pa.table(columns).to_pandas(), replace(checked, notices=notices)
