"""What only real processes can show: what is imported, being killed, running side by side."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.commands import COMMAND, campaign, feed, save, stored, trueup, trueup_json

pytestmark = pytest.mark.usefixtures("workdir")

# The command itself with small batches, so that a small file takes many commits.
IN_SMALL_BATCHES = [
    sys.executable,
    "-c",
    "import trueup.readers; trueup.readers.BATCH_ROWS = 25\nfrom trueup.cli import main; main()",
]


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip() for line in log.splitlines()}


def test_help_loads_no_heavy_library():
    modules = imported_by("--help")
    assert "typer" in modules
    assert not modules & {"numpy", "pandas", "pyarrow", "prefect", "pydantic", "rich.console"}


def test_a_one_off_correct_does_not_load_prefect():
    trueup("calibrate", save("c.csv", campaign()))
    modules = imported_by("correct", save("f.csv", feed()))
    assert "pyarrow" in modules
    assert not modules & {"prefect", "scipy.stats", "scipy.optimize", "alembic"}


def test_correct_killed_and_run_again_stores_each_reading_once():
    trueup("calibrate", save("c.csv", campaign()))
    rows = feed(4000)
    save("f.parquet", rows)
    for files in (1, 8):
        process = subprocess.Popen([*IN_SMALL_BATCHES, "correct", "f.parquet"])
        while len(list(Path("trueup-store/corrected").rglob("*.parquet"))) < files:
            assert process.poll() is None
            time.sleep(0.003)
        process.kill()
        process.wait()
    result = trueup_json("correct", "f.parquet")
    assert 0 < result["duplicates"] < 4000, "the kills should have come part-way"
    assert result["corrected"] + result["duplicates"] == 4000
    assert stored()["reading"].tolist() == rows["reading"].tolist()


def test_two_corrects_at_once_store_each_reading_once():
    trueup("calibrate", save("c.csv", campaign()))
    rows = feed(3000)
    shared_rows = rows[:2000]
    files = [
        save("f.parquet", shared_rows, rows[2000:2500]),
        save("g.csv", shared_rows, rows[2500:]),
    ]
    processes = [
        subprocess.Popen([*IN_SMALL_BATCHES, "correct", name, "--json"], stdout=subprocess.PIPE)
        for name in files
    ]
    results = [json.loads(process.communicate(timeout=120)[0]) for process in processes]
    assert sum(result["corrected"] for result in results) == 3000
    assert sum(result["duplicates"] for result in results) == 2000
    assert stored()["reading"].tolist() == rows["reading"].tolist()
