"""A table's header: which columns it has, and what to say when one is missing or misnamed.

A table with several readings in a row has them as `reading_<name>` and `reference_<name>`.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from difflib import get_close_matches

import pyarrow as pa

from trueup.errors import InputError

BROKEN_LINE, BROKEN_CAUSE = "trueup:line", "trueup:cause"
"""Columns in which a reader keeps, in its place, a line that it could not split into cells."""
BROKEN = (BROKEN_LINE, BROKEN_CAUSE)
WIDTH = b"trueup.width"
"""The key, in a schema's metadata, for the number of rows made from each row of a wide file."""
OWN_NAME = b"trueup.name"
"""The key, in a field's metadata, for the name in the file of a column that was renamed."""
REFERENCE_UNIT = "reference_unit"
CHANNEL = ("instrument_id", "quantity")
MAX_NAME = 256
"""The most characters in a name or an id. PostgreSQL can index no long text, and store no NUL."""

_USUAL_NAMES = {
    "instrument_id": ("instrument", "sensor", "sensor_id", "device", "device_id"),
    "reading": ("value", "raw", "measured", "measurement", "signal", "y"),
    "reference": ("ref", "standard", "true", "truth", "x"),
    "quantity": ("parameter", "variable", "measurand"),
    "unit": ("units",),
}


def own_name(table: pa.Table, name: str) -> str:
    """What the user's file calls one of the table's columns."""
    own: bytes = (table.schema.field(name).metadata or {}).get(OWN_NAME, name.encode())
    return own.decode()


def _folded(name: str) -> str:
    return re.sub(r"\W+", "_", name.lower()).strip("_")


def near_matches(wanted: str, names: Collection[str], cutoff: float = 0.7) -> list[str]:
    """The names that might have been meant as `wanted`, best first."""
    folded = {_folded(name): name for name in names}
    close = get_close_matches(_folded(wanted), folded, cutoff=cutoff)
    usual = [name for name in _USUAL_NAMES.get(wanted, ()) if name in folded]
    return [folded[name] for name in dict.fromkeys(close + usual)]


def missing_column(
    source: str, wanted: str, names: Sequence[str], fix: str, taken: Collection[str] = ()
) -> InputError:
    """The error for a column that is not there. Those `taken` are not offered in its place."""
    names = [name for name in names if name not in BROKEN]
    found = ", ".join(repr(name[:80]) for name in names[:20]) + (" ..." if len(names) > 20 else "")
    message = f"{source}: there is no column {wanted!r}; found {found or 'no columns'}."
    if len(names) == 1 and re.search(r"[;\t|]", names[0]):
        return InputError(f"{message} Save the file with commas between its columns.")
    if near := near_matches(wanted, [name for name in names if name not in taken]):
        message += f" Did you mean {' or '.join(map(repr, near))}?"
    return InputError(f"{message} {fix}")


def refuse_repeats(source: str, names: Sequence[str]) -> None:
    """Refuse a header in which two columns share a name."""
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(
                f"{source}: {count} columns are named {name!r}. Give each its own name."
            )


def name_fault(name: str) -> str | None:
    """Why a ledger could not keep this name or id, if it could not."""
    if "\0" in name:
        return "has a NUL character"
    return f"is longer than {MAX_NAME} characters" if len(name) > MAX_NAME else None


def check_names(source: str, names: Sequence[str]) -> None:
    """Refuse a header with a name that is repeated or could not be kept."""
    for position, name in enumerate(names, 1):
        if fault := name_fault(name):
            raise InputError(
                f"{source}: the name of column {position}, {name[:40]!r}, {fault}. Rename it."
            )
    refuse_repeats(source, names)


def misnamed_notices(source: str, names: Sequence[str], known: Collection[str]) -> list[str]:
    """Notices of columns that resemble an optional column which the table does not have."""
    others = [name for name in names if name not in known]
    return [
        f"{source}: column {name!r} is not used as {wanted!r}. Rename it if that is what it holds."
        for wanted in known
        if wanted not in names and wanted != "timestamp"
        for name in near_matches(wanted, others, cutoff=0.88)
    ]


def free_name(name: str, taken: Collection[str]) -> str:
    """`name`, with a number after it if that is needed to tell it from those taken."""
    candidate, count = name, 1
    while candidate in taken:
        count += 1
        candidate = f"{name}_{count}"
    return candidate


_OWN = ("reading_id", REFERENCE_UNIT)


def named(role: str, columns: Iterable[object]) -> list[str]:
    """The columns `<role>_<name>`, in the table's order."""
    names = (name for name in columns if isinstance(name, str) and name not in _OWN)
    return [name for name in names if name.startswith(f"{role}_") and name != f"{role}_"]


def has_several(columns: Collection[object], *roles: str) -> bool:
    """Whether the table has named columns, and no plain one, for each of these roles."""
    return all(role not in columns and named(role, columns) for role in roles)


def refuse_single(source: str, columns: Collection[str], quantity: object) -> None:
    """Refuse what has a meaning only where a row has one reading."""
    if quantity is not None or "quantity" in columns:
        raise InputError(
            f"{source}: with reading_<name> columns the quantities are the names of the "
            "campaign's reference_<name> columns. Leave out the column or option 'quantity', "
            "or choose one reading with --reading COLUMN."
        )
    for name in ("u_reference", "u_reading", "weight"):
        if name in columns:
            raise InputError(
                f"{source}: column {name!r} does not say which of the named columns it is for. "
                "Give standard uncertainties as u_reading_<name> and u_reference_<name>."
            )
    for name in named("u_reading", columns) + named("u_reference", columns):
        if name.removeprefix("u_") not in columns:
            raise InputError(f"{source}: there is {name!r} but no {name[2:]!r}. Check the names.")
