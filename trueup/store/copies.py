"""What copying a store does to it: a ledger left behind its files, and file managers' litter."""

from collections.abc import Iterable
from contextlib import suppress

from trueup.errors import MismatchError, StoreError
from trueup.store.files.disk import KEPT, Disk, is_own
from trueup.store.ledger.database import Ledger

_LITTER = (".ds_store", "thumbs.db", "ehthumbs.db", "desktop.ini", ".directory", "@eadir")


def is_litter(disk: Disk, folder: str, name: str) -> bool:
    """Whether a file manager left this. Rows under such a name could still reach pandas."""
    if name.lower() not in _LITTER and not name.startswith("._"):
        return False
    with suppress(StoreError), disk.open(folder, name) as file:
        return bool(file.read(4) != b"PAR1")
    return name.startswith(".")


def ahead(places: Iterable[tuple[str, str]], last: int) -> list[tuple[int, str]]:
    """Of these (folder, name), the event and path of those that events after `last` wrote.

    They must have been listed before `last` was read. The next change's may be staged: it is
    two events at most.
    """
    floor = f"{last + 1:010d}"
    named = ((int(n.partition("-")[0]), f, n) for f, n in places if n > floor and is_own(n))
    return sorted((seq, f"{f}/{n}") for seq, f, n in named if seq > last + 2 * (f == "staging"))


def behind(ledger: Ledger, last: int, later: list[tuple[int, str]]) -> str:
    """What is wrong with a ledger that has files `ahead` of it, and the probable cause."""
    seq, path = later[-1]
    cause = "Probably it was restored from a backup that is older than the files"
    if ledger.label == "ledger.db":
        cause = (
            "Probably the store was copied while in use, or without ledger.db-wal, which holds "
            "the newest events. Get a new copy of the whole folder, taken while nothing is writing"
        )
    return (
        f"it ends at event {last}, but there are files of later events, up to event {seq} "
        f"({path}). {cause}. No file has been moved or discarded."
    )


def refuse_if_behind(ledger: Ledger, disk: Disk) -> None:
    """Such a store would pass old values off as current, and a write would store readings twice."""
    # history/ is the longest list, and its files' successors are in corrected/.
    folders = [folder for folder in ("staging", *KEPT) if folder != "history"]
    places = [(folder, name) for folder in folders for name in disk.names(folder)]
    if later := ahead(places, last := ledger.last_event()):
        raise MismatchError(
            f"The ledger {ledger.name} is incomplete: {behind(ledger, last, later)} "
            "`trueup verify` checks what is there."
        )
