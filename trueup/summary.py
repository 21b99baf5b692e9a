"""Typed records, and the JSON that they become where they leave trueup."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import field, fields, is_dataclass
from typing import Any, Generic, Self, TypeVar

R = TypeVar("R")

#: A JSON object. Only what is on its way in or out has this type.
Json = dict[str, Any]

#: The metadata of a record's field whose own keys stand among the record's in the JSON.
INLINE = {"json": "inline"}


def optional() -> Any:
    """A record's field that is left out of the JSON while it is None."""
    return field(default=None, kw_only=True, metadata={"json": "if set"})


def hidden(default: Any = None) -> Any:
    """A record's field that is never in the JSON."""
    return field(default=default, kw_only=True, repr=False, metadata={"json": "never"})


def as_json(value: Any) -> Any:
    """`value` with each record in it as a dict, each sequence as a list and each path as text."""
    if value is None or isinstance(value, str | int | float):  # most are, and it is quick to see
        return value
    if is_dataclass(value):
        found: Json = {}
        for each in fields(value):
            how, own = each.metadata.get("json"), getattr(value, each.name)
            if how == "inline":
                found |= as_json(own)
            elif how is None or (how == "if set" and own is not None):
                found[each.name] = as_json(own)
        return found
    if isinstance(value, Mapping):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


class JsonOf(Json, Generic[R]):
    """What a flow returns: plain JSON, which also keeps the `record` that it was made from."""

    record: R


class Summary:
    """What a job returns. Its JSON is exactly what the job's command prints with ``--json``."""

    def json(self) -> JsonOf[Self]:
        found: JsonOf[Self] = JsonOf(as_json(self))
        found.record = self
        return found


def first_few(names: Sequence[str], shown: int = 3) -> str:
    """The names for a sentence, as "a, b, c and 12 more"."""
    return ", ".join(names[:shown]) + f" and {len(names) - shown:,} more" * (len(names) > shown)
