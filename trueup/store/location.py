"""Where a store's ledger and files are, by its trueup.toml and $TRUEUP_LEDGER."""

import os
import tomllib
from contextlib import closing, suppress
from pathlib import Path

from pydantic import ValidationError

from trueup.errors import InputError, StoreError
from trueup.settings.sections import StoreSettings
from trueup.store.files.bucket import Bucket
from trueup.store.files.disk import FOLDERS, Disk
from trueup.store.ledger.database import Ledger, SqliteLedger
from trueup.store.ledger.postgres import PostgresLedger


def places(root: Path) -> StoreSettings:
    """The [store] section. A mistake in another section does not keep the store shut."""
    _refuse_part(root)
    path = root / "trueup.toml"
    if not os.path.isfile(path):
        return StoreSettings()
    try:
        section = tomllib.loads(path.read_text(encoding="utf-8-sig")).get("store", {})
        return StoreSettings.model_validate(section)
    except OSError as error:
        raise StoreError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    except ValidationError as error:  # its own text would quote the value, and so a password
        faults = "; ".join(
            f"{', '.join(map(repr, fault['loc']))}: {fault['msg'].removeprefix('Value error, ')}"
            for fault in error.errors()
        )
        keys = ", ".join(StoreSettings.model_fields)
        raise InputError(f"{path}, in [store], which takes {keys}: {faults}") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.") from None


def no_store(root: Path, advice: str = "") -> StoreError:
    """The error for a folder with no store, which names any store just inside it."""
    inside: list[Path] = []
    with suppress(OSError):
        inside = sorted(filter(_is_store, root.iterdir()))
    if inside:
        choices = " or ".join(f"--store {each}" for each in inside[:3])
        return StoreError(f"There is no store at {root} itself, but further in: give {choices}")
    return StoreError(
        f"There is no store at {root}. Name one with --store or $TRUEUP_STORE{advice}."
    )


def _is_store(folder: Path) -> bool:
    return any(os.path.isfile(folder / name) for name in ("ledger.db", "trueup.toml"))


def _refuse_part(root: Path) -> None:
    """Refuse one of a store's files or own folders, given in place of the store."""
    is_file, path = os.path.isfile(root), Path(os.path.abspath(root))
    if _is_store(path):
        return
    own = {folder.partition("/")[0] for folder in FOLDERS}
    for part in (path, *path.parents):
        if (part.name in own or (is_file and part == path)) and _is_store(part.parent):
            raise StoreError(
                f"{root} is only a part of a store. Name the whole folder: --store {part.parent}"
            )
    if is_file:
        raise StoreError(
            f"{root} is a file, and a store is a folder: the one that holds ledger.db. "
            "If this is an archive, unpack it first."
        )


def ledger_url(root: Path) -> str | None:
    """The URL of the store's PostgreSQL ledger, perhaps with a password; None for SQLite."""
    return os.environ.get("TRUEUP_LEDGER") or places(root).ledger


def has_ledger(root: Path) -> bool:
    """Whether there is a ledger to read. Nothing is created."""
    with closing(open_ledger(root, 120.0, read_only=True)) as ledger:
        return ledger.exists()


def open_ledger(root: Path, timeout: float, *, read_only: bool = False) -> Ledger:
    """The ledger of the store in `root`, which may not exist yet."""
    path = root / "ledger.db"
    if (url := ledger_url(root)) is None:
        return SqliteLedger(path, timeout, read_only=read_only)
    ledger = PostgresLedger(url, timeout)
    with closing(SqliteLedger(path, timeout, read_only=True)) as local:
        if local.exists() and local.moved_to() is None:
            raise InputError(
                f"{path} is this store's ledger, yet trueup.toml or $TRUEUP_LEDGER names "
                f"{ledger.name}. Move it there with `trueup migrate --to URL`, or drop the setting."
            )
    return ledger


def open_disk(root: Path, url: str | None = None) -> Disk:
    """The files of the store in the folder `root`: there, or at `url` if it names a bucket."""
    return Disk(root) if url is None else Bucket(root, url)
