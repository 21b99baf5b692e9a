"""Any sequence of jobs and crashes leaves the store as a simple model says it should be."""

import itertools
import json
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.commands import save
from tests.store.feeds import assert_sound, files, folder
from tests.store.witness import Witness, assert_copy, by_key, small_sizes
from trueup import Store
from trueup.errors import InputError
from trueup.jobs import correct, intake
from trueup.jobs.recovery import Backup, repair
from trueup.store import Provenance
from trueup.store.changes.compact import compact
from trueup.store.ledger import tables
from trueup.tasks.calibrate import calibrate

START = pd.Timestamp("2026-01-01", tz="UTC")
FITS = {
    "line": {},
    "curve": {"model": "b0 + b1*exp(b2*x)", "start": {"b0": 1, "b1": 2, "b2": 0.2}},
    "series": {"method": "series"},
    "joint": {"method": "multivariate", "cov_reference": np.zeros((2, 2)).tolist(),
              "cov_reading": (1e-4 * np.eye(2)).tolist()},
}  # fmt: skip
#: Instruments that report together, so that their files have several groups.
FLEET = ("line", "s1", "s2", "s3", "s4", "s5", "s6")
instruments = st.sampled_from(list(FITS))
senders = st.sampled_from([*((each,) for each in FITS), FLEET, FLEET[:3], FLEET[2:]])
days = st.sets(st.integers(0, 11), min_size=2, max_size=6)
picks = st.integers(0, 50)
values, levels = st.sampled_from([5.0, 6.0, None]), st.sampled_from([0.95, 0.95, 0.8])
messages = st.tuples(senders, st.integers(0, 15), values, st.booleans(), levels)


def campaign(instrument, day, number):
    rng = np.random.default_rng(number)
    x, z = np.linspace(1, 8, 24), rng.uniform(1, 8, 24)
    noise, offset = rng.normal(0, 0.01, (2, 24)), 1 + number / 20
    columns = {"reference": x, "reading": offset + 2 * x + noise[0]}
    if instrument == "curve":
        columns["reading"] = offset + 2 * np.exp(0.2 * x) + noise[0]
    if instrument == "series":
        columns["series"] = np.arange(24) % 4
        columns["reading"] += rng.normal(0, 0.05, 4)[columns["series"]]
    if instrument == "joint":
        columns = {
            "reference_p": x,
            "reference_q": z,
            "reading_p": offset + x + 0.2 * z + noise[0],
            "reading_q": 0.1 * x + z + noise[1],
        }
    time = START + pd.Timedelta(days=day)
    return pd.DataFrame({"instrument_id": instrument, "timestamp": time, **columns})


class Killed(BaseException):
    """Like a kill, it is not caught by anything that would tidy up."""


class Live(correct.Steps):
    """Commits as the service does."""

    @staticmethod
    def commit(store, rows, batch, source, terms):
        return intake.commit(store, rows, batch, source, replace(terms, defer=True))


