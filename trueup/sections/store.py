"""The [store] section of trueup.toml."""

from pydantic import Field

from trueup.sections import Section


class StoreSettings(Section):
    """Where the ledger and the files are, if not in the store's folder."""

    ledger: str | None = Field(default=None, description="A PostgreSQL URL, without password.")
    files: str | None = Field(default=None, description="A place such as s3://bucket/prefix.")
