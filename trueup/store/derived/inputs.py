"""What each name of a formula stands for: a channel, one sample of it, a column or a constant."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from trueup.correction.feed import codes, times
from trueup.correction.periods import Times
from trueup.correction.qualifiers import DIVISORS, SPELLINGS, Qualifiers
from trueup.correction.timeline import Channel
from trueup.correction.units import agree, between
from trueup.errors import InputError
from trueup.readers.names import matching, split_unit, uncertainties_of
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.schemas.extras import NESTED, ExtraColumns, StoredCells
from trueup.store.events import Selection
from trueup.store.journal import some
from trueup.store.view import View, select

#: A survey keeps the time of one row in so many.
STRIDE = 100
OWN_KEYS = ("timestamp", "reading_id")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_CONSTANT = re.compile(rf"([+-]?{_NUMBER})\s*(?:\+/?-|±)\s*({_NUMBER})(%?)([^,]*)(,.*)?")
#: What may stand between a constant's uncertainty and its first comma.
_UNIT = re.compile(rf"(?i)(?!.*(=|\b({'|'.join([*DIVISORS, *SPELLINGS])})\b))([^\W\d]|[°‰]|1/).*")
_CHANNEL = re.compile(r"(.+?)(?: in ([^@]+?))?\s*((?:@[^@=]+=[^@]*)*)", re.DOTALL)


@dataclass(frozen=True)
class Measured:
    """A channel's corrected values, and what a first pass over them found."""

    only: Selection
    #: The unit that they are taken in: the one asked for, else the first that is stated.
    unit: str | None
    columns: ExtraColumns
    count: int
    some_times: Times
    #: The one row that stands for it in every result, if one was chosen.
    sample: pa.Table | None = None
    #: The times of the lists that it is limited to, if it is.
    dates: Times | None = None

    def batches(self, view: View, only: Selection) -> Iterator[pa.Table]:
        return _batches(view, only, self.dates)

    @property
    def channel(self) -> str:
        return f"{self.only.instrument}/{self.only.quantity}"

    @property
    def names(self) -> list[str]:
        return sorted({*self.columns.covariates, *self.columns.labels})


@dataclass(frozen=True)
class Column:
    """A column in the rows of the input `owner`, and that of its standard uncertainty."""

    owner: str
    name: str
    u_name: str | None
    unit: str | None


@dataclass(frozen=True)
class Constant:
    value: float
    u: float
    dof: float
    unit: str | None


Input = Measured | Column | Constant


def resolve(
    names: Sequence[str],
    given: Mapping[str, str],
    channels: Collection[Channel],
    view: View,
    span: Selection,
    dates: Times | None,
) -> dict[str, Input]:
    """The inputs that a formula's `names` stand for. A name that is not `given` is a column's."""
    if unused := [name for name in given if name not in names]:
        raise InputError(
            f"--input {unused[0]}: the formula does not use that name. It uses: {some(names, '')}."
        )
    measured, found, columns = dict[str, Measured](), dict[str, Input](), {}
    for name in dict.fromkeys([*given, *names]):
        text = str(given.get(name, f"column:{name}")).strip()
        owner, colon, column = text.partition(":")
        if constant := _CONSTANT.fullmatch(text):
            found[name] = _constant(name, constant)
        elif colon and owner in ("column", *given) and not _channels(text, channels):
            columns[name] = None if owner == "column" else owner, column
        else:
            found[name] = measured[name] = _measured(name, text, channels, view, span, dates)
    if not measured:
        raise InputError("No input is a channel. Name one, as in --input p=INSTRUMENT.")
    return found | {name: _column(name, *each, measured) for name, each in columns.items()}


def cells(rows: pa.Table, name: str) -> pd.Series:
    """A column by which samples are known: times as microseconds, and all else as text."""
    if name == "timestamp":
        return pd.Series(times(rows))
    text = rows[name] if name == "reading_id" else StoredCells(rows, name).text()
    return text.to_pandas().astype("string").replace("", pd.NA)


def column_named(wanted: str, of: Measured, option: str) -> str:
    """The one column of a channel's rows that an option names."""
    if len(found := matching(wanted, [*OWN_KEYS, *of.names])) == 1:
        return found[0]
    if not of.count:
        return wanted
    raise InputError(
        f"{option}: the selected readings of {of.channel} have no one column {wanted!r}. "
        f"They have: {some([*OWN_KEYS, *of.names], wanted)}."
    )


def _constant(name: str, found: re.Match[str]) -> Constant:
    option, unit = f"--input {name}={found[0]}", found[4].strip()
    value, size = float(found[1]), float(found[2])
    if not np.isfinite(value + size):
        raise InputError(f"{option}: give finite numbers.")
    if unit and not _UNIT.fullmatch(unit):
        raise InputError(
            f"{option}: {unit!r} is not taken as a unit. A share of the value has no space, as in "
            "10+-1%, and other words follow a comma, as in '10+-0.2 mL, k=2'."
        )
    said = Qualifiers.parse((found[5] or "").split(",")[1:], option, ("shared",))
    size *= abs(value) / 100 if found[3] else 1.0
    return Constant(value, size / said.divisor, said.dof, unit or None)


def _channels(text: str, channels: Collection[Channel]) -> list[Channel]:
    exact = [each for each in channels if text == "/".join(each)]
    return exact or [each for each in channels if text == each[0]]


