"""The file behind ``--out``, which gets corrected rows batch by batch."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa

from trueup.errors import InputError
from trueup.schemas.corrected import CORRECTED_ARROW, flatten
from trueup.store import Store
from trueup.store.ledger.chain import GENESIS
from trueup.tasks.runner import Summary
from trueup.writers.table_writer import TableWriter

_STORE_FOLDERS = ("campaigns", "corrected", "history", "quarantine", "inbox")


def check_output(out: str | Path, store: Path, inputs: Sequence[str | Path] = ()) -> None:
    """Refuse an output that would overwrite an input, or land among the store's files."""
    if str(out) == "-":
        return
    path = Path(out).resolve()
    if any(path.is_relative_to(Path(each).resolve()) for each in inputs):
        raise InputError(f"--out {out} would change the input. Choose another place.")
    if any(path.is_relative_to((store / name).resolve()) for name in _STORE_FOLDERS):
        raise InputError(f"--out {out} is among the store's own files. Choose another place.")


def ledger_state(store: Store, as_of: str | int | None, timezone: str | None) -> Summary:
    """The `event` that a table is to reflect, by default the last, and its hash as `head`."""
    if as_of is None:
        event, head = store.head()
        return {"event": event, "head": head}
    event = store.event_at(as_of, timezone)
    return {"as_of": event, "event": event, "head": store.event(event).hash if event else GENESIS}


@contextmanager
def open_output(
    out: str | Path, columns: Sequence[Sequence[str]]
) -> Iterator[Callable[[pa.Table], None]]:
    """A function that appends stored rows, flat, with these extra `columns` in every batch."""
    with TableWriter(out) as writer:

        def write(rows: pa.Table) -> None:
            writer.write(flatten(rows, columns))

        write(CORRECTED_ARROW.empty_table())  # so that an output with no rows has its header
        yield write
