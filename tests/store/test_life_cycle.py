"""Any sequence of jobs and crashes leaves the store as a simple model says it should be."""

import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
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
from trueup import Store
from trueup.store.files.disk import Disk
from trueup.tasks.calibrate import calibrate
from trueup.tasks.correct import correct

START = pd.Timestamp("2026-01-01", tz="UTC")
FITS = {
    "line": {},
    "curve": {"model": "b0 + b1*exp(b2*x)", "start": {"b0": 1, "b1": 2, "b2": 0.2}},
    "series": {"method": "series"},
    "joint": {"method": "multivariate", "cov_reference": np.zeros((2, 2)).tolist(),
              "cov_reading": (1e-4 * np.eye(2)).tolist()},
}  # fmt: skip
instruments = st.sampled_from(list(FITS))
days = st.sets(st.integers(0, 11), min_size=2, max_size=6)
picks = st.integers(0, 50)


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


class LifeCycle(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, "store")
        self.store = Store(self.path)
        self.readings = {}  # (instrument, day) -> (value, the file it came from, level)
        self.calibrations = []  # (instrument, quantity, day, id), unrevoked, oldest first
        self.files = []
        self.campaigns = 0

    def teardown(self):
        try:
            self.reprocess(interpolate=False)
            self.each_reading_is_stored_once()
            found = self.store.verify(replay=True)
            assert found, found.summary()
        finally:
            self.store.close()
            self.folder.cleanup()

    @initialize(first=st.permutations(list(FITS)))
    def begin(self, first):
        for instrument in first[:2]:
            self.calibrate(instrument, 2)
        for instrument in first:
            self.correct(instrument, {1, 4, 9}, 5.0, 0.95)
        for instrument in first[1:]:
            self.calibrate(instrument, 6)

    @rule(instrument=instruments, day=st.integers(0, 11))
    def calibrate(self, instrument, day):
        self.campaigns += 1
        path = save(self.path.with_name("campaign.csv"), campaign(instrument, day, self.campaigns))
        summary = calibrate([path], self.path, fit_options=FITS[instrument])
        assert len(summary["calibrations"]) == (2 if instrument == "joint" else 1), summary
        for each in summary["calibrations"]:
            self.calibrations.append((instrument, each["quantity"], day, each["id"]))

    def write(self, instrument, days, value):
        columns = (
            {"reading_p": value, "reading_q": 4.0} if instrument == "joint" else {"reading": value}
        )
        times = [START + pd.Timedelta(days=day, hours=12) for day in sorted(days)]
        rows = pd.DataFrame({"instrument_id": instrument, "timestamp": times, **columns})
        file = save(self.path.with_name(f"{instrument}-{sorted(days)}-{value}.csv"), rows)
        self.files.append((file, instrument, days, value))
        return self.files[-1]

    def send(self, file, instrument, days, value, level=0.95, amend=False):
        if instrument == "joint" and self.has_joint_rows():
            # Rows stored whole are compared only once they are spread
            self.store.reprocess(instrument="joint")
        correct([file], self.path, level=level, amend=amend, reason="faulty" if amend else None)
        for day in days:
            old = self.readings.get((instrument, day))
            if old is None or (amend and old[0] != value):
                self.readings[instrument, day] = value, file, level

    def has_joint_rows(self):
        return any(instrument == "joint" for instrument, _ in self.readings)

    @rule(
        instrument=instruments,
        days=days,
        value=st.sampled_from([5.0, 6.0]),
        level=st.sampled_from([0.95, 0.8]),
    )
    def correct(self, instrument, days, value, level):
        """The days come in any order, so this is late data and conflicts as well."""
        self.send(*self.write(instrument, days, value), level)

    @rule(pick=picks)
    def resend(self, pick):
        self.send(*self.files[pick % len(self.files)])

    @rule(instrument=instruments, days=days, value=st.sampled_from([5.5, 6.5]))
    def amend(self, instrument, days, value):
        self.send(*self.write(instrument, days, value), amend=True)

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

    @rule(
        instrument=instruments,
        day=st.integers(0, 8),
        place=st.sampled_from(["staging", "history", "corrected"]),
    )
    def crash(self, instrument, day, place):
        """Die in reprocessing: before the commit point, between the moves, or after them."""
        self.calibrate(instrument, day)
        sync, move = Disk.sync, Disk.move

        def dying_sync(disk, folder):
            if folder == place == "staging":
                raise Killed
            sync(disk, folder)

        def dying_move(disk, name, source, target):
            if (moved := move(disk, name, source, target)) and target == place:
                raise Killed
            return moved

        with patch.multiple(Disk, sync=dying_sync, move=dying_move), suppress(Killed):
            self.store.reprocess()
        self.store.close()
        self.store = Store(self.path)

    def rows(self):
        if not any((self.path / "corrected").iterdir()):
            return []
        table = pd.read_parquet(self.path / "corrected")
        return list(table.assign(day=(table["timestamp"] - START).dt.days).itertuples())

    @invariant()
    def each_reading_is_stored_once(self):
        found = {}
        for row in self.rows():
            joint = row.instrument_id == "joint"
            value = dict(row.covariates)["reading_p"] if joint else row.reading
            found.setdefault((row.instrument_id, row.day), []).append(row.quantity)
            expected, _, level = self.readings[row.instrument_id, row.day]
            assert value == expected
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


def test_any_history_keeps_each_reading_once_and_replays():
    chosen = settings(
        max_examples=4,
        stateful_step_count=16,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(5)(LifeCycle), settings=chosen)
