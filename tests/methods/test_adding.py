"""A new method is one file and one entry in METHODS."""

import json
import os
import subprocess
import sys
from pathlib import Path

from tests.campaigns import campaign_for, feed_for
from trueup.methods import METHODS, option_names
from trueup.settings.fit_options import _SHARED, FIT_OPTIONS

# The commands are built on import, so the entry is made in a process of its own.
PROGRAM = """
import json, sys
from trueup import methods
from trueup.methods import METHODS, Option, Method

methods.__path__.append(sys.argv[1])
METHODS["trimmed"] = Method(trim=Option(float, "SHARE", "the share to drop.", below=1))

from typer.testing import CliRunner
from trueup.cli import app

def run(line):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout

found = {"help": run("calibrate --help"), "numpy": "numpy" in sys.modules}
for name, line in {"setting": "--dry-run", "option": "--method auto --trim 0.1 --ratio 4"}.items():
    (found[name],) = json.loads(run(f"calibrate c.csv --json {line}"))["calibrations"]
run("correct f.csv")
run(f"report {found['option']['id']} --out report.html")
run("verify --replay")

import pandas, trueup
rows = pandas.read_csv("c.csv", float_precision="round_trip")
found["python"] = trueup.fit(rows, "trimmed", trim=0.1, ratio=4).id
print(json.dumps(found))
"""


def test_a_new_method_and_its_option_reach_python_commands_settings_report_and_replay(tmp_path):
    campaign_for("trimmed")[0].to_csv(tmp_path / "c.csv", index=False)
    feed_for("trimmed", [30.0, 60.0]).to_csv(tmp_path / "f.csv", index=False)
    (store := tmp_path / "store").mkdir()
    (store / "trueup.toml").write_text('[[channel]]\nmethod = "trimmed"\ntrim = 0.2\n')
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, str(Path(__file__).parent)],
        cwd=tmp_path,
        env=os.environ | {"TRUEUP_STORE": str(store), "PREFECT_API_URL": "", "COLUMNS": "200"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert not found["numpy"]
    assert "trimmed or auto" in " ".join(found["help"].split())
    assert "trimmed: the share to drop." in " ".join(found["help"].split())
    assert [found[name]["details"]["kept"] for name in ("setting", "option")] == [24, 27]
    assert found["option"]["id"] == found["python"]
    assert "trimmed" in (tmp_path / "report.html").read_text("utf-8")


def test_each_keyword_of_a_method_is_an_option_that_is_declared_once():
    for name, method in METHODS.items():
        assert set(method.options) <= set(option_names(name)) <= set(FIT_OPTIONS)
        assert all(FIT_OPTIONS[each].help.startswith(f"{name}: ") for each in method.options)
    own = {each for method in METHODS.values() for each in method.options}
    assert not own & set(_SHARED)
