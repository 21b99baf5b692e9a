"""The commands that keep a store in order."""

from typing import Annotated

import typer

from trueup.cli.audit import show_verified
from trueup.cli.console import count, print_json, say, tell
from trueup.cli.options import AsJson, Direct, StoreFolder, option


def compact(store: StoreFolder = None, as_json: AsJson = False, direct: Direct = False) -> None:
    """Do the store's upkeep: seal, join and pack small files, and apply any retention.

    `trueup serve` does this on a schedule. It is safe beside running feeds.

    \b
    Examples:
      trueup compact
    """
    from trueup.flows.launch import run_job
    from trueup.jobs.upkeep import Compact

    summary = run_job(Compact(store), direct)
    if as_json:
        print_json(summary)
    joined = f"Joined {count(summary.joined, 'file')} into {summary.written:,}."
    tell(joined if summary.joined else "There were no files to join.")
    if summary.packed:
        tell(f"Packed {count(summary.packed, 'small file')} of history and quarantine.")
    if summary.expired:
        tell(f"Dropped {count(summary.expired, 'file')} older than the retention.")
    for notice in summary.notices:
        tell(f"Warning: {notice}")


def backup(
    destination: Annotated[
        str | None,
        typer.Argument(metavar="DEST", help="A folder. Default: backup_to under [service]."),
    ] = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
    direct: Direct = False,
) -> None:
    """Copy the store to a folder, or bring that copy up to date.

    It is safe beside running feeds. The copy is itself a store, with its ledger in SQLite and its
    files beside it, wherever the original keeps them.

    \b
    Examples:
      trueup backup /mnt/backups/trueup
    """
    from trueup.flows.launch import run_job
    from trueup.jobs.recovery import Backup

    done = run_job(Backup(store, destination), direct)
    if as_json:
        print_json(done)
    new = f"{count(done.new_events, 'event')} and {count(done.files, 'file')}"
    tell(f"Copied {new} ({done.size / 1e6:,.1f} MB) to {done.destination}.")
    tell(f"It ends at event {done.events:,}. Head: {done.head}")
    for notice in done.notices:
        tell(f"Note: {notice}")


def repair(
    source: Annotated[
        str | None, option("--from", "BACKUP", "Restore damaged and missing files from here.")
    ] = None,
    lost: Annotated[
        list[str] | None, option("--lost", "FILE", "Give up a damaged file for good. Repeatable.")
    ] = None,
    reason: Annotated[str | None, option("--reason", "TEXT", "Why. The ledger keeps it.")] = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Put a damaged store right, and verify it.

    The ledger's derived tables are rebuilt from its events. Once no file is damaged, the readings
    that were set aside for one are taken in. It is safe beside running feeds.

    \b
    Examples:
      trueup repair --from /mnt/backups/trueup
      trueup repair
    """
    from trueup.jobs import recovery

    done = recovery.repair(store, source, lost or (), reason)
    if as_json:
        print_json(done)
    else:
        for table, rows in done.tables.items():
            say(f"Rebuilt the table {table}, which had {count(rows, 'wrong row')}.")
        for what, names in (("Restored", done.restored), ("Recorded the loss of", done.lost)):
            for name in names:
                say(f"{what} {name}.")
        if done.salvaged:
            say(f"Saved {count(done.salvaged, 'reading')} of those from the backup.")
        if done.readmitted:
            say(f"Took in {count(done.readmitted, 'row')} that had waited in the quarantine.")
        if not any((done.tables, done.restored, done.lost, done.readmitted, done.damaged)):
            say("Found nothing to rebuild or restore.")
        show_verified(done.verification)
        for notice in done.verification.notices:
            tell(f"Note: {notice}")
    if done.damaged:
        other = "The backup cannot give them. Try another" if source else "Restore them"
        tell(
            f"Files still damaged: {len(done.damaged):,}. {other} with --from BACKUP, or record "
            "each one's loss with --lost FILE --reason TEXT. Give --from with that too, which "
            "saves whichever of its readings the backup has."
        )
    if not done.verification.ok:
        raise typer.Exit(1)


def migrate(
    to: Annotated[str, option("--to", "URL", "An empty PostgreSQL database.")],
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Move a store's ledger from SQLite to PostgreSQL.

    The password comes from $PGPASSWORD or ~/.pgpass. The files stay where they are. If it is
    stopped, run it again.

    \b
    Examples:
      trueup migrate --to postgresql://trueup@db.example.org/trueup
    """
    from trueup.settings.file import store_folder
    from trueup.store import transfer

    summary = transfer.migrate(store_folder(store).absolute(), to)
    if as_json:
        print_json(summary)
    if summary.copied:
        tell(f"Moved {count(summary.events, 'event')} to {summary.ledger}.")
        tell(f"Head: {summary.head}")
    else:
        tell(f"The ledger is at {summary.ledger}, and the move is complete.")
    tell("Restart `trueup serve` and anything else that has the store open.")
