"""A trueup.toml in which every setting stands, commented out, with its meaning and default."""

import json
import textwrap
from collections.abc import Iterator
from typing import Any, get_args, get_origin

from pydantic import BaseModel

_HEAD = """\
## The settings of this trueup store. Remove the "# " before a setting, and before its section, to
## use it. A value that is shown is the default; "..." has none. Command options override these.
"""


def section_of(annotation: Any) -> type[BaseModel] | None:
    """The section that a field holds, alone, in a list or optionally; None for a plain setting."""
    if isinstance(annotation, type) and get_origin(annotation) is None:
        return annotation if issubclass(annotation, BaseModel) else None
    return next(filter(None, map(section_of, get_args(annotation))), None)


def template(settings: type[BaseModel]) -> str:
    return _HEAD + "\n".join(_lines(settings, "")) + "\n"


def _lines(section: type[BaseModel], prefix: str) -> Iterator[str]:
    fields = section.model_fields
    # In TOML a table's own keys must come before any table inside it.
    for name in sorted(fields, key=lambda name: section_of(fields[name].annotation) is not None):
        field, inner = fields[name], section_of(fields[name].annotation)
        yield "\n" if inner else ""
        yield from (f"## {line}" for line in textwrap.wrap(field.description or "", 96))
        if inner is None:
            known = isinstance(field.default, str | int | float | list | tuple)
            yield f"# {name} = {json.dumps(field.default) if known else '...'}"
            continue
        many = get_origin(field.annotation) in (list, tuple)
        yield f"# [[{prefix}{name}]]" if many else f"# [{prefix}{name}]"
        yield from _lines(inner, f"{prefix}{name}.")
