"""Running the quality tests again, by the ledger's thresholds, to check the current findings."""

import pyarrow as pa

from trueup.errors import InputError, StoreError
from trueup.store import findings
from trueup.store.events import Selection
from trueup.store.files.disk import Disk
from trueup.store.findings import DAY
from trueup.store.ledger import catalogue, tables
from trueup.store.ledger.database import Ledger
from trueup.store.shelf import Shelf
from trueup.store.storage import Storage
from trueup.store.tested import tested
from trueup.store.thresholds import VERSION, Thresholds, last_run
from trueup.store.untested import Days
from trueup.store.verification.faults import Verification


class _AsItLies(Storage):
    """For reading only. Opening in the usual way would tidy up after a crash."""

    def __init__(self, ledger: Ledger, disk: Disk) -> None:
        self.ledger, self.disk, self.create = ledger, disk, False
        self.shelf = Shelf(disk, ledger.reading)


def retest(ledger: Ledger, disk: Disk, found: Verification) -> None:
    """The last run's findings must be just those of the readings that it names."""
    storage = _AsItLies(ledger, disk)
    with storage.reading() as db:
        run = last_run(db, found.events)
        if not (run and (quality := run.facts.quality) and quality.version == VERSION):
            return
        thresholds = Thresholds.recorded(db, run)
        files = catalogue.listed(db, when=catalogue.as_of(quality.through))
        known = [(row.instrument_id, row.quantity) for row in db.execute(tables.channels.select())]
    if any(file.dropped_in for file in files):
        found.notices.append("The findings were not replayed: some of their readings have gone.")
        return
    first = min((file.first_time for file in files), default=0) // DAY
    end = max((file.last_time for file in files), default=0) // DAY + 1
    days = [Days(channel, first, end) for channel in known if thresholds.of(channel)]
    try:
        stored = findings.table(storage, Selection(), run.seq)
        parts = [own for _, own in tested(storage, thresholds, days, quality.through)]
    except (InputError, StoreError) as error:
        found.notices.append(f"The findings were not replayed. {error}")
        return
    again = findings.keys(pa.concat_tables([stored[:0], *parts]))
    if len(wrong := again.symmetric_difference(findings.keys(stored))):
        instrument, quantity, start, *_ = wrong[0]
        message = (
            f"testing the readings again changes {len(wrong):,} of the findings, the first being "
            f"of {instrument}/{quantity} at {tables.from_micros(int(start)).isoformat()}"
        )
        found.fault("replay", f"event {run.seq}", message)
