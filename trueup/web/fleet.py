"""Each channel's state, worst first."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

from trueup.correction.drift import recommended_interval
from trueup.settings.file import Settings
from trueup.store import Store
from trueup.store.ledger.tables import FLAGS, from_micros, to_micros
from trueup.store.overview import Overview
from trueup.tasks.tally import named_flags

STATES = ("overdue", "uncalibrated", "held", "due soon", "flagged", "ok")
SOON = timedelta(days=7)
_NEVER = datetime.max.replace(tzinfo=UTC)


@dataclass
class Standing:
    """One channel now."""

    instrument: str
    quantity: str
    state: str = "uncalibrated"
    calibration: str | None = None
    due: datetime | None = None
    held: list[str] = field(default_factory=list)
    last: datetime | None = None
    readings: int = 0
    #: The counts of the flags other than "good" that occur.
    flags: dict[str, int] = field(default_factory=dict)

    def rank(self) -> tuple[Any, ...]:
        """By state; then the largest share of flagged readings, or the earliest due date."""
        share = sum(self.flags.values()) / self.readings if self.state == "flagged" else 0
        return STATES.index(self.state), -share, self.due or _NEVER, self.instrument, self.quantity


class Fleet:
    """A store's channels. A due date is the one that `trueup status` gives."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self._store, self._settings = store, settings
        self._drift_dates: dict[tuple[str, float], datetime | None] = {}

    def standings(self) -> list[Standing]:
        """Every channel with readings, or a calibration that is published or held."""
        now, overview = datetime.now(UTC), Overview(self._store)
        # In this order, every calibration of the timeline is among the rows.
        timeline, rows = self._store.quick_timeline(), overview.calibrations()
        ends = {row[0]: row[-1] for row in rows}
        found = {channel: Standing(*channel) for channel in timeline.channels}
        for id, instrument, quantity, state, *_ in rows:
            if state == "held":
                key = instrument, quantity
                found.setdefault(key, Standing(*key)).held.append(id)
        for instrument, quantity, last, *counts in overview.channels():
            each = found.setdefault((instrument, quantity), Standing(instrument, quantity))
            each.last, each.readings = from_micros(last), sum(counts)
            named = named_flags(dict(zip(FLAGS, counts, strict=True)))
            each.flags = {name: n for name, n in named.items() if n and name != "good"}
        micros = to_micros(now)
        for key, each in found.items():
            started = [c for c in timeline.succession(key) if c.start is None or c.start <= micros]
            if started:
                each.calibration = started[-1].id
                each.due = self._due(started[-1], ends[each.calibration])
            each.state = _state(each, now)
        return sorted(found.values(), key=Standing.rank)

    def _due(self, calibration: Any, valid_to: int | None) -> datetime | None:
        dates = [None if valid_to is None else from_micros(valid_to)]
        channel = calibration.instrument_id, calibration.quantity
        if (tolerance := self._settings.of_channel(*channel, "tolerance")) is not None:
            # Only this needs the whole document, so it is worked out once.
            if (key := (calibration.id, tolerance)) not in self._drift_dates:
                interval, date = recommended_interval(calibration, tolerance), calibration.date
                unknown = interval is None or date is None
                self._drift_dates[key] = None if unknown else date + interval
            dates.append(self._drift_dates[key])
        return min(filter(None, dates), default=None)


def _state(each: Standing, now: datetime) -> str:
    if each.due and each.due <= now:
        return "overdue"
    if each.held:
        return "held"
    if each.calibration is None:
        return "uncalibrated"
    if each.due and each.due <= now + SOON:
        return "due soon"
    return "flagged" if each.flags else "ok"
