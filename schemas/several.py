"""Tables with several readings in a row, as `reading_<name>` and `reference_<name>` columns."""

from collections.abc import Collection, Iterable

from trueup.errors import InputError
from trueup.schemas.columns import REFERENCE_UNIT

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
