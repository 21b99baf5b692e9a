"""The [http] section of trueup.toml."""

from pydantic import Field

from trueup.settings.section import Section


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
