import numpy as np
import pandas as pd
import pytest

from trueup.store import Store
from trueup.store.ledger import catalogue, tables
from trueup.store.pending import compare
from trueup.store.registry import Registry
from trueup.tasks.calibrate import calibrate
from trueup.tasks.correct import correct

DAY = pd.date_range("2025-01-01", periods=40, tz="UTC")


@pytest.mark.parametrize("seed", range(3))
def test_spans_and_pending_agree_with_the_readings_through_any_history(tmp_path, monkeypatch, seed):
    random, path, sent = np.random.default_rng(seed), tmp_path / "store", []
    with Store(path) as store:
        for step in range(24):
            file, action = tmp_path / f"{step}.csv", random.integers(7)
            before = store.registry.timeline()
            if action < 2:
                x = np.arange(8.0)
                rows = {"instrument_id": "ab"[action], "reference": x}
                pd.DataFrame({**rows, "reading": random.normal(x, 0.01)}).to_csv(file, index=False)
                calibrate([file], path, valid_from=DAY[random.integers(40)].isoformat())
            if action < 4:
                times = DAY[random.integers(35) + np.arange(6)] + pd.Timedelta(seconds=step)
                rows = {"instrument_id": random.choice(["a", "b"], 6), "timestamp": times}
                pd.DataFrame({**rows, "reading": 3.0}).to_csv(file, index=False)
                with monkeypatch.context() as patch:  # a job that began before the publication
                    patch.setattr(Registry, "quick_timeline", lambda _, old=before: old)
                    correct([file], path)
                sent.append(file)
            elif action == 4:
                store.reprocess(interpolate=bool(step % 2))
            elif action == 5 and sent:
                store.retract(sent.pop(random.integers(len(sent))), "wrong logger")
            elif before.calibrations:
                store.revoke(random.choice(before.ids), "faulty reference")

            wanted = {}
            for row in store.read().itertuples():
                used = "" if pd.isna(row.calibration_id) else row.calibration_id
                key = row.instrument_id, row.quantity, used
                wanted.setdefault(key, []).append(tables.to_micros(row.timestamp))
            with store.storage.ledger.reading() as db:
                assert {r[:3]: r[3:] for r in db.execute(tables.spans.select())} == {
                    key: (min(t), max(t), len(t)) for key, t in wanted.items()
                }
                everything = compare(db, catalogue.entries_within(db), store.registry.timeline())
            assert store.pending() == everything
        assert not store.verify().faults
        with store.storage.change() as change:
            change.db.execute(tables.spans.update().values(last_time=0))
        assert {fault.subject for fault in store.verify().faults} == {"table spans"}
