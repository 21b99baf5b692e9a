"""What the sections of trueup.toml have in common, and [store], [limits] and [service]."""

import re
from datetime import time, timedelta
from typing import Annotated, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator

from trueup.errors import InputError
from trueup.times import parse_duration


class Section(BaseModel):
    """A table of trueup.toml. An unknown key, or a value of the wrong type, is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class StoreSettings(Section):
    """Where the ledger and the files are, if not in the store's folder, and how they age."""

    ledger: str | None = Field(default=None, description="A PostgreSQL URL, without password.")
    files: str | None = Field(default=None, description="A place such as s3://bucket/prefix.")
    seal: str = Field(
        default="60s",
        description='How long a live reading may wait for its Parquet file. "0s": not at all.',
    )
    retention: str | None = Field(
        default=None,
        description="How long superseded versions and quarantined rows are kept; else for ever.",
    )

    @property
    def seal_seconds(self) -> float:
        if re.fullmatch(r"0+\s*(s|min)?", self.seal):
            return 0.0
        return parse_duration(self.seal, "seal").total_seconds()

    @property
    def retention_period(self) -> timedelta | None:
        return None if self.retention is None else parse_duration(self.retention, "retention")

    @model_validator(mode="after")
    def _has_durations(self) -> Self:
        _ = self.seal_seconds, self.retention_period
        return self

    # Of the whole section, since the message for one setting would quote its value.
    @model_validator(mode="after")
    def _has_no_password(self) -> Self:
        if re.search(r"://[^/@]*:.*@|password=", self.ledger or "", re.IGNORECASE):
            raise ValueError(
                "take the password out of ledger, and put it in $PGPASSWORD or ~/.pgpass, "
                "or the whole URL in $TRUEUP_LEDGER"
            )
        return self


class LimitSettings(Section):
    """How much that is new the feeds may bring. Rows past a limit are quarantined."""

    channels: int = Field(
        default=100_000,
        ge=0,
        description="Channels in the store. Instruments with a calibration are let in past it.",
    )
    quantities: int = Field(default=5000, ge=0, description="Channels of one instrument.")
    columns: int = Field(
        default=4000,
        ge=0,
        description="Extra columns in the store. Half is kept for instruments with a calibration.",
    )
    instrument_columns: int = Field(
        default=500, ge=0, description="Extra columns that one instrument is the first to bring."
    )
    name_length: int = Field(
        default=256,
        ge=1,
        le=256,
        description="Characters in the name of an instrument, quantity or column: at most 256.",
    )
    space_days: float = Field(
        default=30, ge=0, description="The status warns if the disk will be full in fewer days."
    )


_WHEN = 'An interval such as "1h", a time of day such as "03:00", or "off".'


def parse_schedule(text: str) -> timedelta | time | None:
    """An interval, a time of day, or None for ``off``."""
    if text == "off":
        return None
    if re.fullmatch(r"([01][0-9]|2[0-3]):[0-5][0-9]", text):
        return time.fromisoformat(text)
    try:
        interval = parse_duration(text, "schedule")
    except InputError:
        raise InputError(f"it is not a schedule. {_WHEN}") from None
    if interval < timedelta(seconds=10):
        raise InputError("a run takes seconds to start. Give an interval of 10s or more")
    return interval


def _is_a_schedule(text: str) -> str:
    parse_schedule(text)
    return text


def _is_a_silence(text: str) -> str:
    if text != "off":
        parse_duration(text, "silence")
    return text


Schedule = Annotated[str, AfterValidator(_is_a_schedule)]
Silence = Annotated[str, AfterValidator(_is_a_silence)]


class ServiceSettings(Section):
    """When `trueup serve` looks for work to do, and when it reports a silent feed."""

    recalibrate: Schedule = Field(
        default="5min", description=f"When the inbox's campaigns are fitted. {_WHEN}"
    )
    reprocess: Schedule = Field(
        default="1h",
        description="When out-of-date readings are corrected again, if reprocess = true at the "
        "top of this file.",
    )
    qc: Schedule = Field(default="1min", description="When new readings get any quality tests.")
    compact: Schedule = Field(default="10min", description="When small files are joined.")
    verify: Schedule = Field(
        default="03:00", description="When what is new, and a share of the old, is verified."
    )
    backup: Schedule = Field(default="02:00", description="When it is backed up to backup_to.")
    backup_to: str | None = Field(default=None, description="A folder, on another disk.")
    silence: Silence = Field(
        default="1h", description='How long a feed may be silent before it is reported, or "off".'
    )
    prefect_port: int = Field(
        default=4200,
        ge=0,
        le=65535,
        description="The port of the local Prefect server, if none is configured. 0: any free one.",
    )
    prefect_history: str = Field(
        default="30d", description="How long the local Prefect server keeps runs, logs and events."
    )

    @field_validator("prefect_history")
    @classmethod
    def _is_long_enough(cls, text: str) -> str:
        if parse_duration(text, "prefect_history") < timedelta(hours=2):
            raise InputError("Prefect clears its history once an hour. Give 2h or more")
        return text
