"""A campaign from two records, a sensor's and a reference's, averaged onto one clock.

Where the two clocks look shifted, a warning names the options that would bring them together.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import NotRequired, TypedDict

import numpy as np
import pandas as pd

from trueup.correction import averages
from trueup.correction.periods import Periods
from trueup.correction.spacing import Averaging, capture
from trueup.correction.timeline import Channel
from trueup.errors import InputError
from trueup.fitting.campaign import SHARED
from trueup.options import check_completeness
from trueup.schemas.columns import REFERENCE_UNIT

_CHANNEL = ["instrument_id", "quantity"]
#: The farthest shift between the clocks that is looked for: any two time zones, in seconds.
_FARTHEST = 26 * 3600
#: Marks the notices that a command shows before anything else.
SHIFTED = "the clocks look shifted"
_HOUR = timedelta(hours=1)


@dataclass(frozen=True)
class Record:
    """One file's readings: `timestamp`, `reading`, the channel, `unit`, and any covariates."""

    name: str
    rows: pd.DataFrame
    #: How each of its channels is averaged.
    averaging: Callable[[Channel], Averaging] = lambda _: Averaging()
    #: Whether the user named each column's quantity. It is then paired with that quantity only.
    named: bool = False

    def of(self, rows: pd.DataFrame) -> Averaging:
        """How the channel that has these rows is averaged."""
        how = self.averaging(tuple(rows[_CHANNEL].iloc[0]))
        return replace(how, step=how.step or usual_step(rows))

    @property
    def span(self) -> str:
        times = self.rows["timestamp"]
        return f"{times.min():%Y-%m-%d %H:%M} to {times.max():%Y-%m-%d %H:%M} UTC"


class Pairs(TypedDict):
    """What became of one channel's periods. The ledger keeps it with the campaign's input."""

    instrument_id: str
    quantity: str
    reference_quantity: str
    #: The kinds of mean, if either was set.
    average: NotRequired[str]
    reference_average: NotRequired[str]
    pairs: int
    periods: int
    #: Periods with too few of the sensor's readings, and complete ones that had no reference.
    incomplete: int
    unmatched: int
    #: By how many periods the sensor's clock looks ahead of the reference's.
    shift: int


def pair(
    sensor: Record, reference: Record, periods: Periods, completeness: float
) -> tuple[pd.DataFrame, list[Pairs], list[str]]:
    """The campaign's rows, a report for each channel, and notices.

    A period counts if both files have at least the share `completeness` of its readings.
    """
    check_completeness(completeness)
    if not periods.length:
        raise InputError("--every: a co-location needs a period of fixed length, such as 1h.")
    truths = dict(list(reference.rows.groupby("quantity")))
    sole = len(truths) == 1 and sensor.rows["quantity"].nunique() == 1
    sole &= not reference.named or sensor.rows["quantity"].iloc[0] == "value"
    parts, reports, notices, paired = [], [], [], set()
    for (instrument, quantity), rows in sensor.rows.groupby(_CHANNEL):
        channel = f"{instrument}/{quantity}"
        name = next(iter(truths)) if sole else _same(quantity, list(truths))
        if name is None:
            notices.append(f"{channel} is left out: {reference.name} has no {quantity!r}.")
            continue
        truth = truths[name]
        paired.add(name)
        if truth["instrument_id"].nunique() > 1:
            raise InputError(f"{reference.name} has several instruments. A reference has one.")
        ours, theirs = _kinds(sensor.of(rows), reference.of(truth), channel, reference.name)
        turn = None
        if ours.kind == "circular":
            turn = averages.shared_turn(_unit(rows), _unit(truth), channel)
        own, seen = _averaged(sensor.name, rows, ours, turn, periods, completeness)
        other, _ = _averaged(reference.name, truth, theirs, turn, periods, completeness)
        notices += _suggestions(channel, quantity, (rows, ours), (truth, theirs))
        both = own.join(
            other.filter(["reading", SHARED]).rename(columns={"reading": "reference"}), how="inner"
        )
        if "unit" in other and len(other):
            both[REFERENCE_UNIT] = other["unit"].iloc[0]
        report = Pairs(
            instrument_id=instrument,
            quantity=quantity,
            reference_quantity=name,
            pairs=len(both),
            periods=seen,
            incomplete=seen - len(own),
            unmatched=len(own) - len(both),
            shift=_shift(own["reading"], other["reading"], periods.length, turn),
        )
        if ours.kind or theirs.kind:
            report["average"] = ours.kind or "arithmetic"
            report["reference_average"] = theirs.kind or "arithmetic"
        reports.append(report)
        notices.append(
            f"{channel}: {len(both)} pairs from {seen} periods; {report['incomplete']} were "
            f"incomplete and {report['unmatched']} had no reference."
        )
        parts.append(both.assign(instrument_id=instrument, quantity=quantity))
    unused = [name for name in truths if name not in paired]
    if not parts or (unused and reference.named):
        raise InputError(
            f"{sensor.name} has no quantity {_listed(unused)} to pair with {reference.name}; it "
            f"has {_listed(sensor.rows['quantity'].unique())}. Name each pair alike, as in "
            "--reading QUANTITY=COLUMN --reference QUANTITY=COLUMN."
        )
    if not sum(map(len, parts)):
        raise InputError(
            f"{sensor.name} ({sensor.span}) and {reference.name} ({reference.span}) have no "
            "complete period in common. Check --timezone, --reference-timezone, --missing and "
            "--completeness."
        )
    rows = pd.concat(parts).rename_axis("timestamp").reset_index()
    rows["timestamp"] = pd.to_datetime(rows["timestamp"], unit="us", utc=True)
    return rows, reports, notices


