"""A standard: a reference whose error is shared by every calibration made against it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from trueup.correction.canonical import content_id, filled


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

    @cached_property
    def id(self) -> str:
        """A hash of the content. It names the error that the calibrations share."""
        return content_id(filled(self.document()))

    def document(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
