"""What every section of trueup.toml has in common."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A table of trueup.toml. An unknown key, or a value of the wrong type, is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)
