"""The [inbox] section of trueup.toml."""

import dataclasses
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any, Self

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError, model_validator

from trueup.settings.section import Section


class InboxFiles(Section):
    """How to read the files of some names. Its other keys are fields of `ReadOptions`."""

    model_config = ConfigDict(extra="allow")

    pattern: str = Field(
        description='File names, such as "roof-*.csv". Any file option may follow: instrument, '
        "quantity, timezone, time, reading, missing."
    )
    follow: bool = Field(
        default=True,
        description="False if these text files arrive finished: each is read whole, then moved "
        "to done/.",
    )

    @model_validator(mode="after")
    def _has_file_options(self) -> Self:
        from trueup.readers import ReadOptions  # slow to import, and most stores have no block

        given = self.model_extra or {}
        kinds: dict[str, Any] = {f.name: f.type for f in dataclasses.fields(ReadOptions)}
        for name, value in given.items():
            if name not in kinds:
                known = ["pattern", "follow", *kinds]
                close = get_close_matches(name, known, n=1)
                hint = f"did you mean {close[0]!r}?" if close else f"use {', '.join(known)}"
                raise ValueError(f"unknown setting {name!r}: {hint}")
            try:
                TypeAdapter(kinds[name]).validate_python(value, strict=True)
            except ValidationError as error:
                cause = error.errors()[0]["msg"]
                raise ValueError(f"{name} = {value!r} cannot be used: {cause}") from None
        ReadOptions(**given)
        return self


class InboxSettings(Section):
    """The folder inbox/readings/ of the store."""

    settle: float = Field(
        default=2.0, ge=0, le=86_400, description="Seconds a new file must rest before it is read."
    )
    patience: float = Field(
        default=30.0,
        ge=0,
        le=86_400,
        description="Seconds before a text file that never rests is followed as a logger's, and "
        "before a file that cannot be read is set aside.",
    )
    rescan: float = Field(
        default=5.0,
        gt=0,
        le=3600,
        description="Seconds between looks at the folder when the system reports no change.",
    )
    files: list[InboxFiles] = Field(
        default=[], description="File options by file name; later blocks override earlier ones."
    )

    def for_file(self, name: str) -> tuple[bool, dict[str, Any]]:
        """Whether a text file of this name is followed, and its file options."""
        options: dict[str, Any] = {}
        for block in self.files:
            if fnmatchcase(name, block.pattern):
                options |= block.model_dump(exclude={"pattern"}, exclude_unset=True)
        return options.pop("follow", True), options
