"""The [store] section of trueup.toml."""

import re
from typing import Self

from pydantic import Field, model_validator

from trueup.settings.section import Section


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
