"""A standard: a reference whose error is shared by every calibration made against it."""

from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property

import numpy as np
import pandas as pd

from trueup.correction.canonical import content_id, filled
from trueup.errors import InputError

#: A campaign's first and last time.
Period = tuple[datetime, datetime]
_TIME = "%Y-%m-%dT%H:%M:%SZ"


@dataclass(frozen=True)
class Standard:
    """One certificate of a standard. A new certificate is a new error, under the same name."""

    name: str
    #: Its standard uncertainty is `constant` + `relative` · |value|.
    constant: float
    relative: float = 0.0
    dof: float = np.inf
    #: The unit of `constant`. If there is none, it is that of the campaign's reference.
    unit: str | None = None
    valid_from: pd.Timestamp | None = None
    valid_to: pd.Timestamp | None = None
    #: The hash of the certificate's file.
    certificate_sha256: str | None = None

    def __post_init__(self) -> None:
        sizes = self.constant, self.relative
        if not (min(sizes) >= 0 and 0 < sum(sizes) < np.inf):
            raise InputError(f"Standard {self.name!r} needs an uncertainty above zero.")
        if not self.dof > 0:
            raise InputError(f"--dof is {self.dof}. Give a number above zero.")

    @cached_property
    def id(self) -> str:
        """A hash of the content. It names the error that the calibrations share."""
        return content_id(filled(self.document()))

    @property
    def uncertainty(self) -> str:
        """Its standard uncertainty in words, as "0.1 degC + 2%"."""
        constant = [f"{self.constant:.6g} {self.unit or ''}".strip()] if self.constant else []
        return " + ".join(constant + ([f"{100 * self.relative:.6g}%"] if self.relative else []))

    def covers(self, time: datetime) -> bool:
        """Whether the certificate is valid at this time."""
        return self.lapse((time, time)) is None

    def overlaps(self, other: "Standard") -> bool:
        """Whether there is a time at which both are valid."""
        starts = [each.valid_from for each in (self, other) if each.valid_from is not None]
        return not starts or (self.covers(max(starts)) and other.covers(max(starts)))

    def lapse(self, period: Period) -> str | None:
        """In words, how the certificate fails to cover a campaign; None if it covers all of it."""
        if self.valid_to is not None and self.valid_to <= period[1]:
            return f"standard {self.name!r} expired at {self.valid_to:{_TIME}}"
        if self.valid_from is not None and period[0] < self.valid_from:
            return f"standard {self.name!r} was not valid before {self.valid_from:{_TIME}}"
        return None

    def document(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def period_of_use(campaign: Period | None, start: datetime | None) -> Period:
    """When a standard was used: over the campaign, else at the calibration's start, else now."""
    return campaign or (start or datetime.now(UTC),) * 2
