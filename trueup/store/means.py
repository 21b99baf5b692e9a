"""Means of stored readings by period, each with its variance, its data capture and its flag."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from trueup.correction import averages
from trueup.correction.budget import check_level, summed
from trueup.correction.covariance import Rows
from trueup.correction.extrapolation import Extrapolations
from trueup.correction.feed import codes, times
from trueup.correction.flags import FAIL, GOOD, MISSING, SUSPECT
from trueup.correction.periods import Periods
from trueup.correction.spacing import Averaging, Pieces
from trueup.correction.stages import Mask, Staged, Stages
from trueup.correction.timeline import Channel
from trueup.errors import InputError
from trueup.options import MeanOptions, listed
from trueup.schemas.corrected import CORRECTED_ARROW
from trueup.settings.file import Settings
from trueup.store import left_out, steps
from trueup.store.error_sources import parts_of_means
from trueup.store.events import Selection
from trueup.store.view import View

#: About this many readings are held at once, or one period's if that is more.
WINDOW_ROWS = 2_000_000
GAPS = "gaps_not_in_variance"
_NUMBERS = ("mean", "variance", "variance_random", "variance_systematic", "dof", "lower", "upper")
MEANS_ARROW = pa.schema(
    [("instrument_id", pa.string()), ("quantity", pa.string())]
    + [("timestamp", pa.timestamp("us", "UTC"))]
    + [(name, pa.float64()) for name in _NUMBERS]
    + [("count", pa.int64()), ("left_out", pa.int64()), ("left_out_extrapolated", pa.int64())]
    + [("corrected_unit", pa.string()), ("flag", pa.int8()), ("reasons", pa.string())]
    + [("average", pa.string()), ("capture", pa.float64())]
    + [("left_out_reasons", pa.string()), ("left_out_shift", pa.float64())]
)
_UNUSED = ("reading_id", "variance", "variance_systematic", "dof", "lower", "upper", "covariance")
_READ = [name for name in CORRECTED_ARROW.names if name not in _UNUSED]
_VIA = [pa.field("via_count", pa.int64()), pa.field("reading_capture", pa.float64())]


class Means:
    """Each channel's mean for each period, or each of a site's quantities'. See `Store.aggregate`.

    The counts and `notices` are of the tables that `batches` has given.
    """

    def __init__(
        self,
        view: View,
        periods: Periods,
        only: Selection,
        asked: MeanOptions,
        settings: Settings,
        level: float,
    ) -> None:
        check_level(level)
        self._view, self._periods, self._only = view, periods, only
        self._asked, self._settings, self._level = asked, settings, level
        self._via = None if asked.via is None else periods.by_way_of(asked.via)
        self._allow = [name.strip() for each in listed(asked.allow) for name in each.split(",")]
        left_out.check_allowed(self._allow)
        more = [*_VIA * bool(self._via), *[pa.field("site", pa.string())] * bool(only.site)]
        self.schema = pa.schema([*MEANS_ARROW, *more])
        #: By reason: the readings that were left out, and the periods that have it.
        self.left_out, self.reasons = Counter[str](), Counter[str]()
        self._admissible, self._valued = Counter[tuple[str, ...]](), Counter[str]()
        self._outside = Extrapolations()
        self._suggested: dict[str, set[str]] = defaultdict(set)

    def batches(self) -> Iterator[pa.Table]:
        """The means, a stretch of time at a time."""
        windows, usual = steps.survey(self._view, self._only, self._periods, WINDOW_ROWS)
        how = {c: self._settings.averaging(*c, vars(self._asked), s) for c, s in usual.items()}
        reach = max((each.reach for each in how.values()), default=0)
        for window in windows if how else ():
            parts = self._view.split(steps.widened(window, reach))
            if window.site and any(each.ends for each in how.values()):
                # The reading that is stamped as a stay ends may still belong to it.
                parts = [replace(each, end=each.end and each.end + 1) for each in parts]
            found = [rows for each in parts for rows in self._view.batches(each, _READ)]
            records = steps.by_channel(pa.concat_tables(found), bool(window.site)) if found else ()
            tables = [self._table(rows, how, window) for rows in records]
            if tables := [each for each in tables if each is not None]:
                yield pa.concat_tables(tables).combine_chunks()

    def warnings(self) -> list[str]:
        """Where a mean may be of the wrong kind, or of values that are no readings."""
        found = [averages.suggestion(kind, sorted(own)) for kind, own in self._suggested.items()]
        if absurd := self._valued["used though absurd"]:
            found.append(
                f"--include-suspect let in absurd readings ({absurd:,}), far outside their "
                "calibration or a logger's code for no value. --allow REASON never does."
            )
        return found

    def notices(self) -> list[str]:
        """`warnings`, and what was left out, if any of that had a value."""
        told = left_out.advice(self.left_out, self._admissible, self.reasons["biased"])
        told = "\n  ".join([told, *self._outside.sentences()])
        return [told] * bool(self._valued["left out"]) + self.warnings()

    def _table(
        self, rows: pa.Table, how: Mapping[Channel, Averaging], window: Selection
    ) -> pa.Table | None:
        """The means of one record's rows, which are in order of time."""
        channel, instrument, names = steps.channel_of(rows), *_instruments(rows, bool(window.site))
        # A channel whose readings all lie far outside the selection was not surveyed.
        own = [
            how.get((name, channel[1]))
            or self._settings.averaging(name, channel[1], vars(self._asked))
            for name in names
        ]
        pieces = self._pieces(times(rows), instrument, names, own, window)
        if not len(pieces.row):
            return None
        kind, turn = self._kind(rows, instrument, names, own)
        step = None if kind == "time" else np.array([e.step for e in own])[instrument[pieces.row]]
        value = rows["corrected"].to_numpy()[pieces.row]
        rules = self._periods, self._via, self._asked.completeness
        stages = Stages(pieces, value, step, kind, turn, *rules)
        sort = left_out.sort(rows, self._view.registry, self._asked.include_suspect, self._allow)
        record = _Record(rows, pieces, stages, sort)
        columns = self._columns(record, turn)
        n, stamps = len(stages.starts), stages.ends if self._asked.stamp == "end" else stages.starts
        columns |= {"quantity": [channel[1]] * n, "timestamp": stamps, "site": [window.site] * n}
        columns["instrument_id"] = record.instruments(instrument, names)
        columns["average"] = [kind or "arithmetic"] * n
        self._count(record)
        arrays = [pa.array(columns[f.name], f.type, from_pandas=True) for f in self.schema]
        return pa.table(arrays, schema=self.schema)

    def _pieces(
        self,
        time: np.ndarray,
        instrument: Rows,
        names: list[str],
        how: list[Averaging],
        window: Selection,
    ) -> Pieces:
        """Each instrument's pieces, within its stays if the record is a site's."""
        stays, periods = self._view.split(window), self._via or self._periods
        least, found = min(each.step for each in how), []
        for k, each in enumerate(how):
            at = np.flatnonzero(instrument == k)
            spans = [(s.start, s.end) for s in stays if s.instrument in (None, names[k])]
            for span in spans or [(0, 0)]:
                own = each.pieces(time[at], periods, *span)
                # A reading an hour counts as much as the sixty a minute of its successor.
                gain = each.step / least if least and each.kind != "time" else 1.0
                found.append(own._replace(row=at[own.row], weight=own.weight * gain))
        if len(found) == 1:
            return found[0]
        whole = Pieces(*map(np.concatenate, zip(*found, strict=True)))
        return whole.take(np.argsort(whole.begin, kind="stable"))

    def _kind(
        self, rows: pa.Table, instrument: Rows, names: list[str], how: list[Averaging]
    ) -> tuple[str | None, float | None]:
        """The record's kind of mean and any turn. Notes a kind that looks right, if none is set."""
        quantity, kind = steps.channel_of(rows)[1], how[0].kind
        channels = [f"{name}/{quantity}" for name in names]
        if len({each.kind or "arithmetic" for each in how}) > 1:
            kinds = (f"{c} {e.kind or 'arithmetic'}" for c, e in zip(channels, how, strict=True))
            raise InputError(
                f"The instruments of {self._only.site} have different kinds of mean: "
                f"{', '.join(kinds)}. Give them one `average` in trueup.toml, or give --average."
            )
        units = _stated(rows, "corrected_unit")
        turns = {averages.turn_of(kind, unit, channels[0]) for unit in units or [""]}
        if len(turns) > 1:
            raise InputError(
                f"{channels[0]} has corrected values in {' and '.join(units)}. Aggregate the times "
                "before and after the change of unit separately."
            )
        for k, each in enumerate(how):
            if each.kind is None:
                unit = next(iter(units or _stated(rows, "unit")), None)
                fits = (
                    self._view.registry.calibration(id).fit
                    for id in _stated(rows, "calibration_id")
                )
                turns_round = any(fit.turn for fit in fits)
                likely = "circular" if turns_round else averages.suggested(unit, quantity)
                if likely or each.looks_uneven(times(rows)[instrument == k]):
                    self._suggested[likely or "time"].add(channels[k])
        return kind, turns.pop()

    def _columns(self, record: "_Record", turn: float | None) -> dict[str, object]:
        stages, found, n = record.stages, record.found, len(record.stages.starts)
        count, some = record.count(found.used), record.any(record.usable)
        incomplete = some & ~(stages.complete(found.capture) & record.any(found.used))
        few = some & (count < self._asked.min_count) & (self._asked.min_count > 1)
        absent = ~some | incomplete | few
        cancels = ~absent & np.isnan(found.mean)
        valued, numbers = ~absent & ~cancels, np.full((len(_NUMBERS), n), np.nan)
        nonlinear, shift = np.zeros(n, bool), np.full(n, np.nan)
        if valued.any():
            taken = valued[stages.period[found.used]]
            at = np.flatnonzero(found.used)[taken]
            rows = record.rows.take(record.pieces.row[at])
            group = (np.cumsum(valued) - 1)[stages.period[at]]
            parts = parts_of_means(rows, group, found.slope[taken], self._view.registry)
            numbers[:, valued] = summed(found.mean[valued], parts, self._level)
            if turn:
                values = rows["corrected"].to_numpy(), rows["variance_random"].to_numpy()
                weight = record.pieces.weight[at]
                nonlinear[valued] = averages.nearly_cancel(*values, weight, group, turn)
        if record.credible.any():
            whole = stages.of(record.usable | record.credible).mean
            moved = averages.near(whole - numbers[0], 0.0, turn)
            shift = np.where(record.any(record.credible), moved, np.nan)
        # With no variance, as from an exact equation, rounding alone is no bias.
        biased = np.abs(shift) > numbers[-1] - numbers[0] + 1e-12 * np.abs(numbers[0])
        suspect = found.used & (record.rows["flag"].to_numpy() == SUSPECT)[record.pieces.row]
        doubtful = record.any(suspect) | biased | nonlinear
        reasons = {name: (own > 0) & valued for name, own in record.reasons(suspect).items()} | {
            "no_readings": ~some,
            "incomplete": incomplete,
            "too_few": few,
            "no_direction": cancels,
            "nonlinear": nonlinear,
            "biased": biased,
            GAPS: valued & (np.minimum(found.capture, found.reading_capture) < 1 - 1e-9),
        }
        self.reasons.update({name: int(where.sum()) for name, where in reasons.items()})
        lost = record.reasons(~record.usable & record.pieces.own)
        lost["incomplete"] = record.count(record.usable & ~found.used)
        self.left_out.update({name: int(own.sum()) for name, own in lost.items()})
        return dict(zip(_NUMBERS, numbers, strict=True)) | {
            "count": count,
            "left_out": record.count(~found.used),
            "left_out_extrapolated": lost.get("extrapolated", 0 * count) + lost.get("absurd", 0),
            "corrected_unit": record.units(),
            "flag": np.select([absent, cancels, doubtful], [MISSING, FAIL, SUSPECT], GOOD),
            "reasons": _joined(reasons, n),
            "capture": found.capture,
            "left_out_reasons": _joined(lost, n, counts=True),
            "left_out_shift": shift,
            "via_count": found.via_count,
            "reading_capture": found.reading_capture,
        }

    def _count(self, record: "_Record") -> None:
        sort, row = record.sort, record.pieces.row[record.pieces.own]
        valued = ~np.isnan(record.rows["corrected"].to_numpy())
        self._valued["left out"] += int((valued & ~sort.usable)[row].sum())
        self._valued["used though absurd"] += int((sort.absurd & sort.usable)[row].sum())
        credible = row[sort.credible[row]]
        if len(credible):
            self._outside.add(record.rows.take(credible), self._view.registry.calibration)
        for k, n in enumerate(np.bincount(sort.which[credible])):
            self._admissible[sort.reasons[k]] += int(n)


