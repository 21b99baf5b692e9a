"""The store's trueup.toml: defaults for the whole store, and how to fit by channel pattern."""

import difflib
import os
import tomllib
from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal, Self, get_origin

from pydantic import (
    BaseModel,
    Field,
    PrivateAttr,
    ValidationError,
    ValidationInfo,
    create_model,
    field_validator,
    model_validator,
)

from trueup.correction.calibration import Calibration
from trueup.correction.drift import AsFound
from trueup.correction.spacing import Averaging
from trueup.errors import InputError
from trueup.options import MeanOptions, declared
from trueup.quality.settings import QualityTests
from trueup.settings import gates as gating
from trueup.settings.feeds import FEEDS, HttpSettings, InboxSettings, MqttSettings
from trueup.settings.fit_options import FIT_OPTIONS
from trueup.settings.formulas import FormulaSettings
from trueup.settings.sections import LimitSettings, Section, ServiceSettings, Silence, StoreSettings
from trueup.settings.template import section_of
from trueup.summary import Json
from trueup.times import parse_duration

_FIT_FIELDS: dict[str, Any] = {
    name: (entry.type | None, Field(None, gt=entry.above, lt=entry.below, description=entry.help))
    for name, entry in FIT_OPTIONS.items()
    if name != "exclude"  # row numbers belong to one file
}
_MEANS = {name: option.help for name, option in declared(MeanOptions).items()}


class _Pattern(Section):
    instrument: str = Field("*", description="The instruments meant; takes *, ? and [abc].")
    quantity: str = Field("*", description="The quantities meant.")


_FitSettings: Any = create_model("FitSettings", __base__=_Pattern, **_FIT_FIELDS)


class ChannelSettings(_FitSettings):
    """One ``[[channel]]`` block: which channels it matches, and how they are calibrated."""

    interpolate: bool | None = Field(None, description="Reprocessing interpolates in time.")
    gates: gating.Gates | None = Field(None, description="A calibration outside these is held.")
    qc: QualityTests | None = Field(None, description="Quality tests. None is on by default.")
    tolerance: float | None = Field(
        None, gt=0, allow_inf_nan=False, description="The error for a recommended interval."
    )
    colocation: str | None = Field(None, description="A growing campaign file to refit from.")
    window: str | None = Field(None, description="How much of its end to fit, such as 14d.")
    every: str | None = Field(None, description="How often to refit it.")
    reading_stamp: Literal["start", "end"] | None = Field(None, description=_MEANS["reading_stamp"])
    step: str | None = Field(None, description=_MEANS["step"])
    max_gap: str | None = Field(None, description=_MEANS["max_gap"])
    silence: Silence | None = Field(
        None, description='How long it may send nothing, or "off". Default: by its usual step.'
    )
    retired: bool | None = Field(None, description="It is out of use: not silent, and not overdue.")

    @field_validator("valid_for", "window", "every", "step", "max_gap")
    @classmethod
    def _is_a_duration(cls, text: str, info: ValidationInfo) -> str:
        parse_duration(text, str(info.field_name))
        return text

    @field_validator("standard", "trust_range", mode="before")
    @classmethod
    def _one_or_several(cls, names: object) -> object:
        return [names] if isinstance(names, str) else names

    @model_validator(mode="after")
    def _window_has_a_file(self) -> Self:
        if self.colocation is not None and self.window is None:
            raise ValueError('colocation needs a window beside it, such as window = "14d"')
        return self

    def matches(self, instrument_id: str, quantity: str) -> bool:
        """Whether both shell-style patterns match the channel."""
        return fnmatchcase(instrument_id, self.instrument) and fnmatchcase(quantity, self.quantity)


