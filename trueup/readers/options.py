"""The options of `trueup.options.ReadOptions`, as a job passes them to the readers."""

from dataclasses import dataclass
from typing import Literal

from trueup.options import ReadOptions, listed


def value_columns(options: ReadOptions) -> list[str]:
    """Every way in which the options may be naming a column of readings or references."""
    values = [*listed(options.reading), *listed(options.instrument_column)]
    return [*values, *(v.partition("=")[2] for v in values), *listed(options.reference)]


Purpose = Literal["any", "feed", "comparison"]


@dataclass(frozen=True)
class JobOptions(ReadOptions):
    """The user's options, with what the job knows besides."""

    purpose: Purpose = "any"
    #: The zone is only the store's setting, which gives way to one that the file states.
    zone_is_default: bool = False
    #: Columns that the job will look up under the file's own names.
    reserved: tuple[str, ...] = ()
    #: The file is a longer one's first rows and its latest, with others left out between them.
    excerpt: bool = False

    @classmethod
    def of(cls, options: ReadOptions | None) -> "JobOptions":
        """The same options, for no job in particular unless they already name one."""
        return options if isinstance(options, cls) else cls(**vars(options or ReadOptions()))
