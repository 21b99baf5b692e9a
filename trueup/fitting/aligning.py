"""From a wide or long table of instruments' readings to the items that all of them measured."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from trueup.errors import InputError
from trueup.fitting import campaign_points
from trueup.schemas.campaign import CAMPAIGN, check_campaign
from trueup.schemas.cells import as_text, parse_numbers, trimmed_text
from trueup.schemas.checked import REJECTED_ARROW, Checked
from trueup.schemas.columns import BROKEN, missing_column, refuse_repeats
from trueup.schemas.extras import split_extras

MOST_INSTRUMENTS = 30
_CARRIED = ("timestamp", "quantity", "unit", "reference_unit", *BROKEN)
_NOT_USED = ("u_reference", "u_reading", "weight", "series")


@dataclass(frozen=True)
class Aligned:
    """A comparison's data: a row for each item, a column for each instrument, reference first."""

    data: pd.DataFrame
    #: The same values as campaign rows, with the rows of the table that were set aside.
    campaign: Checked


@dataclass(frozen=True)
class _Request:
    """The table, what the user said of it, and what the user is to be told."""

    raw: pa.Table
    source: str
    reference: str
    item: str | None
    options: Mapping[str, Any]
    notices: list[str]


def align(
    raw: pa.Table,
    source: str,
    reference: str = "reference",
    reading: str | Sequence[str] | None = None,
    item: str | None = None,
    **options: str | None,
) -> Aligned:
    """Keep the items that every instrument measured. `options` are those of `check_campaign`."""
    names, reference = raw.column_names, str(reference)
    refuse_repeats(source, names)
    columns = [reading] if isinstance(reading, str) else [str(name) for name in reading or ()]
    for name, option in [*((c, "reading") for c in columns), (item, "item")]:
        if name is not None and name not in names:
            raise missing_column(source, name, names, f"Check the --{option} option.")
    notices = [
        f"{source}: column {name!r} is not used: a comparison weighs all items alike."
        for name in _NOT_USED
        if name in names
    ]
    shape = _long if "instrument_id" in names else _wide
    rows, causes, instruments = shape(
        _Request(raw, source, reference, item, options, notices), columns
    )

    whole = rows.groupby("item")["reading"].transform("size") == len(instruments)
    whole &= rows["reference"].notna()
    for row in rows["input_row"][~whole]:
        causes.setdefault(row, "its item has no usable value from some other instrument")
    rows = rows[whole & (rows["instrument_id"] != reference)].reset_index(drop=True)
    instruments = [name for name in instruments if name != reference]
    data = rows.pivot(index="item", columns="instrument_id", values="reading")
    data = data.reindex(columns=instruments).rename_axis(columns=None)
    data.insert(0, reference, rows.groupby("item")["reference"].first())
    bad = np.array(sorted(causes), np.int64)
    cells = pa.table([as_text(column) for column in raw.take(bad - 1).columns], names).to_pylist()
    values = [json.dumps(row, ensure_ascii=False) for row in cells]
    rejected = pa.table([bad, [causes[row] for row in bad], values], schema=REJECTED_ARROW)
    return Aligned(data, Checked(rows, rejected, list(dict.fromkeys(notices))))


#: Campaign rows with their `item`, the cause for each bad row, and the instruments' names.
_Shaped = tuple[pd.DataFrame, dict[int, str], list[str]]


def _wide(request: _Request, columns: list[str]) -> _Shaped:
    raw, source, reference, item = request.raw, request.source, request.reference, request.item
    if reference not in raw.column_names:
        fix = "Name the reference's column with --reference COLUMN."
        raise missing_column(source, reference, raw.column_names, fix)
    if not columns:
        taken = {*CAMPAIGN.columns, *_CARRIED, "input_row", reference, item} - {"reading"}
        others = [name for name in raw.column_names if name not in taken]
        numeric = split_extras(raw, others).covariates
        columns = [name for name in numeric if not _counts_rows(raw[name])]
        if left := [name for name in others if name not in columns]:
            request.notices.append(
                f"{source}: not taken as instruments: {', '.join(left)}. "
                "Name the instruments' columns with --reading to choose."
            )
    _check_count(source, len(columns))
    instrument = request.options["instrument"]
    if instrument is not None and len(columns) > 1:
        raise InputError(f"{source}: --instrument names one instrument. Rename the columns.")
    names = [name.strip() for name in ([instrument] if instrument else columns)]
    if len({*names, reference}) <= len(names) or reference in columns:
        raise InputError(f"{source}: name the reference and each instrument once only.")
    parts, causes = [], dict[int, str]()
    for name, column in zip(names, columns, strict=True):
        pair = {"reference": raw[reference], "reading": raw[column]}
        own = replace(
            request, source=f"{source} ({column})", options={**request.options, "instrument": name}
        )
        rows, bad = _checked(own, pair)
        parts.append(rows.assign(item=rows["input_row"]))
        causes = {row: f"{name}: {cause}" for row, cause in bad.items()} | causes
    return pd.concat(parts, ignore_index=True), causes, names