def _kinds(
    sensor: Averaging, reference: Averaging, channel: str, name: str
) -> tuple[Averaging, Averaging]:
    """A reference takes the sensor's kind of mean, unless it has one of its own."""
    kind = reference.kind or sensor.kind
    unsaid = sensor.kind is None and kind == "energy"
    if unsaid or (kind == "circular") != (sensor.kind == "circular"):
        raise InputError(
            f"{channel} has the {sensor.kind or 'arithmetic'} mean, and {name} the {kind} one. "
            "Give --average, or set the same `average` for both in trueup.toml."
        )
    return sensor, replace(reference, kind=kind)


def _suggestions(channel: str, quantity: str, *sides: tuple[pd.DataFrame, Averaging]) -> list[str]:
    for rows, how in sides:
        if how.kind is None:
            kind = averages.suggested(_unit(rows), quantity)
            if kind or how.looks_uneven(np.sort(microseconds_of(rows))):
                return [averages.suggestion(kind or "time", [channel])]
    return []


def _unit(rows: pd.DataFrame) -> str | None:
    return next(iter(rows["unit"].dropna()), None)


def microseconds_of(rows: pd.DataFrame) -> np.ndarray:
    return np.asarray(rows["timestamp"].dt.as_unit("us").astype("int64"))


def _same(quantity: str, names: list[str]) -> str | None:
    """The name that matches the quantity exactly, or else the only one that differs in case."""
    alike = [name for name in names if name.casefold() == quantity.casefold()]
    return quantity if quantity in names else alike[0] if len(alike) == 1 else None


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:20]))


def usual_step(rows: pd.DataFrame) -> float:
    """The microseconds between a channel's readings; 0 if it has but one."""
    gaps = np.diff(np.unique(microseconds_of(rows)))
    return float(np.median(gaps)) if len(gaps) else 0.0


def _averaged(
    name: str,
    rows: pd.DataFrame,
    how: Averaging,
    turn: float | None,
    periods: Periods,
    completeness: float,
) -> tuple[pd.DataFrame, int]:
    """One channel's means for its complete periods, by their start, and how many periods it has."""
    rows = rows.drop_duplicates(["timestamp", "reading"]).sort_values("timestamp")
    times, step = microseconds_of(rows), how.step or periods.length
    if step > 1.05 * periods.length and how.kind != "time":
        raise InputError(
            f"{name} has a reading every {step / 6e7:.6g} min, which is longer "
            "than --every. Give --every that step, or a multiple of it."
        )
    if rows["unit"].nunique() > 1:
        raise InputError(f"{name} gives one channel several units. Convert them to one.")
    averages.turn_of(how.kind, unit := _unit(rows), name)
    every = how.pieces(times, periods)
    pieces = every.take(np.isfinite(rows["reading"].to_numpy())[every.row])
    numbers = rows.select_dtypes("number").iloc[pieces.row].set_index(pieces.period)
    means = numbers.where(np.isfinite(numbers)).groupby(level=0).mean()
    group = np.searchsorted(means.index, pieces.period)
    # The covariates are weighted by time as well, but are neither directions nor decibels.
    for column in {None: [], "arithmetic": [], "time": list(means)}.get(how.kind, ["reading"]):
        known = np.isfinite(values := numbers[column].to_numpy(float))
        terms = values[known], pieces.weight[known], group[known]
        means[column] = averages.average(how.kind, *terms, len(means), turn)[0]
    count = pd.Series(times[pieces.row]).groupby(pieces.period).nunique()
    if step < periods.length / 1.5:
        # Half the squared difference of neighbours is the noise, without the level's slow changes.
        change = numbers["reading"].groupby(level=0).diff()
        change[:] = averages.near(change.to_numpy(), 0.0, turn)
        means["sd_averaged"] = np.sqrt((change**2).groupby(level=0).mean().fillna(0) / 2)
        means["n_averaged"], means["seconds_averaged"] = count, periods.length / 1e6
    if unit is not None:
        means["unit"] = unit
    share = count / max(round(periods.length / step), 1)
    if how.kind == "time":
        starts = means.index.to_numpy(np.int64)
        share = capture(pieces, None, group, periods.ends(starts) - starts)
    complete = (share >= completeness - 1e-9) & means["reading"].notna()
    return means[complete], len(np.unique(every.period))