class _Record:
    """One record's rows in one window, and sums by period over any of their pieces."""

    def __init__(
        self, rows: pa.Table, pieces: Pieces, stages: Stages, sort: left_out.Sorted
    ) -> None:
        self.rows, self.pieces, self.stages, self.sort = rows, pieces, stages, sort
        self.usable, self.credible = sort.usable[pieces.row], sort.credible[pieces.row]
        self.found: Staged = stages.of(self.usable)

    def _sum(self, where: Mask) -> Rows:
        return np.bincount(self.stages.period[where], minlength=len(self.stages.starts))

    def any(self, where: Mask) -> Mask:
        return self._sum(where) > 0

    def count(self, where: Mask) -> Rows:
        """Each reading counts in one period, however many it stands in."""
        return self._sum(where & self.pieces.own)

    def reasons(self, where: Mask) -> dict[str, Rows]:
        which, found = self.sort.which[self.pieces.row], dict[str, Rows]()
        for k in np.unique(which[where]):
            for reason in self.sort.reasons[k]:
                found[reason] = found.get(reason, 0) + self._sum(where & (which == k))
        return dict(sorted(found.items()))

    def units(self) -> np.ndarray:
        """A period that also holds values of no stated unit has none."""
        (unit, names), used = codes(self.rows["corrected_unit"]), self.found.used
        least = np.full(len(self.stages.starts), len(names))
        np.minimum.at(least, self.stages.period[used], unit[self.pieces.row[used]])
        return np.array([*names, None], object)[least]

    def instruments(self, instrument: Rows, names: list[str]) -> np.ndarray:
        """Those whose readings are in each mean, or where none are, those that were left out."""
        used, own = self.found.used, instrument[self.pieces.row]
        counted = used | ~self.any(used)[self.stages.period]
        named = {name: self.any(counted & (own == k)) for k, name in enumerate(names)}
        return _joined(named, len(self.stages.starts), "+")


def _instruments(rows: pa.Table, several: bool) -> tuple[Rows, list[str]]:
    """Each row's instrument, and their names in the order in which they first read."""
    if not several:
        return np.zeros(len(rows), np.intp), [steps.channel_of(rows)[0]]
    which, names = codes(rows["instrument_id"].cast(pa.string()))
    return which, list(names)


def _stated(rows: pa.Table, column: str) -> list[str]:
    return list(rows[column].cast(pa.string()).unique().drop_null().to_pylist())


def _joined(
    found: Mapping[str, np.ndarray], n: int, between: str = ",", counts: bool = False
) -> np.ndarray:
    """For each of n periods, the names that it has, with their `counts` if asked."""
    texts = np.full(n, "", object)
    for name, own in found.items():
        if len(at := np.flatnonzero(own)):
            words = f"{name}=" + own[at].astype(str).astype(object) if counts else name
            texts[at] += np.where(texts[at] == "", "", between).astype(object) + words
    return texts
