"""``trueup migrate``."""

from typing import Annotated

from trueup.cli.console import count, print_json, tell
from trueup.cli.options import AsJson, StoreFolder, option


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
    from trueup.store.ledger import moving

    summary = moving.migrate(store_folder(store).absolute(), to)
    if as_json:
        print_json(summary)
    if summary["copied"]:
        tell(f"Moved {count(summary['events'], 'event')} to {summary['ledger']}.")
        tell(f"Head: {summary['head']}")
    else:
        tell(f"The ledger is at {summary['ledger']}, and the move is complete.")
    tell("Restart `trueup serve` and anything else that has the store open.")
