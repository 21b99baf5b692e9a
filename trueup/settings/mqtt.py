"""The [mqtt] section of trueup.toml."""

from typing import Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from trueup.settings.section import Section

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
