"""The command that runs the quality tests, or suggests their thresholds."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from trueup.cli.console import count, print_json, print_table, say, show_time, tell
from trueup.cli.options import AsJson, Direct, StoreFolder, check_one_use_of_stdout, option
from trueup.errors import InputError
from trueup.summary import Json

if TYPE_CHECKING:
    from trueup.store.checked import Checked


def qc(
    instrument: Annotated[
        str | None, option("--instrument", "ID", "Tell only of this instrument.")
    ] = None,
    quantity: Annotated[
        str | None, option("--quantity", "NAME", "Tell only of this quantity.")
    ] = None,
    suggest: Annotated[
        bool, option("--suggest", None, "Learn thresholds from the readings, and store nothing.")
    ] = False,
    out: Annotated[
        str | None, option("--out", "FILE", "Write the suggestions as TOML; - for stdout.")
    ] = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
    direct: Direct = False,
) -> None:
    """Run the quality tests over the stored readings, or suggest tests.

    The tests are those under [channel.qc] in trueup.toml. Only what has changed since the last
    run is tested, and no corrected file is rewritten.

    \b
    Examples:
      trueup qc --suggest --out suggested.toml
      trueup qc
      trueup qc --instrument co-1 --json
    """
    from trueup.flows.launch import run_job
    from trueup.jobs import qc as jobs

    check_one_use_of_stdout(out, as_json)
    if suggest:
        found = jobs.suggest(store, out, instrument, quantity)
        if as_json:
            print_json(found)
        elif out != "-" and any(each["tests"] for each in found.channels):
            header = ["channel", "readings", "test", "would flag"]
            print_table(header, (row for each in found.channels for row in _suggested(each)))
        for each in found.channels:
            if each["refusal"]:
                tell(f"Note: no tests for {_name(each)}: {each['refusal']}.")
        for notice in found.notices:
            tell(f"Note: {notice}")
        if out is None:
            tell("Give --out FILE to write the thresholds.")
        elif out != "-":
            tell(f"Wrote {out}. `trueup qc` runs the tests that the store's trueup.toml has.")
        return
    if out is not None:
        raise InputError("--out goes with --suggest. `trueup export` writes the flagged readings.")
    done = run_job(jobs.Qc(store, instrument, quantity), direct)
    if as_json:
        print_json(done)
    else:
        _show(done)
    for notice in done.notices:
        tell(f"Note: {notice}")


def _show(done: "Checked") -> None:
    rows = [
        [
            f"{channel.instrument_id}/{channel.quantity}",
            f"{channel.readings:,}",
            each.test,
            *(_share(n, channel.readings) for n in (each.suspect, each.failed)),
            show_time(each.last),
        ]
        for channel in done.channels
        for each in channel.tests
    ]
    if rows:
        print_table(["channel", "readings", "test", "suspect", "failed", "last flagged"], rows)
    if done.event:
        say(f"Tested {count(done.tested, 'reading')}. Event {done.event} has the findings.")
    elif rows:
        say("The findings were up to date.")


def _suggested(each: Json) -> Iterator[list[str]]:
    totals = each["by_test"] | {"any": each["flagged"]} if each["tests"] else {}
    for test, flagged in totals.items():
        yield [_name(each), f"{each['readings']:,}", test, _share(flagged, each["readings"])]


def _name(each: Json) -> str:
    return f"{each['instrument_id']}/{each['quantity']}"


def _share(flagged: int, readings: int) -> str:
    return f"{flagged:,} ({flagged / readings:.2%})" if flagged and readings else "0"
