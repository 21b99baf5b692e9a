import os

import numpy as np
import pandas as pd
import pytest

from trueup.jobs import calibrate as job
from trueup.jobs.parallel import Pool
from trueup.store import Store


@pytest.mark.parametrize("model", ["poly:2", "b0 + b1*x"])
def test_chunks_in_workers_publish_what_single_fits_do(tmp_path, monkeypatch, model):
    x = np.tile(np.linspace(0, 100, 12), 7)
    names = np.repeat(list("gfedcba"), 12)
    reading = np.random.default_rng(0).normal(1.1 * x)
    rows = pd.DataFrame({"instrument_id": names, "reference": x, "reading": reading})
    rows[:-11].sample(frac=1, random_state=0).to_csv(tmp_path / "c.csv", index=False)

    def outcome(store):
        with pytest.raises(job.ChannelsFailed, match="1 of 7") as raised:
            job.Calibrate([tmp_path / "c.csv"], store, fit_options={"model": model}).run()
        with Store(store) as opened:
            (event,) = opened.events()
        return raised.value.summary | {"store": None}, event.body["published"]

    singly = outcome(tmp_path / "singly")
    monkeypatch.setattr(job, "MANY_CHANNELS", 2)
    monkeypatch.setattr(job, "CHUNK", 3)
    for holder in (job, job.Steps):  # so only a worker can fit
        monkeypatch.setattr(holder, "fit", None)
    assert outcome(tmp_path / "chunked") == singly


def test_a_dead_workers_calls_are_made_by_the_caller():
    with Pool(1) as pool:
        worker = pool.call(os.getpid)
        assert worker != os.getpid()
        os.kill(worker, 9)
        assert [pool.call(os.getpid) for _ in range(2)] == [os.getpid()] * 2