def _shift(sensor: pd.Series, reference: pd.Series, length: int, turn: float | None) -> int:
    """By how many periods the sensor's clock looks ahead of the reference's; 0 if not clearly."""

    def changes(series: pd.Series) -> pd.Series:  # levels resemble each other at any shift
        change = (series - series.set_axis(series.index + length)).dropna()
        return pd.Series(averages.near(change.to_numpy(), 0.0, turn), change.index)

    a, b, most = changes(sensor), changes(reference), min(_FARTHEST * 10**6 // length, 1560)
    fits = {}
    for lag in range(-most, most + 1):
        position = b.index.get_indexer(a.index - lag * length)
        x, y = a.to_numpy()[position >= 0], b.to_numpy()[position[position >= 0]]
        if len(x) >= 20 and x.std() * y.std() > 0:
            fits[lag] = np.arctanh(min(abs(np.corrcoef(x, y)[0, 1]), 0.999999)), len(x)
    if not fits:
        return 0
    best = max(fits, key=lambda lag: fits[lag][0] * np.sqrt(fits[lag][1]))
    # Four standard errors of Fisher's z, since many shifts were tried.
    return best if fits[best][0] - fits.get(0, (0.0,))[0] > 4 / np.sqrt(fits[best][1]) else 0


@dataclass(frozen=True)
class Timing:
    """How one file's times were read."""

    step: timedelta
    #: Whether a time stamp ends its interval.
    ends: bool
    #: The zone, and its offset during the campaign; None where no option would move the times.
    zone: tuple[str, timedelta] | None

    @classmethod
    def of(cls, record: Record, zone: tuple[str, timedelta] | None) -> "Timing":
        _, first = next(iter(record.rows.groupby(_CHANNEL)))
        return cls(timedelta(microseconds=usual_step(first)), record.of(first).ends, zone)


def shift_warnings(
    reports: Sequence[Pairs], period: timedelta, sensor: Timing, reference: Timing
) -> list[str]:
    """A warning for each shift that was found, with the options that would remove it."""
    channels = defaultdict(list)
    for each in reports:
        if each["shift"]:
            channels[each["shift"] * period].append(f"{each['instrument_id']}/{each['quantity']}")
    return [
        f"{', '.join(names)}: {SHIFTED}, so the wrong periods are paired. The sensor's times seem "
        f"{abs(shift) / _HOUR:g} h {'later' if shift > timedelta() else 'earlier'} than the "
        f"reference's. {' '.join(_remedies(shift, sensor, reference))}"
        for shift, names in channels.items()
    ]


def _remedies(shift: timedelta, sensor: Timing, reference: Timing) -> Iterator[str]:
    """`shift` is how much too late the sensor's times are, or too early the reference's."""
    if stamp := _other_stamp(reference, -shift):
        yield f"If the reference stamps intervals at their {stamp}, use --reference-stamp {stamp}."
    if stamp := _other_stamp(sensor, shift):
        yield (
            f"If the sensor stamps intervals at their {stamp}, use --stamp {stamp} "
            f"--reference-stamp {'end' if reference.ends else 'start'}."
        )
    if own := _other_zone(sensor, shift):
        kept = f" --reference-timezone {reference.zone[0]}" if reference.zone else ""
        yield (
            f"If the sensor's clock is off, use --timezone {own}{kept}, and that --timezone for "
            "its field files too."
        )
    if theirs := _other_zone(reference, -shift):
        yield f"If the reference's clock is off, use --reference-timezone {theirs}."
    if not (own and theirs):
        whose = "the reference's" if own else "the sensor's" if theirs else "either"
        yield f"If {whose} clock is off, correct the times in its file: no option moves them so."


def _other_stamp(clock: Timing, late: timedelta) -> str | None:
    if abs(late - (-clock.step if clock.ends else clock.step)) > clock.step / 20:
        return None
    return "start" if clock.ends else "end"


def _other_zone(clock: Timing, late: timedelta) -> str | None:
    if clock.zone is None:
        return None
    minutes, rest = divmod(clock.zone[1] + late, timedelta(minutes=1))
    if rest or abs(minutes) > 14 * 60:
        return None
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
