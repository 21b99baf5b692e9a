"""Whether results lie within limits: the probability (JCGM 106), and a verdict (ILAC G8)."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import special

from trueup.correction import frames
from trueup.correction.budget import coverage_factor
from trueup.correction.flags import FAIL, SUSPECT
from trueup.correction.readings import NUMBERS
from trueup.correction.units import agree
from trueup.errors import InputError
from trueup.models.model import Array

#: From the best to the worst.
VERDICTS = ("pass", "conditional pass", "undecided", "conditional fail", "fail")
COLUMNS = ("probability_conforming", "verdict", "decision_rule")
#: The coverage of the expanded uncertainty U in a guard band, whatever the intervals' own.
LEVEL = 0.95
#: The reasons that say that a value's error does not follow Student's law.
_LOPSIDED = "weak_slope|nonlinear"
_VALUES = ("corrected", "mean", "predicted")

Ends = str | Sequence[float | None]


@dataclass(frozen=True)
class Limits:
    """A tolerance interval, which includes its ends, and the guard band on each side of them."""

    low: float
    high: float
    guard: float = 0.0
    #: Whether `guard` is a multiple of each value's U. If not, it is in the values' unit.
    in_u: bool = False

    @classmethod
    def parse(cls, limits: Ends, guard: str | float | None = None) -> Self:
        """Read "LOW:HIGH" or a pair, either end of which may be empty, and 0.2, "U" or "1.5U"."""
        try:
            ends = limits.split(":") if isinstance(limits, str) else limits
            low, high = (
                default if end is None or not str(end).strip() else float(end)
                for end, default in zip(ends, (-math.inf, math.inf), strict=True)
            )
        except (ValueError, TypeError):
            low = high = math.nan
        if not low < high or (math.isinf(low) and math.isinf(high)):
            raise InputError(
                f"--limits {limits!r}: write LOW:HIGH with the lower number first, such as "
                "-0.5:0.5. For one limit, leave the other out, as in :50."
            )
        text = "0" if guard is None else str(guard).strip()
        try:
            size = 1.0 if text == "U" else float(text.removesuffix("U"))
        except ValueError:
            size = math.nan
        if not 0 <= size < math.inf:
            raise InputError(
                f"--guard {guard!r}: give a width in the unit of the limits, such as 0.2, or a "
                "multiple of the expanded uncertainty, such as 1U. It cannot be negative."
            )
        return cls(low, high, size, text.endswith("U"))

    @classmethod
    def if_given(cls, limits: Ends | None, guard: str | float | None) -> Self | None:
        """`parse`, for options that may both be absent."""
        if limits is None and guard is not None:
            raise InputError("--guard is a band beside a limit. Add --limits LOW:HIGH.")
        return None if limits is None else cls.parse(limits, guard)

    @property
    def rule(self) -> str:
        """The decision rule, short enough to stand in every row of a table."""
        span = f"from {self.low:.15g} to {self.high:.15g}"
        if math.isinf(self.low) or math.isinf(self.high):
            span = f"at most {self.high:.15g}" if self.low < -1e308 else f"at least {self.low:.15g}"
        if not self.guard:
            return f"{span}; simple acceptance (ILAC G8)"
        width = f"{self.guard:.15g}" + f" U at {LEVEL:.0%}" * self.in_u
        return f"{span}; guard band {width}, non-binary (ILAC G8)"

    def judge(self, value: Array, variance: Array, dof: Array) -> tuple[Array, Array]:
        """The probability that each true value is within the limits, and each one's verdict.

        The true value is taken as `value` + √`variance` · t, with Student's t on `dof`, so that
        limits at the ends of a 95% interval give 0.95. A NaN has neither probability nor verdict.
        """
        u, dof = np.sqrt(variance), np.where(np.isnan(dof), np.inf, dof)
        inside = np.minimum(value - self.low, self.high - value)
        with np.errstate(all="ignore"):
            a, b = (self.low - value) / u, (self.high - value) / u
            # By symmetry both ends can be kept in the lower tail, where small areas keep digits.
            a, b = np.where(a > 0, (-b, -a), (a, b))
            between = special.stdtr(dof, b) - special.stdtr(dof, a)
        probability = np.where(u == 0, inside >= 0, between)
        w = self.guard * (coverage_factor(dof, LEVEL) * u if self.in_u else 1.0)
        cases = [np.isnan(inside + u), inside >= w, inside >= 0, inside >= -w]
        words = np.array([None, "pass", "conditional pass", "conditional fail", "fail"], object)
        return probability, words[np.select(cases, range(4), 4)]

    def columns(self, results: pd.DataFrame) -> pd.DataFrame:
        """The `COLUMNS` of a table of corrected, derived, predicted or mean values."""
        name = next((name for name in _VALUES if _is_value(results, name)), None)
        if name is None:
            raise InputError(
                "The table has no results to set against limits. Give one from correct, "
                "predict, read, aggregate or derive, with its columns in their order."
            )
        value, variance, dof, lower, upper = (
            frames.numbers(results, each) for each in (name, "variance", "dof", "lower", "upper")
        )
        flag = frames.numbers(results, "flag") if "flag" in results else np.zeros(len(value))
        probability, verdict = self.judge(np.where(flag == FAIL, np.nan, value), variance, dof)
        if (suspect := (flag == SUSPECT) & np.isfinite(value + variance)).any():
            lopsided = results["reasons"].astype(str).str.contains(_LOPSIDED).to_numpy(bool)
            clear = (lower >= self.low) & (upper <= self.high)
            clear |= (upper < self.low) | (lower > self.high)
            verdict[suspect] += " (suspect)"
            verdict[suspect & lopsided & ~clear] = "undecided"
            probability[suspect & lopsided] = np.nan
        cells = probability, pd.array(verdict, "string"), self.rule
        return pd.DataFrame(dict(zip(COLUMNS, cells, strict=True)), results.index)

    def of_row(self, row: Mapping[str, Any]) -> dict[str, Any]:
        """The `COLUMNS` of one result, with None for what it lacks."""
        found = self.columns(pd.DataFrame([row])).iloc[0]
        return {name: None if pd.isna(found[name]) else found[name] for name in COLUMNS}


def _is_value(results: pd.DataFrame, name: str) -> bool:
    """A feed may have a column `mean` of its own. The value is the one before the variance."""
    names = list(results.columns)
    if sum(each in names for each in _VALUES) == 1:
        return name in names
    return name in names[:-1] and names[names.index(name) + 1] == "variance"


def conformity(
    results: pd.DataFrame, limits: Ends, guard: str | float | None = None
) -> pd.DataFrame:
    """`results` with each row's `probability_conforming`, `verdict` and `decision_rule`.

    `limits` is "LOW:HIGH" or a pair, with None for no limit. `guard` is a width in the results'
    unit, or a multiple of their expanded uncertainty, such as "1U".
    """
    added = Limits.parse(limits, guard).columns(results)
    own = results.rename(columns={name: f"{name}_input" for name in COLUMNS})
    return own.assign(**{name: added[name].array for name in COLUMNS})


@dataclass(frozen=True)
class Verdicts:
    """The rule that was applied, and how many rows got each verdict."""

    rule: str
    verdicts: dict[str, int]
    without_verdict: int
    notices: list[str]


class Assessor:
    """Adds the `COLUMNS` to one batch of results after another, and counts the verdicts.

    With no limits it leaves them as they are.
    """

    def __init__(self, limits: Limits | None) -> None:
        self.limits = limits
        self._counts: Counter[str | None] = Counter()
        self._kinds: set[tuple[str, str | None]] = set()

    def __call__(self, results: pa.Table) -> pa.Table:
        if self.limits is None:
            return results
        names = results.column_names
        own = ["corrected" if "corrected" in names else "mean", *NUMBERS[1:], "flag", "reasons"]
        added = self.limits.columns(results.select(own).to_pandas())
        self._counts.update(added["verdict"].value_counts().to_dict())
        self._counts[None] += int(added["verdict"].isna().sum())
        kinds = results.select(["quantity", "corrected_unit"]).filter(results["dof"].is_valid())
        for kind in (
            kinds.unify_dictionaries().group_by(kinds.column_names).aggregate([]).to_pylist()
        ):
            self._kinds.add((kind["quantity"], kind["corrected_unit"]))
        results = results.rename_columns([f"feed_{n}" if n in COLUMNS else n for n in names])
        for name, kind in zip(COLUMNS, (pa.float64(), pa.string(), pa.string()), strict=True):
            results = results.append_column(name, pa.array(added[name], kind, from_pandas=True))
        return results

    def summary(self) -> Verdicts | None:
        if self.limits is None:
            return None
        order = [each + mark for each in VERDICTS for mark in ("", " (suspect)")]
        counts = {each: int(self._counts[each]) for each in order if self._counts[each]}
        kinds, notices = sorted(self._kinds, key=str), []
        if any(a != b or not agree(u, v) for a, u in kinds for b, v in kinds):
            listed = ", ".join(f"{name} in {unit}" if unit else name for name, unit in kinds[:5])
            notices.append(
                f"The same limits were applied to unlike results ({listed}), with no conversion. "
                "Select one quantity, in one unit."
            )
        return Verdicts(self.limits.rule, counts, self._counts[None], notices)
