"""``trueup demo``."""

import shlex
import shutil
import sys
from pathlib import Path
from typing import Annotated

from trueup.cli.console import print_json, print_table, say, tell
from trueup.cli.options import AsJson, option
from trueup.errors import InputError
from trueup.summary import Json

_MARK = "SIMULATED.txt"


def demo(
    store: Annotated[
        str, option("--store", "FOLDER", "A folder for the demo alone. Default: ./trueup-demo.")
    ] = "trueup-demo",
    as_json: AsJson = False,
) -> None:
    """Run the whole job on a simulated network of sensors.

    The demo calibrates and corrects through the Prefect flows, then compares the results with the
    simulation's true values. It keeps to its own folder, and ignores $TRUEUP_STORE.

    \b
    Examples:
      trueup demo
      trueup status --store trueup-demo
    """
    import pandas as pd

    from trueup.flows.launch import configured_server, run_flow
    from trueup.jobs.calibrate import Calibrate
    from trueup.jobs.correct import Correct
    from trueup.simulation import SETTINGS, score, simulate_network

    folder = Path(store).expanduser()
    examples = _claim(folder)
    campaign, feed = simulate_network()
    campaign.to_csv(examples / "campaign.csv", index=False)
    feed.drop(columns="truth").to_csv(examples / "readings.csv", index=False)
    (folder / "trueup.toml").write_text(SETTINGS, encoding="utf-8")
    tell(f"Simulated {feed['instrument_id'].nunique()} stations with known truth, in {examples}.")

    if configured_server() is None:
        tell("Starting a temporary Prefect server, which takes 10 to 30 seconds...")
    fitted = run_flow(Calibrate([str(examples / "campaign.csv")], str(folder)))
    tell(f"Calibrated {len(fitted.calibrations)} channels.")
    out = examples / "corrected.parquet"
    stored = run_flow(Correct([str(examples / "readings.csv")], str(folder), out=str(out)))
    tell(f"Corrected {stored.corrected:,} readings; {stored.duplicates:,} were there already.")

    identity = ["instrument_id", "quantity", "timestamp"]
    rows = pd.read_parquet(out).merge(feed[[*identity, "truth"]], on=identity)
    summary: Json = {
        "simulated": True,
        "store": str(folder),
        "quantities": [
            {"quantity": quantity, "unit": unit, **score(group)}
            for (quantity, unit), group in rows.groupby(["quantity", "unit"])
        ],
        "coverage": score(rows)["coverage"],
        "flow_runs": [fitted.flow_run, stored.flow_run],
        "next": _next_commands(folder, examples),
    }
    if as_json:
        print_json(summary)
    else:
        _show(summary)


def _claim(folder: Path) -> Path:
    """Make the demo's store, refusing any folder that holds something else."""
    from trueup.store import Store

    examples = folder / "examples"
    if not (examples / _MARK).exists() and folder.exists() and any(folder.iterdir()):
        raise InputError(
            f"{folder} is not empty and is not the demo's, and simulated readings must not mix "
            "with real ones. Give --store a new folder."
        )
    with Store(folder):
        examples.mkdir(exist_ok=True)
        (examples / _MARK).write_text("Everything in this store was simulated by trueup demo.\n")
    return examples


def _next_commands(folder: Path, examples: Path) -> list[str]:
    """Commands that work as printed, even when trueup's environment is not on the path."""
    called = Path(sys.argv[0])
    if called.stem != "trueup":
        program = [sys.executable, "-m", "trueup.cli"]
    elif (found := shutil.which("trueup")) and Path(found).resolve() == called.resolve():
        program = ["trueup"]
    else:
        program = [sys.argv[0]]
    commands = [
        ["status"],
        ["export", "--out", str(examples / "station-1.csv"), "--instrument", "station-1"],
        ["calibrate", str(examples / "campaign.csv"), "--model", "line", "--dry-run"],
        ["correct", str(examples / "readings.csv")],
        ["report", "station-1", "--out", str(examples / "station-1.html")],
        ["serve"],
    ]
    return [shlex.join([*program, *command, "--store", str(folder)]) for command in commands]


def _show(summary: Json) -> None:
    say()
    say("Simulated data: root-mean-square error against the true values")
    print_table(
        ["quantity", "readings", "error before", "error after", "95% intervals cover"],
        (
            [
                each["quantity"],
                f"{each['readings']:,}",
                f"{each['error_before']:.3g} {each['unit']}",
                f"{each['error_after']:.3g} {each['unit']}",
                f"{each['coverage']:.1%}",
            ]
            for each in summary["quantities"]
        ),
    )
    say()
    say(f"In all, the 95% intervals covered the truth for {summary['coverage']:.1%} of readings.")
    say()
    say("Try next:")
    for command in summary["next"]:
        say(f"  {command}")
