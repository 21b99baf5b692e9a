"""What the sections of trueup.toml have in common, and the sections [store] and [service]."""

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
    """Where the ledger and the files are, if not in the store's folder."""

    ledger: str | None = Field(default=None, description="A PostgreSQL URL, without password.")
    files: str | None = Field(default=None, description="A place such as s3://bucket/prefix.")

    # Of the whole section, since the message for one setting would quote its value.
    @model_validator(mode="after")
    def _has_no_password(self) -> Self:
        if re.search(r"://[^/@]*:.*@|password=", self.ledger or "", re.IGNORECASE):
            raise ValueError(
                "take the password out of ledger, and put it in $PGPASSWORD or ~/.pgpass, "
                "or the whole URL in $TRUEUP_LEDGER"
            )
        return self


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


Schedule = Annotated[str, AfterValidator(_is_a_schedule)]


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
    compact: Schedule = Field(default="10min", description="When small files are joined.")
    verify: Schedule = Field(default="03:00", description="When the store is verified.")
    silence: str = Field(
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

    @field_validator("silence")
    @classmethod
    def _is_a_duration(cls, text: str) -> str:
        if text != "off":
            parse_duration(text, "silence")
        return text

    @field_validator("prefect_history")
    @classmethod
    def _is_long_enough(cls, text: str) -> str:
        if parse_duration(text, "prefect_history") < timedelta(hours=2):
            raise InputError("Prefect clears its history once an hour. Give 2h or more")
        return text
