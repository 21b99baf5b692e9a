"""Small files with known answers, and ways to run the command, for the tests of the jobs."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import typer.main
from typer.testing import CliRunner

from trueup.cli import app

COMMAND = [sys.executable, "-m", "trueup.cli"]


def every_command():
    """By name, such as "status" and "standard add"."""
    top = typer.main.get_command(app).commands
    inner = ((name, getattr(group, "commands", {})) for name, group in top.items())
    return top | {f"{name} {sub}": each for name, own in inner for sub, each in own.items()}


def trueup(*arguments, status=0):
    """Run the command in this process, and check its exit status."""
    result = CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def trueup_json(*arguments, status=0):
    return json.loads(trueup(*arguments, "--json", status=status).stdout)


def trueup_process(*arguments, env=None):
    """Run the command as a user does, in a process of its own."""
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], env=env, capture_output=True, text=True, timeout=300
    )


def campaign(instrument="a", gain=2.0):
    """Eight points whose least-squares line is exactly 1 + gain·x, ending at 2026-01-01T07:00Z."""
    x = np.arange(8.0)
    scatter = 0.01 * np.array([1, -1, -1, 1, 1, -1, -1, 1])  # orthogonal to 1 and to x
    return pd.DataFrame(
        {
            "instrument_id": instrument,
            "timestamp": pd.date_range("2026-01-01", periods=8, freq="h", tz="UTC"),
            "reference": x,
            "reading": 1 + gain * x + scatter,
        }
    )


def feed(rows=5, instrument="a", start="2026-02-01"):
    """Readings of the default `campaign`'s instrument, whose true values run from 1 to 5."""
    return pd.DataFrame(
        {
            "instrument_id": instrument,
            "timestamp": pd.date_range(start, periods=rows, freq="s", tz="UTC"),
            "reading": 1 + 2 * np.linspace(1, 5, rows),
        }
    )


def save(name, *frames):
    table = pd.concat(frames)
    if str(name).endswith(".parquet"):
        table.to_parquet(name, index=False)
    else:
        table.to_csv(name, index=False)
    return str(name)


def stored(store="trueup-store"):
    """The store's readings as pandas sees them, with no help from trueup."""
    return pd.read_parquet(f"{store}/corrected").sort_values("timestamp", ignore_index=True)
