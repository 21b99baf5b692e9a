"""A formula over stored channels, as one view of the store has them."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from trueup.correction.averages import suggested, suggestion
from trueup.correction.budget import check_level
from trueup.correction.equation import Equation, split
from trueup.correction.equation_units import Typed, with_units
from trueup.correction.feed import times
from trueup.correction.flags import GOOD, SUSPECT
from trueup.correction.itemised import Budget
from trueup.correction.periods import Periods
from trueup.correction.readings import NUMBERS
from trueup.correction.spacing import Averaging
from trueup.correction.timeline import Channel
from trueup.correction.units import agree, relabelling
from trueup.errors import InputError
from trueup.models import formula
from trueup.schemas.cells import plain
from trueup.schemas.columns import free_name
from trueup.schemas.extras import StoredCells
from trueup.settings.file import Settings
from trueup.settings.formulas import FormulaSettings
from trueup.store.derived.inputs import (
    OWN_KEYS,
    Column,
    Measured,
    cells,
    column_named,
    dates_of,
    resolve,
)
from trueup.store.derived.pairing import WINDOW_ROWS, Paired, Pairing
from trueup.store.derived.results import Results
from trueup.store.events import Selection
from trueup.store.steps import survey
from trueup.store.view import View

_REMEDIES = {
    "unpaired": "no value: an input has no reading to pair. Inputs pair by equal times, unless "
    "--every pairs their means or --by their samples",
    "several_partners": "no value: an input has several readings that could be paired. Tell them "
    "apart with --by COLUMN, --by reading_id or --start and --end, or average them with --every",
    "nonlinear": "an interval that cannot be trusted: the formula bends within the inputs' "
    "uncertainty, as it does where a divisor is near zero",
}


class Derivation:
    """A formula with its inputs. `Store.derivation` makes one; nothing is kept in the store."""

    def __init__(
        self,
        view: View,
        channels: Collection[Channel],
        asked: FormulaSettings,
        span: Selection,
        lists: Mapping[str, str],
        zone: object,
        include_suspect: bool,
        level: float,
        settings: Settings,
    ) -> None:
        check_level(level)
        if asked.every and asked.by:
            raise InputError("--every pairs means by time, and --by pairs samples. Give only one.")
        if include_suspect and not asked.every:
            raise InputError("--include-suspect is for means. Without --every, no row is left out.")
        self._view, self._level, self._notices = view, level, list[str]()
        self._averaged = [GOOD, *[SUSPECT] * include_suspect] if asked.every else None
        periods = Periods(asked.every, zone) if asked.every else None
        self.name, expression = split(asked.formula)
        dates = dates_of(lists, view, span) if lists else None
        self._inputs = resolve(formula.names(expression), asked.inputs, channels, view, span, dates)
        self._notices += [
            f"The column {each.u_name!r} is taken as a standard uncertainty. If it is an expanded "
            "one, as a capital U suggests, it counts for too much."
            for each in self._inputs.values()
            if isinstance(each, Column) and (each.u_name or "").startswith("U")
        ]
        self._measured = {n: i for n, i in self._inputs.items() if isinstance(i, Measured)}
        types = {n: Typed.named(n, i.unit, n in self._measured) for n, i in self._inputs.items()}
        typed = with_units(expression, types, self._notices)
        self._equation, self.unit = Equation(typed.expression), self._label(typed, asked.unit)

        paired = {n: i for n, i in self._measured.items() if i.sample is None}
        paired = paired or dict([*self._measured.items()][:1])
        by = {n: [column_named(c, i, "--by") for c in asked.by] for n, i in paired.items()}
        labels = [c for i in paired.values() for c in i.columns.labels]
        labels += [c for some in [*by.values()][:1] for c in some if c not in OWN_KEYS]
        self._labels = [] if periods else list(dict.fromkeys(labels))
        by = {n: (by[n] or ["timestamp"]) if len(paired) > 1 else [] for n in paired}
        averaging = {
            name: self._averaging(each, periods, settings) for name, each in self._measured.items()
        }
        self._pairing = Pairing(paired, by, periods, averaging)
        self._counts: Counter[tuple[str, str]] = Counter()
        self._outdated = view.outdated()
        self._covariates: dict[str, None] = {}

    def table(self) -> pd.DataFrame:
        """The results, as `Store.derive` gives them."""
        tables = [self.empty_table(), *(table for table, _ in self.batches())]
        return pa.concat_tables(tables).to_pandas()

    def budget(self, row: int = 0) -> Budget:
        """The sources of the result that has this position in `table`, with its U and k."""
        first = 0
        for table, results in self.batches():
            if first <= row < first + len(table):
                if budget := results.budget(row - first):
                    return budget
                reasons = table["reasons"][row - first]
                raise InputError(f"Result {row} has no value ({reasons}), and so no budget.")
            first += len(table)
        raise InputError(f"There is no result {row}: there are {first:,}, counted from 0.")

    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the rows of `table`; NaN for those that have no value."""
        windows = (results for _, results in self.batches())
        first = next(windows, None)
        if next(windows, None):
            raise InputError("These are too many results for a covariance matrix. Select fewer.")
        return pd.DataFrame(first.covariance() if first else [])

    def batches(self) -> Iterator[tuple[pa.Table, Results]]:
        """The results, a window at a time: as a table, and with their error sources."""
        self._counts.clear()
        self._outdated = self._view.outdated()
        for name, each in self._measured.items():
            if each.sample is not None and name not in self._pairing.channels:
                self._outdated.add(each.sample)
        for window in self._pairing.windows(self._view):
            for paired in window.pieces():
                self._count(results := self._results(paired))
                yield self._table(results), results

    def empty_table(self) -> pa.Table:
        """A table with the columns of `batches`, and no rows."""
        return self._table(self._results(self._pairing.pair({n: [] for n in self._pairing.by})))

    def notices(self) -> list[str]:
        """What the user should know of the results that were last computed."""
        found = [*self._notices, *self._outdated.notices()]
        for name, each in self._measured.items():
            found += self._view.gaps(each.only)
            if not each.count:
                found.append(f"No stored reading of {each.channel} ({name}) matches.")
        for (kind, name), n in self._counts.items():
            if n and kind == "reason" and name in _REMEDIES:
                found.append(f"{n:,} result{'s have' if n > 1 else ' has'} {_REMEDIES[name]}.")
            elif n and kind == "left out":
                found.append(
                    f"The means of {name} leave out readings flagged suspect ({n:,}), which may "
                    "bias them. A result that they move beyond its interval is flagged biased."
                )
            elif n and kind == "other list":
                time = self._measured[name].sample["timestamp"][0].as_py()  # type: ignore[index]
                found.append(
                    f"{name} is a reading of {time:%Y-%m-%dT%H:%M:%SZ}, and is also used for the "
                    f"samples of other lists ({n:,}). --list FILE takes one list."
                )
            elif n and kind == "unstated":
                found.append(f"Where {name!r} is empty ({n:,}), its column is taken as exact.")
        found += [
            f"The column {name!r} is also a covariate of the calibration. Its error is counted in "
            "both places as if the two were independent, which may understate the variance."
            for name in self._covariates
        ]
        return list(dict.fromkeys(found))

    def _averaging(self, each: Measured, periods: Periods | None, settings: Settings) -> Averaging:
        if periods is None or each.sample is not None:
            return Averaging()
        channel = str(each.only.instrument), str(each.only.quantity)
        how = settings.averaging(*channel, {})
        if how.kind is None and (kind := suggested(each.unit, channel[1])):
            self._notices.append(suggestion(kind, [each.channel], option=False))
        if how.kind != "time":
            return how
        usual = survey(self._view, each.only, periods, WINDOW_ROWS)[1]
        return settings.averaging(*channel, {}, usual.get(channel, 0.0))

    def _label(self, typed: Typed, asked: str | None) -> str | None:
        """The results' unit. `asked` may name it, but converts nothing."""
        if asked and typed.certain and not agree(typed.unit, asked):
            raise InputError(
                f"--unit {asked}: the result is in {typed.unit}, and --unit converts nothing. "
                f"Take the inputs in that unit, as in --input 'p=INSTRUMENT in {asked}'."
            )
        self._notices += relabelling("By its inputs, the result", typed.unit, asked)
        if typed.unit and not (asked or typed.certain):
            self._notices.append(
                f"The result is labelled {typed.unit}, which holds if the formula's other numbers "
                "change no unit. Give --unit to confirm it, or to name another."
            )
        units = {name: each.unit for name, each in self._measured.items() if each.count}
        if any(units.values()) and (bare := [name for name in units if not units[name]]):
            self._notices.append(
                f"No unit is stated for {', '.join(bare)}, so it is taken as it is."
            )
        return asked or typed.unit

    def _results(self, paired: Paired) -> Results:
        how = self._view.registry, self._averaged, self._level, self._pairing.averaging
        return Results(self._equation, self._inputs, paired, *how)

    def _count(self, results: Results) -> None:
        reasons = {name: int(where.sum()) for name, where in results.doubts.reasons.items()}
        kinds = {"reason": reasons, "left out": results.left_out, "unstated": results.unstated}
        self._counts.update({(k, name): n for k, own in kinds.items() for name, n in own.items()})
        for name, rows in results.paired.rows.items():
            self._outdated.add(rows)
            for other, one in self._measured.items():
                if one.sample is not None and one.channel == self._measured[name].channel:
                    self._counts["other list", other] += _of_other_lists(rows, one.sample)
            for each in self._inputs.values():
                if isinstance(each, Column) and each.owner == name and each.u_name:
                    ids = pc.unique(rows["calibration_id"]).drop_null().to_pylist()
                    if any(each.name in self._view.registry.calibration(i).covariates for i in ids):
                        self._covariates[each.name] = None

    def _table(self, results: Results) -> pa.Table:
        paired, n = results.paired, len(results.x)

        def constant(text: str | None) -> pa.Array:
            return pa.repeat(pa.scalar(text, pa.string()), n)

        def floats(values: np.ndarray) -> pa.Array:
            return pa.array(values, pa.float64(), mask=np.isnan(values))

        instruments = dict.fromkeys(str(each.only.instrument) for each in self._measured.values())
        head = {
            "instrument_id": constant("+".join(instruments)),
            "quantity": constant(self.name),
            "timestamp": pa.array(paired.time, pa.timestamp("us", "UTC")),
            "reading_id": constant(None) if self._averaged else _shared(paired, "reading_id"),
        }
        tail = {
            f"input_{name}": floats(results.x[:, self._equation.names.index(name)])
            for name in self._inputs
        }
        if self._averaged:
            tail |= {f"count_{name}": pa.array(results.counts[name]) for name in paired.rows}
        tail |= dict(zip(NUMBERS, map(floats, results.numbers), strict=True))
        tail |= {"flag": pa.array(results.doubts.flags), "reasons": results.doubts.texts()}
        tail["corrected_unit"] = constant(self.unit)
        for name in self._labels:
            title = (
                free_name(f"feed_{name}", [*head, *self._labels]) if name in head | tail else name
            )
            head[title] = _shared(paired, name)
        return pa.table(head | tail)


def _of_other_lists(rows: pa.Table, sample: pa.Table) -> int:
    """How many rows are of a list other than the sample's. Every row of a list has an id."""
    return int(np.sum((times(rows) != times(sample)[0]) & cells(rows, "reading_id").notna()))


def _shared(paired: Paired, name: str) -> pa.Array:
    """For each result, this column's text in its first input that has any; null if that differs."""
    found = []
    for own, rows in paired.rows.items():
        text = rows[name] if name == "reading_id" else StoredCells(rows, name).text()
        result, text = paired.result[own], plain(text)
        position = np.full(len(paired.time), -1)
        position[result] = np.arange(len(result))
        differs = pc.not_equal(text, text.take(position[result])).fill_null(False)
        position[result[np.asarray(differs)]] = -1
        found.append(text.take(pa.array(position, mask=position < 0)))
    return pc.coalesce(*found)