def _long(request: _Request, columns: list[str]) -> _Shaped:
    raw, source, reference, item = request.raw, request.source, request.reference, request.item
    names, column = raw.column_names, columns[0] if columns else "reading"
    if len(columns) > 1:
        raise InputError(f"{source} has a column instrument_id, so --reading takes one column.")
    if column not in names:
        raise missing_column(source, column, names, "Name the readings with --reading COLUMN.")
    beside = reference in names  # or else it has rows of its own, like any instrument
    pair = {"reference": raw[reference if beside else column], "reading": raw[column]}
    pair["instrument_id"] = raw["instrument_id"]
    rows, causes = _checked(request, pair)
    instruments = sorted(rows["instrument_id"].unique())
    if (reference in instruments) == beside:
        raise InputError(
            f"{source}: {reference!r} is {'both a column and' if beside else 'no column and not'} "
            f"one of the instruments ({', '.join(instruments[:20])}). Check --reference."
        )
    _check_count(source, len(instruments) - (not beside))

    item = item or next((name for name in ("item", "timestamp") if name in names), None)
    if item == "timestamp":
        rows["item"] = rows.get("timestamp")
    elif item is not None:
        rows["item"] = trimmed_text(raw[item]).take(rows["input_row"].to_numpy() - 1).to_pylist()
    elif beside:
        rows["item"] = rows["reference"] if len(instruments) > 1 else rows["input_row"]
    else:
        raise InputError(f"{source}: say which rows belong together, with --item COLUMN.")
    causes |= dict.fromkeys(rows["input_row"][rows["item"].isna()], f"{item} is empty")
    rows = rows[rows["item"].notna()]
    fix = "Name a column that tells the items apart with --item COLUMN."
    for row in rows[rows.duplicated(["instrument_id", "item"])].head(1).itertuples():
        raise InputError(
            f"{source}, row {row.input_row}: {row.instrument_id} has a second reading for "
            f"{item or reference} {row.item}. {fix}"
        )
    if not beside:
        own = rows[rows["instrument_id"] == reference].set_index("item")
        rows = rows.assign(reference=own["reading"].reindex(rows["item"]).to_numpy())
        if unit := campaign_points.only(own, "unit"):
            rows["reference_unit"] = unit
    first = rows.groupby("item")["reference"].transform("first")
    for row in rows[first.notna() & (rows["reference"] != first)].head(1).itertuples():
        raise InputError(
            f"{source}, row {row.input_row}: {item} {row.item} has two reference values. {fix}"
        )
    return rows, causes, instruments


def _checked(
    request: _Request, columns: dict[str, pa.ChunkedArray]
) -> tuple[pd.DataFrame, dict[int, str]]:
    """One quantity's rows that pass as a campaign, and the cause for each row that does not."""
    raw, source, options = request.raw, request.source, request.options
    carried = {name: raw[name] for name in _CARRIED if name in raw.column_names}
    named = {**options, "quantity": None} if "quantity" in carried else options
    checked = check_campaign(pa.table(carried | columns), source=source, **named)
    request.notices.extend(checked.notices)
    rows, bad = checked.rows, checked.rejected.to_pydict()
    if rows.empty:
        cause = f" Row {bad['input_row'][0]}: {bad['cause'][0]}" if bad["cause"] else ""
        raise InputError(f"{source} has no usable row.{cause}")
    found, wanted = sorted(rows["quantity"].unique()), options["quantity"]
    if wanted.strip() not in found if wanted else len(found) > 1:
        raise InputError(
            f"{source} holds the quantities {', '.join(found[:20])}. Choose one with --quantity."
        )
    rows = rows[rows["quantity"] == wanted.strip()] if wanted else rows
    return rows, dict(zip(bad["input_row"], bad["cause"], strict=True))


def _counts_rows(column: pa.ChunkedArray) -> bool:
    """Whether the column is a run of whole numbers in any order, as the items' numbers are."""
    values = np.sort(parse_numbers(column).values.drop_null().to_numpy())
    return bool(np.all(np.diff(values) == 1))


def _check_count(source: str, count: int) -> None:
    if not 1 <= count <= MOST_INSTRUMENTS:
        raise InputError(
            f"{source} has {count} instruments besides the reference; a comparison takes 1 to "
            f"{MOST_INSTRUMENTS}. Choose columns with --reading, or split the table."
        )
