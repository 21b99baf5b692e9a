"""The table of feeds, and the sections of trueup.toml for those that come with trueup."""

from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Self, get_type_hints

from pydantic import (
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from trueup.options import ReadOptions
from trueup.settings.sections import Section
from trueup.summary import Json

#: Each feed's section of trueup.toml, and its class: see `Feed` in trueup/service/feeds.py.
#: Like an entry point, a class is only named here. The service alone loads it.
FEEDS = {
    "inbox": "trueup.feeds.inbox:InboxFeed",
    "http": "trueup.web.feed:HttpFeed",
    "mqtt": "trueup.feeds.mqtt:MqttFeed",
}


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
        given = self.model_extra or {}
        kinds = get_type_hints(ReadOptions)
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

    def for_file(self, name: str) -> tuple[bool, Json]:
        """Whether a text file of this name is followed, and its file options."""
        options: Json = {}
        for block in self.files:
            if fnmatchcase(name, block.pattern):
                options |= block.model_dump(exclude={"pattern"}, exclude_unset=True)
        return options.pop("follow", True), options


class HttpSettings(Section):
    """The HTTP interface: readings and campaigns in, queries and metrics out."""

    host: str = Field(
        default="127.0.0.1",
        min_length=1,
        description="The address to listen on. Any but a loopback address needs a token.",
    )
    port: int = Field(default=8765, ge=0, le=65535, description="The port; 0 takes a free one.")
    token_env: str = Field(
        default="TRUEUP_HTTP_TOKEN", description="The environment variable that holds the token."
    )
    token_file: str | None = Field(
        default=None,
        description="A file that holds the token instead; a relative path starts at the store.",
    )
    max_body_bytes: int = Field(default=32 << 20, gt=0, description="The largest request body.")
    max_rows: int = Field(default=250_000, gt=0, description="The most rows in a posted file.")


PLACEHOLDERS = ("{instrument}", "{quantity}")


class MqttSettings(Section):
    """Readings from an MQTT 5 broker."""

    host: str = Field("127.0.0.1", min_length=1, description="The broker's name or address.")
    port: int = Field(1883, ge=1, le=65535, description="Its port; usually 8883 with TLS.")
    client_id: str = Field(
        "trueup", min_length=1, description="Names the session at the broker: one for each store."
    )
    topic: str = Field(
        "trueup/readings/{instrument}/{quantity}",
        min_length=1,
        description="Where readings arrive. May hold the wildcards + and #.",
    )
    reading: str | list[str] = Field(
        [],
        description='The keys that hold readings, each as "KEY" or "QUANTITY=KEY", if not "value".',
    )
    missing: str | float | list[str | float] = Field(
        [], description="Values that mean missing, such as -999."
    )
    output: str = Field(
        "trueup/corrected/{instrument}/{quantity}",
        description='Where corrected readings are published; "" for nowhere.',
    )
    output_qos: int = Field(
        1, ge=0, le=1, description="1 lets the broker keep the output for absent subscribers."
    )
    receive_maximum: int = Field(
        10_000, ge=1, le=65535, description="The most messages that may await their commit."
    )
    max_payload: int = Field(
        262_144, ge=1, description="A payload of more bytes than this is quarantined."
    )
    username: str | None = Field(None, description="The user to log in as.")
    password_env: str = Field(
        "TRUEUP_MQTT_PASSWORD", description="The environment variable that holds the password."
    )
    password_file: str | None = Field(None, description="A file that holds it instead.")
    tls: bool = Field(False, description="Encrypt, and check the broker's certificate and name.")
    ca_file: str | None = Field(None, description="Authorities to trust, if not the system's.")
    cert_file: str | None = Field(None, description="A client certificate (PEM).")
    key_file: str | None = Field(None, description="Its unencrypted key, if in a separate file.")

    @field_validator("topic", "output")
    @classmethod
    def _is_a_template(cls, template: str, info: ValidationInfo) -> str:
        levels = template.split("/")
        allowed = (*PLACEHOLDERS, "+", "#") if info.field_name == "topic" else PLACEHOLDERS
        if (
            any(level not in allowed and set(level) & set("{}+#") for level in levels)
            or any(levels.count(name) > 1 for name in PLACEHOLDERS)
            or "#" in levels[:-1]
        ):
            raise ValueError(
                f"only {', '.join(allowed)} can stand for text, each as a whole level between "
                "slashes; a name can be used once, and # only at the end"
            )
        if template.startswith("$") or not template.isprintable() or len(template) > 1000:
            raise ValueError("must be at most 1,000 printable characters, and not start with $")
        return template

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.output and _overlap(self.topic.split("/"), self.output.split("/")):
            raise ValueError(
                "'output' can match 'topic', so corrected readings would come back as new ones: "
                "give them different prefixes"
            )
        keys = [self.reading] if isinstance(self.reading, str) else self.reading
        if (len(keys) > 1 or "=" in "".join(keys)) and "{quantity}" in self.topic:
            raise ValueError(
                "'reading' names the quantities, so 'topic' cannot: give one without {quantity}, "
                'such as topic = "sensors/{instrument}"'
            )
        if (self.ca_file or self.cert_file) and not self.tls:
            raise ValueError("'ca_file' and 'cert_file' need tls = true")
        if self.key_file and not self.cert_file:
            raise ValueError("'key_file' needs 'cert_file'")
        if self.password_file and not self.username:
            raise ValueError("'password_file' needs 'username'")
        return self


def _overlap(topic: list[str], output: list[str]) -> bool:
    if topic[-1] == "#":
        topic, output = topic[:-1], output[: len(topic) - 1]
    return len(topic) == len(output) and all(
        a == b or a in (*PLACEHOLDERS, "+") or b in PLACEHOLDERS
        for a, b in zip(topic, output, strict=True)
    )
