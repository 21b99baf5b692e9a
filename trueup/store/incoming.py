"""The moves that bring a backup's folders up to its ledger. Opening the backup completes them."""

import json
from contextlib import suppress

import pyarrow as pa

from trueup.store.change import Move, make_moves
from trueup.store.files.disk import Disk

INCOMING = "incoming"
_PLAN = "moves.json"


def announce(disk: Disk, head: str, moves: list[Move]) -> None:
    """Write down, durably, what is to be moved once the ledger has this head."""
    disk.stage(_PLAN, pa.py_buffer(json.dumps([head, moves]).encode()), INCOMING)
    disk.sync(INCOMING)


def announced(disk: Disk, head: str) -> list[Move] | None:
    """The moves that were announced for this head, unless they have been completed."""
    try:
        wanted, moves = json.loads(disk.noted(f"{INCOMING}/{_PLAN}") or "")
    except ValueError:  # there is none, or its run was stopped before the commit
        return None
    return moves if wanted == head else None


def complete(disk: Disk, head: str) -> None:
    """Make the moves that were announced for this head, and clear what is left over."""
    if (moves := announced(disk, head)) is not None:
        make_moves(disk, moves)
        for name in (_PLAN, *disk.names(INCOMING)):
            disk.delete(INCOMING, name)
        with suppress(OSError):
            (disk.root / INCOMING).rmdir()