class LifeCycle(RuleBasedStateMachine):
    def __init__(self, path, happened):
        super().__init__()
        self.path, self.copy, self.happened = path, path.with_name(f"{path.name}-copy"), happened
        self.store = Store(self.path)
        self.readings = {}  # (instrument, day) -> (value, the file it came from, level)
        self.calibrations = []  # (instrument, quantity, day, id), unrevoked, oldest first
        self.rejected = set()  # the files with a bad row
        self.files = []
        self.campaigns = self.steps = 0
        self.witness = Witness()

    def teardown(self):
        with self.store:
            self.reprocess(interpolate=False)
            self.compact()
            self.repair(self.steps, tables.files, delete=False)
            self.each_reading_is_stored_once()
            self.witness.confirm(self.store)
            self.back_up()
            self.witness.note(self.store)
            self.witness.prove(self.store, min(self.witness.seen))
            for event in self.store.events():
                self.happened.update(name for name in ("sealed", "packed") if name in event.body)
                new = event.added_to("corrected")
                self.happened["settled" if event.facts.joined else "split"] += len(new) > 2
        assert_sound(self.path)

    @initialize(first=st.permutations(list(FITS)))
    def begin(self, first):
        for instrument in first[:2]:
            self.calibrate(instrument, 2)
        self.correct(FLEET[1:], {0, 3, 5, 10}, 5.0, 0.95)
        for instrument in first:
            self.correct((instrument,), {1, 4, 9}, 5.0, 0.95, live=True)
        self.receive([(FLEET, day, None, True, 0.95) for day in (6, 7, 8)])
        for instrument in first[1:]:
            self.calibrate(instrument, 6)
        self.correct(FLEET, {6}, 6.0, 0.95)

    @rule(instrument=instruments, day=st.integers(0, 11))
    def calibrate(self, instrument, day):
        self.campaigns += 1
        path = save(self.path.with_name("campaign.csv"), campaign(instrument, day, self.campaigns))
        summary = calibrate([path], self.path, fit_options=FITS[instrument])
        assert len(summary["calibrations"]) == (2 if instrument == "joint" else 1), summary
        for each in summary["calibrations"]:
            self.calibrations.append((instrument, each["quantity"], day, each["id"]))

    def write(self, sender, days, value, bad=False):
        joint = sender == ("joint",)
        value = 5.0 if joint and value is None else value
        columns = {"reading_p": value, "reading_q": 4.0} if joint else {"reading": value}
        keys = [(instrument, day) for day in sorted(days) for instrument in sender]
        rows = pd.DataFrame(
            {"instrument_id": i, "timestamp": START + pd.Timedelta(days=day, hours=12), **columns}
            for i, day in keys
        )
        file = self.path.with_name(f"{sender[0]}-{len(sender)}-{sorted(days)}-{value}-{bad}.csv")
        save(file, rows, *[rows[:1].assign(timestamp="never")] * bad)
        self.files.append((file, keys, value, bad))
        return self.files[-1]

    def send(self, file, keys, value, bad, level=0.95, amend=False, live=False):
        if keys[0][0] == "joint" and self.has_joint_rows():
            # Rows stored whole are compared only once they are spread
            self.store.reprocess(instrument="joint")
        reason = "faulty" if amend else None
        job = correct.Correct([file], self.path, level=level, amend=amend, reason=reason)
        job.run(Live if live else correct.Steps)
        self.rejected |= {file.name} if bad else set()
        for key in keys:
            old = self.readings.get(key)
            if old is None or ((amend or old[0] is None) and value not in (None, old[0])):
                self.readings[key] = value, file, level

    def has_joint_rows(self):
        return any(instrument == "joint" for instrument, _ in self.readings)

    @rule(sender=senders, days=days, value=values, level=levels)
    def correct(self, sender, days, value, level, live=False):
        """The days come in any order, so this is late data, gaps filled and conflicts as well."""
        self.send(*self.write(sender, days, value), level, live=live)

    @rule(messages=st.lists(messages, min_size=1, max_size=4))
    def receive(self, messages):
        for sender, day, value, bad, level in messages:
            self.send(*self.write(sender, {day}, value, bad), level, live=True)

    @rule(pick=picks, live=st.booleans())
    def resend(self, pick, live):
        self.send(*self.files[pick % len(self.files)], live=live)

    @rule(sender=senders, days=days, value=st.sampled_from([5.5, 6.5]))
    def amend(self, sender, days, value):
        self.send(*self.write(sender, days, value), amend=True)

    @precondition(lambda self: self.readings)
    @rule(pick=picks)
    def retract(self, pick):
        file = list(self.readings.values())[pick % len(self.readings)][1]
        self.store.retract(file, "wrong zone")
        self.readings = {key: each for key, each in self.readings.items() if each[1] != file}

    @precondition(lambda self: self.calibrations)
    @rule(pick=picks)
    def revoke(self, pick):
        *_, chosen = self.calibrations[pick % len(self.calibrations)]
        self.store.revoke(chosen, "faulty reference")
        # A multivariate fit's quantities may be revoked together.
        standing = {c.id for c in self.store.calibrations()}
        assert chosen not in standing
        self.calibrations = [
            c for c in self.calibrations if c[3] != chosen and (c[0] != "joint" or c[3] in standing)
        ]

    @rule(interpolate=st.booleans())
    def reprocess(self, interpolate):
        foreseen = self.store.reprocess(interpolate=interpolate, dry_run=True)
        done = self.store.reprocess(interpolate=interpolate)
        assert done == foreseen | {"dry_run": False}
        head = self.store.head()
        assert not self.store.pending().files
        assert self.store.reprocess()["readings"] == 0
        assert self.store.head() == head
        for row in self.rows():
            own = [c for c in self.calibrations if c[:2] == (row.instrument_id, row.quantity)]
            started = sorted((c for c in own if c[2] <= row.day), key=lambda c: c[2])
            used = (
                None if pd.isna(row.calibration_id) else self.store.calibration(row.calibration_id)
            )
            if used and used.parents:
                assert used.parents[1].id in {c[3] for c in own if c[2] > row.day}
                used = used.parents[0]
            assert (used and used.id) == (started[-1][3] if started else None)
            assert row.instrument_id != "joint" or row.quantity != "value"

    @rule()
    def seal(self):
        before = by_key(self.store.batches())
        self.store.storage.seal()
        assert by_key(self.store.batches(as_of=self.store.head()[0])) == before

    @rule()
    def compact(self):
        """It happens under a reader, who has taken one file."""
        before, batches = by_key(self.store.batches()), self.store.batches()
        first = list(itertools.islice(batches, 1))
        assert not compact(self.store.storage, Provenance()).damaged
        assert by_key([*first, *batches]) == by_key(self.store.batches()) == before

    @precondition(lambda self: self.steps > 8)
    @rule()
    def expire(self):
        """Old tables are then whole or refused. Stories lose their earlier versions."""
        assert not compact(self.store.storage, Provenance(), timedelta(0)).damaged
        assert self.store.quarantined().empty
        for event, (_, rows, *_) in self.witness.seen.items():
            with suppress(InputError):
                assert by_key(self.store.batches(as_of=event)) == rows
        self.witness, self.rejected = Witness(), set()

    @rule()
    def back_up(self):
        Backup(self.path, str(self.copy)).run()
        assert_copy(self.store, self.copy)

    @rule(pick=picks, table=st.sampled_from(tables.DERIVED), delete=st.booleans())
    def repair(self, pick, table, delete):
        Backup(self.path, str(self.copy)).run()
        kept = sorted(name for name in files(self.path) if not name.startswith("lost/"))
        where, name = kept[pick % len(kept)].split("/")
        self.store.storage.disk.delete(where, name)
        if not delete:
            self.store.storage.disk.stage(name, pa.py_buffer(b"not Parquet"), where)
        with self.store.storage.ledger.writing() as db:
            db.execute(table.delete())
        done = repair(self.path, self.copy)
        assert (done.restored, done.damaged, done.verification.faults) == ([name], [], [])

    @rule(
        instrument=instruments,
        day=st.integers(0, 8),
        job=st.sampled_from(["reprocess", "compact", "back_up"]),
        step=st.integers(0, 12),
    )
    def crash(self, instrument, day, job, step):
        """Die in a job, after it has staged, moved or deleted so many files."""
        self.calibrate(instrument, day)
        self.receive([(FLEET, 12 + day, 5.0, True, 0.95)])
        steps, kind = itertools.count(), type(self.store.storage.disk)

        def dying(real):
            def call(*arguments):
                if (result := real(*arguments)) is not False and next(steps) == step:
                    raise Killed
                return result

            return call

        deadly = {name: dying(getattr(kind, name)) for name in ("stage", "move", "delete")}
        with patch.multiple(kind, **deadly), suppress(Killed):
            if job == "back_up":
                Backup(self.path, str(self.copy)).run()
            elif job == "compact":
                compact(self.store.storage, Provenance())
            else:
                self.store.reprocess()
        self.store.close()
        self.store = Store(self.path)

    def rows(self):
        rows = map(json.loads, by_key(self.store.batches()).values())
        return [
            SimpleNamespace(**row, day=(pd.Timestamp(row["timestamp"]) - START).days)
            for row in rows
        ]

    @invariant()
    def each_reading_is_stored_once(self):
        found, rows = {}, self.rows()
        for row in rows:
            joint = row.instrument_id == "joint"
            value = dict(row.covariates)["reading_p"] if joint else row.reading
            found.setdefault((row.instrument_id, row.day), []).append(row.quantity)
            expected, _, level = self.readings[row.instrument_id, row.day]
            assert value == expected or (pd.isna(value) and expected is None)
            if row.reasons == "":
                # Student's factor is under 1.9 at 80% from 2 degrees of freedom, over it at 95%.
                factor = (row.upper - row.lower) / 2 / np.sqrt(row.variance)
                assert row.dof < 2 or (factor > 1.9) == (level == 0.95)
        assert found.keys() == self.readings.keys()
        for (instrument, _), quantities in found.items():
            assert quantities == ["value"] or (instrument, *sorted(quantities)) == (
                "joint",
                "p",
                "q",
            )
        bad = self.store.quarantined().query("not cause.str.startswith('conflict')")
        assert {*bad["input"]} == self.rejected
        assert sum(each.readings for each in self.store.status()) == len(rows)
        sealed = self.store.batches(as_of=self.store.head()[0])
        assert len(folder(self.path, "corrected")) == sum(map(len, sealed))

    @invariant()
    def the_past_stands_and_is_proved(self):
        self.steps += 1
        self.witness.note(self.store, pick=7 * self.steps)
        seen = list(self.witness.seen)
        self.witness.confirm(self.store, [event := seen[self.steps**2 // 3 % len(seen)]])
        assert self.store.verify(incremental=True).faults == []
        if self.steps % 5 == 0:
            self.witness.prove(self.store, event)


def live_through(place, tmp_path, number, lives, steps):
    """Gives how often the store did each of the things that only a large one does."""
    chosen = settings(
        max_examples=lives,
        stateful_step_count=steps,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    paths, happened = (place(tmp_path / str(n)) for n in itertools.count()), Counter()
    with small_sizes():
        machine = seed(number)(lambda: LifeCycle(next(paths), happened))
        run_state_machine_as_test(machine, settings=chosen)
    return +happened


@pytest.mark.parametrize(
    ("backend", "number", "lives", "steps"),
    [
        ("sqlite", 5, 2, 10),
        pytest.param("sqlite", 6, 3, 25, marks=pytest.mark.slow),
        pytest.param("postgres+s3", 7, 2, 6, marks=pytest.mark.slow),
    ],
)
def test_any_history_keeps_each_reading_once_and_replays(place, tmp_path, number, lives, steps):
    happened = live_through(place, tmp_path, number, lives, steps)
    assert happened.keys() == {"sealed", "split", "settled", "packed"}