def _measured(
    name: str,
    text: str,
    channels: Collection[Channel],
    view: View,
    span: Selection,
    dates: Times | None,
) -> Measured:
    option, parts = f"--input {name}={text}", _CHANNEL.fullmatch(text)
    channel, unit, marks = text, None, ""
    if parts and not _channels(text, channels):
        channel, unit, marks = parts.groups()
    if len(found := _channels(channel, channels)) != 1:
        listed = some(map("/".join, found or channels), channel)
        if found:
            raise InputError(f"{option}: that instrument has several channels. Name one: {listed}.")
        raise InputError(
            f"{option}: the store has no such channel. It has: {listed}. A constant is written "
            "with its standard uncertainty, as 2.5+-0.1 or 10+-0, and a column as column:NAME."
        )
    only = replace(span, instrument=found[0][0], quantity=found[0][1])
    # A blank may have been measured before the period that is asked for.
    whole = _survey(view, select(*found[0]), None) if marks else _survey(view, only, dates)
    if marks:
        wanted = [each.split("=", 1) for each in marks.split("@")[1:]]
        sample = _sample(option, wanted, whole, view, replace(whole, only=only, dates=dates))
        time = int(times(sample)[0])
        own = replace(only, start=time, end=time + 1), sample["corrected_unit"][0].as_py()
        whole = Measured(*own, ExtraColumns.of(sample), 1, times(sample), sample)
    if unit and between(whole.unit, unit) is None:
        raise InputError(f"{option}: its values are in {whole.unit}, which cannot become {unit}.")
    return replace(whole, unit=unit or whole.unit)


def dates_of(lists: Mapping[str, str], view: View, span: Selection) -> Times:
    """The times of some lists, given as their inputs' ids by name.

    A list is known by its time, since the rows of an amended one come from several inputs.
    """
    found = {name: [np.empty(0, np.int64)] for name in lists}
    for rows in view.batches(span, ["timestamp", "input_id"]):
        which, ids = codes(rows["input_id"])
        for name in (name for name in lists if lists[name] in ids):
            found[name].append(np.unique(times(rows)[which == ids.index(lists[name])]))
    if empty := [name for name in lists if not sum(map(len, found[name]))]:
        raise InputError(
            f"--list {empty[0]}: none of its readings is stored, or lies between --start and --end."
        )
    return np.unique(np.concatenate([each for own in found.values() for each in own]))


def _batches(
    view: View, only: Selection, dates: Times | None, columns: list[str] | None = None
) -> Iterator[pa.Table]:
    for rows in view.batches(only, columns):
        if dates is None or len(rows := rows.filter(np.isin(times(rows), dates))):
            yield rows


def _survey(view: View, only: Selection, dates: Times | None) -> Measured:
    columns, count, kept, units = ExtraColumns(), 0, [np.empty(0, np.int64)], []
    for rows in _batches(view, only, dates, ["timestamp", "corrected_unit", *NESTED]):
        columns, count = columns.union(ExtraColumns.of(rows)), count + len(rows)
        time, (which, stated) = times(rows), codes(rows["corrected_unit"])
        kept.append(np.sort(time)[::STRIDE].copy())
        units += [(time[which == k].min(), stated[k]) for k in np.unique(which[which >= 0])]
    unit = min(units)[1] if units else None
    return Measured(only, unit, columns, count, np.concatenate(kept), dates=dates)


def _sample(
    option: str, marks: list[list[str]], of: Measured, view: View, within: Measured
) -> pa.Table:
    """The one row with these cells: in the whole record, or else among those asked for."""
    wanted: dict[str, object] = {}
    for column, value in marks:
        column = column_named(column.strip(), of, option)
        wanted[column] = select(start=value).start if column == "timestamp" else value.strip()
    for among in (of, within):
        found, count = CORRECTED_ARROW.empty_table(), 0
        for rows in among.batches(view, among.only):
            hits = np.all([cells(rows, c).isin([v]) for c, v in wanted.items()], axis=0)
            found, count = rows.filter(hits) if hits.any() else found, count + int(hits.sum())
        if count == 1:
            return found
        if among is of and not (total := count):
            raise InputError(f"{option}: no reading of {of.channel} is that sample.")
    narrow = "--list FILE or --start and --end, or " * (within.dates is None)
    raise InputError(
        f"{option}: {count or total:,} readings of {of.channel} are that sample. Choose one with "
        f"{narrow}a further column, as in @reading_id=3 or @timestamp=2026-03-01T10:00Z. For "
        "their mean, make each an input, as in (b1 + b2)/2."
    )


def _column(name: str, owner: str | None, wanted: str, measured: Mapping[str, Measured]) -> Column:
    paired = {n: each for n, each in measured.items() if each.sample is None} or measured
    among = {n: each for n, each in measured.items() if n == owner} if owner else paired
    found = [(n, c) for n, each in among.items() for c in matching(wanted, each.names)]
    if among and not any(each.count for each in among.values()):
        found = [(next(iter(among)), wanted)]  # there are no rows, so nothing to look in
    if not found:
        listed = some({c for each in among.values() for c in each.names}, wanted)
        raise InputError(
            f"The formula's {name}: the readings of {owner or ' and '.join(among)} have no column "
            f"{wanted!r}. They have: {listed}. Say what it is with --input {name}=..."
        )
    if len(found) > 1:
        choices = " or ".join(f"'{name}={n}:{c}'" for n, c in found)
        raise InputError(f"The formula's {name} could be several columns. Add --input {choices}.")
    ((owner, column),) = found
    unit, u = split_unit(column)[1], uncertainties_of(column, measured[owner].names)
    own = split_unit(u[0])[1] if u and split_unit(u[0])[0].lower() != "u" else None  # as in u(V)
    if len(u) > 1 or (own and not (unit and agree(unit, own))):
        raise InputError(
            f"The column {column!r} needs one uncertainty in its own unit, but the readings have "
            f"{', '.join(map(repr, u))}."
        )
    return Column(owner, column, u[0] if u else None, unit)