class Settings(Section):
    """Everything that trueup.toml can say."""

    timezone: str | None = Field(default=None, description="The zone of times with no offset.")
    level: float = Field(default=0.95, gt=0, lt=1, description="The intervals' coverage.")
    reprocess: bool = Field(default=False, description="Reprocess after recalibrating.")
    channel: list[ChannelSettings] = Field(
        default=[], description="How to calibrate. Every block that matches applies, in order."
    )
    derive: list[FormulaSettings] = Field(default=[], description="A formula for `trueup derive`.")
    dask: str | None = Field(default=None, description="A Dask scheduler, as tcp://host:8786.")
    store: StoreSettings = StoreSettings()
    limits: LimitSettings = LimitSettings()
    service: ServiceSettings = ServiceSettings()
    inbox: InboxSettings = InboxSettings()
    http: HttpSettings = HttpSettings()
    mqtt: MqttSettings | None = None
    #: The sections of the other feeds, as written.
    _feeds: Json = PrivateAttr(default={})

    def of_feed(self, name: str, model: type[Section] | None = None) -> Any:
        """A feed's section, or None if the feed is not wanted.

        A feed that defines its section in its own file gives that `model`, to have it checked.
        """
        if name in Settings.model_fields:
            return getattr(self, name)
        if name not in self._feeds or model is None:
            return self._feeds.get(name)
        whole = with_sections({name: model})
        return getattr(_checked(whole, {name: self._feeds[name]}, "trueup.toml"), name)

    def fit_options(self, instrument_id: str, quantity: str, overrides: Mapping[str, Any]) -> Json:
        """A channel's options: matching blocks, later over earlier, then `overrides` over all."""
        options: Json = {}
        for block in self.channel:
            if block.matches(instrument_id, quantity):
                options |= block.model_dump(include=set(_FIT_FIELDS), exclude_none=True)
        return options | {name: value for name, value in overrides.items() if value is not None}

    def judge(self, calibration: Calibration, as_found: AsFound) -> list[gating.GateResult]:
        """The results of the channel's gates: those of matching blocks, later over earlier."""
        limits: Json = {}
        for block in self.channel:
            if block.gates and block.matches(calibration.instrument_id, calibration.quantity):
                limits |= block.gates.model_dump(exclude_none=True)
        return gating.judge(calibration, as_found, limits)

    def averaging(
        self, instrument_id: str, quantity: str, overrides: Mapping[str, Any], step: float = 0.0
    ) -> Averaging:
        """How a channel is averaged. `step` is its usual one, which holds unless one is stated."""

        def setting(name: str) -> Any:
            return overrides.get(name) or self.of_channel(instrument_id, quantity, name)

        def microseconds(name: str) -> int | None:
            text = setting(name)
            return text and round(parse_duration(text, name).total_seconds() * 1e6)

        ends, step = setting("reading_stamp") == "end", microseconds("step") or step
        return Averaging(setting("average"), ends, step, microseconds("max_gap"))

    def quality_tests(self, instrument_id: str, quantity: str) -> QualityTests | None:
        """The channel's tests, each from the last matching block that names it; else None."""
        blocks = (block for block in self.channel if block.matches(instrument_id, quantity))
        return QualityTests.merged(block.qc for block in blocks if block.qc)

    def of_channel(self, instrument_id: str, quantity: str, name: str) -> Any:
        """One setting, from the last matching block that has it; else None."""
        for block in reversed(self.channel):
            if getattr(block, name) is not None and block.matches(instrument_id, quantity):
                return getattr(block, name)
        return None


def with_sections(sections: Mapping[str, type[Section]]) -> type[Settings]:
    """`Settings`, with the sections that feeds define in their own files."""
    fields: Json = {name: (model | None, None) for name, model in sections.items()}
    return create_model("Settings", __base__=Settings, **fields)


def _others() -> list[str]:
    return [name for name in FEEDS if name not in Settings.model_fields]


def store_folder(store: str | Path | None) -> Path:
    """Where the store is, without opening or creating it."""
    return Path(store or os.environ.get("TRUEUP_STORE") or "trueup-store").expanduser()


def load_settings(store: str | Path | None) -> Settings:
    """Read a store's trueup.toml; a store without one has the defaults."""
    path = store_folder(store) / "trueup.toml"
    if not path.is_file():
        return Settings()
    try:
        written = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct that line.") from None
    feeds = {name: written.pop(name) for name in _others() if name in written}
    settings = _checked(Settings, written, path)
    settings._feeds = feeds
    return settings


def _checked(model: type[Settings], written: Json, path: str | Path) -> Settings:
    try:
        return model.model_validate(written)
    except ValidationError as error:
        faults = "; ".join(_describe(fault, model) for fault in error.errors())
        raise InputError(f"{path}: {faults}") from None


def _describe(fault: Mapping[str, Any], section: Any) -> str:
    """One of pydantic's findings about `section`, in the words of the file."""
    path, place, key = [], "", None
    for part in fault["loc"]:
        field = section.model_fields.get(part) if isinstance(part, str) else None
        if inner := field and section_of(field.annotation):
            section, many = inner, get_origin(field.annotation) in (list, tuple)
            path.append(part)
            name = f"[[{'.'.join(path)}]]" if many else f"[{'.'.join(path)}]"
            place = place if "block" in place else name
        elif isinstance(part, int):
            place += f" block {part + 1}"
        else:
            key = part
            break
    cause, within = fault["msg"].removeprefix("Value error, "), place and f" in {place}"
    if key is None:
        if fault["type"] in ("list_type", "tuple_type"):
            return f"write each {path[-1]} block as {place}, with two pairs of brackets"
        return f"{place}: {cause}"
    if fault["type"] == "missing":
        return f"the setting {key!r}{within} is required"
    if fault["type"] != "extra_forbidden":
        return f"{key} = {fault['input']!r}{within} cannot be used: {cause}"
    homes: dict[str, type[BaseModel]] = {
        "at the top of the file": Settings,
        f"above [{'.'.join(path)}]"
        if section in (gating.Gates, QualityTests)
        else "in a [[channel]] block": ChannelSettings,
        "under [channel.gates]": gating.Gates,
        "under [channel.qc]": QualityTests,
    }
    for where, home in homes.items():
        if key in home.model_fields and (home is Settings or path[:1] in ([], ["channel"])):
            return f"the setting {key!r}{within} belongs {where}"
    known = [*section.model_fields, *(_others() if section is Settings else ())]
    close = difflib.get_close_matches(key, known, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"the settings are {', '.join(known)}"
    return f"unknown setting {key!r}{within}: {hint}"
