"""The quality tests' findings in a real store."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.store.feeds import START, batch, folder, rejects, send, source, state
from trueup.errors import InputError, StoreError
from trueup.quality.run import run
from trueup.settings.file import load_settings
from trueup.store import Provenance, Store, findings, repair, tested
from trueup.store.backup import back_up
from trueup.store.changes import compact
from trueup.store.events import Selection
from trueup.store.live import Answers

HOUR, DAY = 3600, 86_400
RANGE = "gross_range = {fail = [0, 100]}"
EVERY_TEST = """max_gap = "3h"
gross_range = {suspect = [3, 17], fail = [0, 25]}
spike = {suspect = 4}
rate_of_change = {suspect = 5, per = "1h"}
flat_line = {suspect = "4h", tolerance = 0.001, whole = true}
excursion = {suspect = 4, window = "30h"}
agree = {instrument = ["a", "b"], suspect = {absolute = 3}, within = "40min"}"""


def set_tests(store, tests):
    path = store.path / "trueup.toml"
    before = path.read_text().partition("[[channel]]")[0] if path.exists() else ""
    path.write_text(before + (f"[[channel]]\n[channel.qc]\n{tests}\n" if tests else ""))


def flags(store, **options):
    return store.read(**options)["flag"].tolist()


def test_a_finding_is_a_run_of_readings_within_a_day_and_pandas_reads_it(store):
    set_tests(store, RANGE)
    send(store, batch([0, 10, 20, 30, DAY - 10, DAY], [1.0, 200.0, 300.0, 1.0, -5.0, -5.0]))
    (channel,) = store.qc()["channels"]
    last = (START + pd.Timedelta(days=1)).isoformat()
    assert channel["tests"] == [
        {"test": "gross_range", "suspect": 0, "failed": 4, "findings": 3, "last": last}
    ]
    plain = folder(store.path, "findings").sort_values("start", ignore_index=True)
    pd.testing.assert_frame_equal(plain, store.findings())
    assert (plain["start"] - START).dt.total_seconds().tolist() == [10, DAY - 10, DAY]
    assert plain["end"][0] == START + pd.Timedelta(seconds=20, microseconds=1)
    assert plain["readings"].tolist() == [2, 1, 1]
    assert flags(store) == [1, 4, 4, 1, 4, 4]
    ((of_a,),) = findings.lately(store.storage, START.value // 1000 + 25 * 10**6).values()
    assert (of_a.test, of_a.flag, of_a.readings) == ("gross_range", 4, 2)


def test_new_thresholds_supersede_findings_and_the_past_keeps_its_own(store):
    send(store, batch(range(3), [1.0, 60.0, 200.0]))
    corrected = [name for name in state(store)[1] if name.startswith("corrected/")]
    events = []
    for tests in (RANGE, "gross_range = {fail = [0, 50]}", None):
        set_tests(store, tests)
        assert "await the quality tests" in store.view().gaps()[0]
        events.append(store.qc()["event"])
        assert store.view().gaps() == []
    assert [flags(store, as_of=n) for n in (1, *events)] == [
        [1, 1, 1],
        [1, 1, 4],
        [1, 4, 4],
        [1] * 3,
    ]
    assert [name for name in state(store)[1] if not name.startswith("history/")] == corrected
    (block,) = store.log(kind="qc")[1]["quality"]["thresholds"]
    assert block["qc"] == {"gross_range": {"fail": [0, 50]}}


def test_a_run_with_nothing_new_to_test_writes_nothing(store):
    send(store, batch([0]))
    assert store.qc()["event"] is None
    # Tests in any spelling must equal themselves once the ledger has given them back.
    tests = EVERY_TEST.replace("[3, 17]", "[-inf, 17]").replace("{suspect = 4}", "[4, 5]")
    set_tests(store, f'{tests}\n[[channel]]\ninstrument = "c"\nqc.spike = false')
    path = store.path / "trueup.toml"
    path.write_text(path.read_text().replace("[channel.qc]", 'instrument = "a"\n[channel.qc]'))
    assert store.qc()["tested"] == 1
    send(store, batch([1], instrument_id="c"))
    compact.compact(store.storage, Provenance())
    before = state(store)
    assert store.qc()["notices"][0] == "No test is set for c/value."
    assert state(store) == before


def test_only_a_selection_with_untested_readings_is_told_so(store):
    set_tests(store, RANGE)
    send(store, batch([0]))
    store.qc()
    late = send(store, batch([5 * DAY], instrument_id="b")).event
    assert store.view().gaps(Selection("a")) == []
    assert store.view().gaps(Selection(end=START.value // 1000 + 1)) == []
    assert "b/value await the quality tests" in store.view().gaps()[0]
    store.qc()
    assert store.view().gaps() == []
    assert "b/value awaited" in store.view(late).gaps()[0]


def dirty_record(random):
    hours = np.flatnonzero(random.random(24 * 12) < 0.9)
    hours = hours[(hours < 100) | (hours > 160)]
    value = random.normal(10, 1, len(hours)) + 12 * random.normal(size=len(hours)) ** 3 / 20
    for at in random.integers(0, len(hours) - 9, 4):
        value[at : at + 9] = value[at]
    return hours * HOUR + random.integers(0, 1800, len(hours)), value


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
def test_the_findings_depend_on_neither_batching_nor_order(tmp_path, seed, monkeypatch):
    random = np.random.default_rng(seed)
    records = {name: dirty_record(random) for name in "ab"}
    with Store(tmp_path / "once") as once, Store(tmp_path / "bits") as bits:
        for store in (once, bits):
            set_tests(store, EVERY_TEST)
        for name, (time, value) in records.items():
            send(once, batch(time, value.tolist(), instrument_id=name))
        once.qc()

        monkeypatch.setattr(tested, "MOST_ROWS", 150)
        pieces = [
            (name, at)
            for name, (time, _) in records.items()
            for run_ in np.split(np.arange(len(time)), np.sort(random.integers(0, len(time), 3)))
            for at in np.array_split(random.permutation(run_), 2)
            if len(at)
        ]
        for n in random.permutation(len(pieces)):
            name, at = pieces[n]
            time, value, how = records[name][0][at], records[name][1][at], n % 5
            right = batch(time, value.tolist(), instrument_id=name)
            if how == 0:  # wrong at first, and amended
                send(bits, batch(time, (value + 9).tolist(), instrument_id=name), f"{n}")
                bits.qc()
                bits.commit(right, rejects(), source(f"{n}+"), Provenance(), amend=True)
            elif how == 1:  # with strays, which are retracted
                send(bits, right, f"{n}")
                send(bits, batch(time + 7, (-value).tolist(), instrument_id=name), f"stray{n}")
                bits.qc()
                bits.retract(f"stray{n}", "strays")
            else:
                send(bits, right, f"{n}", defer=how == 2)
            if how == 3:
                compact.compact(bits.storage, Provenance())
            if random.random() < 0.7:
                bits.qc()
        bits.qc()
        pd.testing.assert_frame_equal(bits.findings(), once.findings())
        assert len(folder(bits.path, "findings")) == len(once.findings())
        assert bits.verify().ok

        # And they are what the tests say of the whole record.
        tests = load_settings(once.path).quality_tests("a", "value")
        a, b = ((START.value // 1000 + t * 10**6, x) for t, x in records.values())
        expected, reasons = run(tests, *a, b), bits.read("a")["reasons"].astype(str)
        for test, given in expected.items():
            assert (given >= 3).any()
            assert reasons.str.contains(test).tolist() == (given >= 3).tolist()


@pytest.mark.slow
def test_a_run_costs_the_same_however_long_the_store_has_lived(tmp_path):
    with Store(tmp_path) as store:
        set_tests(store, RANGE)
        names = [f"s{k}" for k in range(40)]
        for run_ in range(150):
            values = [200.0, *np.where(np.arange(39) == run_ % 39, 200.0, 1.0)]
            send(store, batch([run_ * 6 * HOUR] * 40, values, instrument_id=names), f"{run_}")
            done = store.qc()
            assert done["tested"] <= 4 * 40
            assert len(json.dumps(store.event(done["event"]).body)) < 1500
            assert len(list((tmp_path / "findings").iterdir())) <= 8
        compact.compact(store.storage, Provenance())
        assert not list((tmp_path / "history").iterdir())
        assert flags(store, as_of=6).count(4) == 6
        compact.compact(store.storage, Provenance(), pd.Timedelta(0))
        with pytest.raises(InputError, match="findings have expired"):
            store.read(as_of=6)
        assert flags(store).count(4) == 300
        assert store.verify().ok


def test_damaged_findings_are_never_read_as_none_and_come_back(tmp_path):
    with Store(tmp_path / "store") as store:
        send(store, batch(range(3), [1.0, 60.0, 200.0]))
        for tests in (RANGE, "gross_range = {fail = [0, 50]}"):
            set_tests(store, tests)
            store.qc()
            back_up(store.storage, tmp_path / "copy")
        with Store(tmp_path / "copy") as copy:
            assert copy.verify().ok
            assert (flags(copy, as_of=2), flags(copy)) == ([1, 1, 4], [1, 4, 4])

        (file,) = (store.path / "findings").iterdir()
        file.write_bytes(b"rot")
        assert [fault.kind for fault in store.verify().faults] == ["file_changed"]
        with pytest.raises(StoreError, match=file.name):
            store.read()
        answers = Answers(store.storage, store.registry.detection_limits, load_settings(store.path))
        again = send(store, batch([2], [200.0])).stored()
        assert answers.marked(again)["flag"].to_pylist() == [4]
        assert repair.put_right(store.path, tmp_path / "copy", [], Provenance()).restored
        assert flags(store) == [1, 4, 4]

        shutil.rmtree(store.path / "findings")
        repair.put_right(store.path, None, [file.name], Provenance(why="no backup"))
        assert "await the quality tests" in store.view().gaps()[0]
        store.qc()
        assert flags(store) == [1, 4, 4]
        assert store.verify().ok


def test_a_live_answer_looks_back_whoever_stored_the_past(store):
    set_tests(store, 'rate_of_change = {suspect = 5, per = "1s"}\nspike = {suspect = 0.1}')
    answers = Answers(store.storage, store.registry.detection_limits, load_settings(store.path))

    def answer(seconds, values):
        done = send(store, batch(seconds, values), f"{seconds}", defer=True)
        return answers.marked(done.stored())["reasons"].to_pylist()

    send(store, batch([0, 1], [1.0, 1.0]))
    assert answer([2], [20.0]) == ["rate_of_change"]
    assert answer([4, 3], [40.0, 21.0]) == ["rate_of_change", ""]
    send(store, batch([5], [80.0]), "another writer")
    assert answer([6], [81.0]) == [""]
    store.commit(batch([6], [0.0]), rejects(), source("amended"), Provenance(), amend=True)
    assert answer([7], [1.0]) == [""]
    assert answer([9], [1.0]) == [""]
    assert answer([8], [30.0]) == ["rate_of_change"]
