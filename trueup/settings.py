"""The store's trueup.toml: defaults for the whole store, and how to fit by channel pattern."""

import difflib
import os
import tomllib
from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    create_model,
    field_validator,
    model_validator,
)

from trueup import gates as gating
from trueup.correction.calibration import Calibration
from trueup.errors import InputError
from trueup.fit_options import FIT_OPTIONS
from trueup.times import parse_duration


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


_FIT_FIELDS: dict[str, Any] = {
    name: (entry.type | None, Field(default=None, gt=entry.above, lt=entry.below))
    for name, entry in FIT_OPTIONS.items()
    if name != "exclude"  # row numbers belong to one file
}
_FitSettings: Any = create_model("FitSettings", __base__=_Section, **_FIT_FIELDS)


class ChannelSettings(_FitSettings):
    """One ``[[channel]]`` block: which channels it matches, and how they are calibrated."""

    instrument: str = "*"
    quantity: str = "*"
    #: Whether reprocessing interpolates between successive calibrations.
    interpolate: bool | None = None
    gates: gating.Gates | None = None
    #: The systematic error, in the corrected unit, from which an interval is recommended.
    tolerance: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    #: A growing campaign file, whose last `window` is fitted `every` so often.
    colocation: str | None = None
    window: str | None = None
    every: str | None = None

    @field_validator("valid_for", "window", "every")
    @classmethod
    def _is_a_duration(cls, text: str, info: ValidationInfo) -> str:
        parse_duration(text, str(info.field_name))
        return text

    @model_validator(mode="after")
    def _window_has_a_file(self) -> Self:
        if self.colocation is not None and self.window is None:
            raise ValueError('colocation needs a window beside it, such as window = "14d"')
        return self

    def matches(self, instrument_id: str, quantity: str) -> bool:
        """Whether both shell-style patterns match the channel."""
        return fnmatchcase(instrument_id, self.instrument) and fnmatchcase(quantity, self.quantity)


class Settings(_Section):
    """Everything that trueup.toml can say."""

    timezone: str | None = None
    level: float = Field(default=0.95, gt=0, lt=1)
    #: Whether `recalibrate` goes on to reprocess.
    reprocess: bool = False
    channel: list[ChannelSettings] = []

    def fit_options(
        self, instrument_id: str, quantity: str, overrides: Mapping[str, Any]
    ) -> dict[str, Any]:
        """A channel's options: matching blocks, later over earlier, then `overrides` over all."""
        options: dict[str, Any] = {}
        for block in self.channel:
            if block.matches(instrument_id, quantity):
                options |= block.model_dump(include=set(_FIT_FIELDS), exclude_none=True)
        return options | {name: value for name, value in overrides.items() if value is not None}

    def judge(self, calibration: Calibration, as_found: dict[str, Any]) -> list[dict[str, Any]]:
        """The results of the channel's gates: those of matching blocks, later over earlier."""
        limits: dict[str, Any] = {}
        for block in self.channel:
            if block.gates and block.matches(calibration.instrument_id, calibration.quantity):
                limits |= block.gates.model_dump(exclude_none=True)
        return gating.judge(calibration, as_found, limits)

    def of_channel(self, instrument_id: str, quantity: str, name: str) -> Any:
        """One setting, from the last matching block that has it; else None."""
        for block in reversed(self.channel):
            if getattr(block, name) is not None and block.matches(instrument_id, quantity):
                return getattr(block, name)
        return None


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
    key = next(part for part in reversed(location) if isinstance(part, str))
    place = f" in [[channel]] block {location[1] + 1}" if in_block else ""
    if location == ("channel",):
        return "write each channel block as [[channel]], with two pairs of brackets"
    if fault["type"] != "extra_forbidden":
        cause = fault["msg"].removeprefix("Value error, ")
        if len(location) == 2:
            return f"[[channel]] block {location[1] + 1}: {cause}"
        return f"{key} = {fault['input']!r}{place} cannot be used: {cause}"
    in_gates = "gates" in location[:-1]
    if not in_gates and key in gating.Gates.model_fields:
        return f"the setting {key!r}{place} belongs under [channel.gates]"
    if in_gates and key in ChannelSettings.model_fields:
        return f"the setting {key!r}{place} belongs above [channel.gates]"
    if not in_block and key in ChannelSettings.model_fields:
        return f"the setting {key!r} belongs in a [[channel]] block"
    if in_block and key in Settings.model_fields:
        return f"the setting {key!r}{place} belongs at the top of the file"
    section: Any = gating.Gates if in_gates else ChannelSettings if in_block else Settings
    known = list(section.model_fields)
    close = difflib.get_close_matches(key, known, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"the settings are {', '.join(known)}"
    return f"unknown setting {key!r}{place}: {hint}"
