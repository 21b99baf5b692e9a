"""Why corrected rows are flagged `extrapolated`: which variable is outside which limits."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from trueup.correction.calibration import Calibration
from trueup.correction.feed import FeedColumns, codes
from trueup.correction.trust import READING, VALUE, spoken
from trueup.logger_codes import is_code

#: The rows of so many calibrations are looked into, since each must be parsed.
_MOST = 20
_SHOWN = 5
Lookup = Callable[[str], Calibration]


@dataclass(frozen=True)
class Extrapolation:
    """One variable that was outside one calibration's limits, in so many readings."""

    calibration_id: str
    instrument_id: str
    quantity: str
    #: As --trust-range names it. None where several readings disagree, which no range excuses.
    variable: str | None
    limits: str
    readings: int
    lowest: float
    highest: float

    @property
    def cause(self) -> str:
        if self.variable is None:
            return self.limits
        name, low, high = spoken(self.variable), f"{self.lowest:.6g}", f"{self.highest:.6g}"
        found = low if low == high else f"lowest {low}, highest {high}"
        return f"{name} ({found}) is outside {self.limits}"


@dataclass
class Extrapolations:
    """Adds up the causes, batch by batch. A row with two variables outside counts for both."""

    _found: dict[tuple[str, str | None, str], Extrapolation] = field(default_factory=dict)
    #: The flagged rows of the calibrations that were not looked into.
    _others: int = 0
    #: The variables that were outside with more than loggers' codes, which no range should admit.
    _real: set[str | None] = field(default_factory=set)

    def add(self, rows: pa.Table, lookup: Lookup, chosen: np.ndarray | bool = True) -> None:
        """Count the `chosen` rows of a corrected batch. `lookup` gives a calibration by its id."""
        reason, reasons = codes(rows["reasons"])
        flagged = np.array([*("extrapolated" in each.split(",") for each in reasons), False])
        if not len(at := np.flatnonzero(flagged[reason] & chosen)):
            return
        if 10 * len(at) < len(rows):  # to copy a few rows is quicker than to convert them all
            rows, at = rows.take(at), np.arange(len(at))
        columns, (which, ids) = FeedColumns(rows), codes(rows["calibration_id"])
        which, values = which[at], rows["corrected"].to_numpy()
        counts, known = np.bincount(which), {key[0] for key in self._found}
        for k in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
            if ids[k] not in known and len(known) >= _MOST:
                self._others += int(counts[k])
                continue
            known.add(ids[k])
            own, calibration = at[which == k], lookup(ids[k])
            readings = columns.for_calibration(calibration, own)
            for variable, where, seen, limits in calibration.transform.outside(
                readings, values[own]
            ):
                if len(seen := seen[where]):
                    written = readings.reading[where] if variable in (VALUE, READING) else seen
                    if not is_code(written).all():
                        self._real.add(variable)
                    about = ids[k], calibration.instrument_id, calibration.quantity, variable
                    ends = float(seen.min()), float(seen.max())
                    self._count(Extrapolation(*about, limits, len(seen), *ends))

    def __add__(self, other: "Extrapolations") -> "Extrapolations":
        others, real = self._others + other._others, self._real | other._real
        both = Extrapolations(dict(self._found), others, real)
        for each in other._found.values():
            both._count(each)
        return both

    def _count(self, new: Extrapolation) -> None:
        if old := self._found.get(key := (new.calibration_id, new.variable, new.limits)):
            new = replace(
                new,
                readings=old.readings + new.readings,
                lowest=min(old.lowest, new.lowest),
                highest=max(old.highest, new.highest),
            )
        self._found[key] = new

    def causes(self) -> list[Extrapolation]:
        """The commonest first."""
        return sorted(self._found.values(), key=lambda each: -each.readings)

    def sentences(self) -> list[str]:
        """The commonest causes, and then what can be done about them."""
        causes = self.causes()
        told = [
            f"{each.instrument_id}/{each.quantity}, calibration {each.calibration_id}: in "
            f"{each.readings:,} of the readings flagged extrapolated, {each.cause}."
            for each in causes[:_SHOWN]
        ]
        if len(causes) > _SHOWN or self._others:
            told[-1] += " There are other causes; `trueup explain` gives any one reading's."
        real = (each.variable for each in causes if each.variable in self._real)
        if variable := next(filter(None, real), None):
            named = "" if variable == VALUE else f"{variable}="
            told[-1] += (
                f" If a calibration holds further, publish it again with --trust-range "
                f"{named}LOW:HIGH, and run `trueup reprocess`."
            )
        return told


def extrapolations(batches: Iterable[pa.Table], lookup: Lookup) -> Extrapolations:
    """The causes in some batches of stored rows, which have all their columns."""
    found = Extrapolations()
    for rows in batches:
        found.add(rows, lookup)
    return found
