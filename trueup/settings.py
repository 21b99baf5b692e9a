"""The store's trueup.toml: defaults for the whole store, and how to fit by channel pattern."""

import difflib
import os
import tomllib
from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from trueup.errors import InputError
from trueup.times import parse_duration


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class ChannelSettings(_Section):
    """One ``[[channel]]`` block: which channels it matches, and how they are calibrated."""

    instrument: str = "*"
    quantity: str = "*"

    method: str | None = None
    model: str | None = None
    direction: Literal["classical", "inverse"] | None = None
    valid_for: str | None = None
    u_reading: float | None = Field(default=None, gt=0)
    deviations: bool | None = None
    eliminate: float | None = Field(default=None, gt=0, lt=1)
    spec_sigma: float | None = Field(default=None, gt=0)

    @field_validator("valid_for")
    @classmethod
    def _is_a_duration(cls, text: str) -> str:
        parse_duration(text, "valid_for")
        return text

    def matches(self, instrument_id: str, quantity: str) -> bool:
        """Whether both shell-style patterns match the channel."""
        return fnmatchcase(instrument_id, self.instrument) and fnmatchcase(quantity, self.quantity)


class Settings(_Section):
    """Everything that trueup.toml can say."""

    timezone: str | None = None
    level: float = Field(default=0.95, gt=0, lt=1)
    channel: list[ChannelSettings] = []

    def fit_options(
        self, instrument_id: str, quantity: str, overrides: Mapping[str, Any]
    ) -> dict[str, Any]:
        """A channel's options: matching blocks, later over earlier, then `overrides` over all."""
        options: dict[str, Any] = {}
        for block in self.channel:
            if block.matches(instrument_id, quantity):
                options |= block.model_dump(exclude={"instrument", "quantity"}, exclude_none=True)
        return options | {name: value for name, value in overrides.items() if value is not None}


def store_folder(store: str | Path | None) -> Path:
    """Where the store is, without opening or creating it."""
    return Path(store or os.environ.get("TRUEUP_STORE") or "trueup-store").expanduser()


def load_settings(store: str | Path | None) -> Settings:
    """Read a store's trueup.toml; a store without one has the defaults."""
    path = store_folder(store) / "trueup.toml"
    if not path.is_file():
        return Settings()
    try:
        return Settings.model_validate(tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.") from None
    except ValidationError as error:
        faults = "; ".join(_describe(fault) for fault in error.errors())
        raise InputError(f"{path}: {faults}") from None


def _describe(fault: Mapping[str, Any]) -> str:
    """One of pydantic's findings, in the words of the file."""
    location = fault["loc"]
    in_block = len(location) > 1
    key = str(location[-1])
    place = f" in [[channel]] block {location[1] + 1}" if in_block else ""
    if location == ("channel",):
        return "write each channel block as [[channel]], with two pairs of brackets"
    if fault["type"] != "extra_forbidden":
        cause = fault["msg"].removeprefix("Value error, ")
        return f"{key} = {fault['input']!r}{place} cannot be used: {cause}"
    if not in_block and key in ChannelSettings.model_fields:
        return f"the setting {key!r} belongs in a [[channel]] block"
    if in_block and key in Settings.model_fields:
        return f"the setting {key!r}{place} belongs at the top of the file"
    known = list((ChannelSettings if in_block else Settings).model_fields)
    close = difflib.get_close_matches(key, known, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"the settings are {', '.join(known)}"
    return f"unknown setting {key!r}{place}: {hint}"
