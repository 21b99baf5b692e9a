"""The ways in which a channel could only seem to pass the quality tests."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import sqlalchemy as sa

from trueup.correction.flags import NOT_EVALUATED
from trueup.correction.timeline import Channel
from trueup.quality.run import run
from trueup.quality.settings import QualityTests
from trueup.store import tested, untested
from trueup.store.findings import DAY, Flagged
from trueup.store.ledger.tables import channels
from trueup.store.series import Series
from trueup.store.storage import Storage
from trueup.store.thresholds import Thresholds, named

#: About so many of a channel's latest readings show whether a test suits their spacing.
_LATEST = 40
_GAPS = "their steps count as gaps. Set `max_gap` above the usual step"
_WHY_NOT = {
    "spike": _GAPS,
    "rate_of_change": _GAPS,
    "flat_line": "its duration must hold three readings with no gap. Check its unit, and `max_gap`",
    "excursion": "its `window` must hold five readings",
    "agree": "the twin has no value near their times. If the clocks differ, raise `within`",
}


def without_values(db: sa.Connection, asked: Collection[Channel]) -> list[str]:
    """A sentence if some of these channels have readings, but nothing for a test to look at."""
    if not (blank := set(asked) - _valued(db)):
        return []
    return [
        f"The tests look at corrected values, and no reading of {named(blank)} has one. Give each "
        "channel a calibration, then run `trueup reprocess`. If its readings need no correction: "
        "`trueup import --instrument ID --quantity NAME --direction inverse --params b0=0,b1=1 "
        "--std-errors b0=0,b1=0 --range LOW:HIGH --u-reading U --u-common U`, with the sensor's "
        "range, noise and accuracy."
    ]


def blind_spots(
    storage: Storage,
    wanted: Thresholds,
    lengths: Mapping[Channel, int],
    found: Mapping[Channel, list[Flagged]],
) -> list[str]:
    """A sentence for each way, given the channels' numbers of readings and their findings."""
    with storage.reading() as db:
        notices, valued, records = without_values(db, lengths), _valued(db), untested.records(db)
    if not any(map(wanted.of, lengths)):
        return [
            *notices,
            "No channel with readings has a test. Set some under [channel.qc] in trueup.toml; "
            "`trueup qc --suggest --out FILE` learns them from the readings.",
        ]
    causes, days, quiet = defaultdict(list), [], {}
    for channel, count in lengths.items():
        if (tests := wanted.of(channel)) is None:
            causes["No test is set for {}."].append(channel)
        elif channel in valued:
            off = {"gross_range", *(each.test for each in found.get(channel, ()))}
            if tests.agree and tests.twin(channel) not in valued:
                off.add("agree")
                words = "`agree` cannot judge {}: there is no twin with corrected values."
                causes[words].append(channel)
            quiet[channel] = tests.model_copy(update=dict.fromkeys(off))
            if quiet[channel].names:
                first, last = np.min(records[channel]), np.max(records[channel])
                since = last - (last - first) // count * _LATEST
                days.append(untested.Days(channel, int(since // DAY), int(last // DAY) + 1))
    for part, stored in tested.in_parts(storage, wanted, days, storage.head()[0]):
        for channel in {each.channel for each in part} & stored.keys():
            twin = stored.get(quiet[channel].twin(channel) or ("", ""))
            for words in _unsuited(quiet[channel], stored[channel], twin):
                causes[words].append(channel)
    return notices + [words.format(named(set(some))) for words, some in sorted(causes.items())]


def _unsuited(tests: QualityTests, own: Series, twin: Series | None) -> Iterator[str]:
    """Why tests that have flagged nothing could not have, to judge by these readings."""
    known = ~np.isnan(own.value)
    if len(steps := np.diff(np.unique(own.time[known]))) < _LATEST // 4:
        return
    for test, flags in run(tests, *own, twin).items():
        if (flags == NOT_EVALUATED).all():
            yield f"`{test}` could judge none of the latest readings of {{}}: {_WHY_NOT[test]}."
    rate, seconds = tests.rate_of_change, np.median(steps) / 1e6
    allowed = (rate.suspect or rate.fail or 0) * seconds if rate and rate.per == "1s" else 0
    if seconds > 10 and allowed > np.abs(own.value[known]).max():
        yield (
            "`rate_of_change` of {} is per second, and allows a step larger than the values "
            'themselves. If another time was meant, write it as "5/h" or "2/15min".'
        )


def _valued(db: sa.Connection) -> set[Channel]:
    rows = db.execute(channels.select())
    return {(r.instrument_id, r.quantity) for r in rows if r.flag_1 or r.flag_3}
