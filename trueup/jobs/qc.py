"""The quality tests' jobs: bringing the findings up to date, and suggesting thresholds."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from trueup.correction.timeline import Channel
from trueup.errors import InputError
from trueup.jobs import Folder, Job
from trueup.jobs.exports import check_output
from trueup.progress import tracked
from trueup.quality.suggestions import Suggestion, as_toml, suggestion
from trueup.store import Provenance, Store, series
from trueup.store.blind_spots import without_values
from trueup.store.checked import Checked, check
from trueup.store.events import Selection
from trueup.store.files.layout import group_of
from trueup.store.rows import Moment
from trueup.store.tested import MOST_ROWS
from trueup.summary import Json, Summary


def run_tests(job: "Qc") -> Checked:
    """Test what is new, record the findings, and sum them up."""
    with Store(job.store, create=False) as store:
        only, who = Selection(job.instrument, job.quantity), Provenance(flow_run=job.flow_run)
        return check(store.storage, only if job.summary else None, who)


@dataclass(frozen=True)
class Qc(Job[Checked]):
    """Bring all the findings up to date. `instrument` and `quantity` limit only the `summary`."""

    name = "qc"

    store: Folder = None
    instrument: str | None = None
    quantity: str | None = None
    summary: bool = True

    def run(self) -> Checked:
        return run_tests(self)


@dataclass(frozen=True)
class Suggested(Summary):
    """For each channel, the fields of its `Suggestion`."""

    channels: list[Json]
    out: str | None
    notices: list[str]


def suggest(
    store: Folder, out: str | None, instrument: str | None = None, quantity: str | None = None
) -> Suggested:
    """Learn each channel's thresholds from its record, and write them as a trueup.toml."""
    with Store(store, create=False) as opened:
        opened.check_channel(instrument, quantity)
        if out is not None:
            check_output(out, opened.path)
            _spare_the_settings(Path(out), opened.path)
        found = list(_suggestions(opened, Selection(instrument, quantity)))
        with opened.storage.reading() as db:
            notices = without_values(db, [(e.instrument_id, e.quantity) for e in found])
    found.sort(key=lambda each: (each.instrument_id, each.quantity))
    if not found:
        raise InputError("There are no readings to learn from. Store some with `trueup correct`.")
    if notices and not any(each.readings for each in found):
        raise InputError(notices[0])
    if out == "-":
        sys.stdout.write(as_toml(found))
    elif out is not None:
        try:
            Path(out).write_text(as_toml(found), encoding="utf-8")
        except OSError as error:
            raise InputError(f"--out {out} cannot be written: {error.strerror}.") from None
    tests = (e.tests and e.tests.model_dump(mode="json", exclude_defaults=True) for e in found)
    channels = [vars(e) | {"tests": own} for e, own in zip(found, tests, strict=True)]
    return Suggested(channels, out, notices)


def _spare_the_settings(out: Path, store: Path) -> None:
    own = store / "trueup.toml"
    if out.exists() and (out.name.lower() == own.name or (own.exists() and out.samefile(own))):
        raise InputError(
            f"--out {out} would replace the settings that are in it. Write to another file, and "
            "add that to the end of trueup.toml."
        )


def _suggestions(store: Store, only: Selection) -> Iterator[Suggestion]:
    """A channel's whole record is in memory, with as many others as are few enough."""
    moment, parts, size = Moment.now(store.storage), [set[Channel]()], 0
    with store.storage.reading() as db:
        lengths = series.lengths(db, only)
    for channel in sorted(lengths, key=lambda each: group_of(*each)):
        if size and size + lengths[channel] > MOST_ROWS:
            parts.append(set())
            size = 0
        parts[-1].add(channel)
        size += lengths[channel]
    for part in tracked("Learning", parts, len(parts)):
        for channel, own in series.stored(store.storage, moment, part, only).items():
            yield suggestion(*channel, *own)
