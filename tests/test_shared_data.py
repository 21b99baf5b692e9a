"""Tests of the public data skip only where ../shared is absent altogether."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(("present", "outcome"), [(False, "1 skipped"), (True, "1 failed")])
def test_a_file_that_is_missing_from_the_folder_fails_its_test(tmp_path, present, outcome):
    (tests := tmp_path / "checkout/tests").mkdir(parents=True)
    shutil.copy(Path(__file__).with_name("conftest.py"), tests)
    (tests / "test_it.py").write_text("def test_it(shared): open(shared / 'reference/a.csv')")
    if present:
        (tmp_path / "shared").mkdir()
    command = [sys.executable, "-m", "pytest", "-q", "--disable-plugin-autoload"]
    assert outcome in subprocess.run(command, cwd=tests, capture_output=True, text=True).stdout
