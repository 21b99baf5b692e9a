"""A campaign that is drawn from an export leaves out what tests and people flagged."""

import numpy as np
import pandas as pd
import pyarrow as pa

from trueup.correction.flags import GOOD, Reason
from trueup.schemas.columns import own_name
from trueup.store.flags import ACCEPTED
from trueup.store.marks import BELOW_DETECTION_LIMIT

#: The reasons that are no fault of the reading itself.
_OTHERS = {"", BELOW_DETECTION_LIMIT, ACCEPTED, *(str(each.name).lower() for each in Reason)}


def flagged_rows(raw: pa.Table, name: str) -> tuple[np.ndarray, list[str]]:
    """Which rows of a file to leave out, and a notice if there are any."""
    columns = {own_name(raw, each): each for each in raw.column_names}
    if not {"flag", "reasons", "calibration_id"} <= columns.keys():
        return np.zeros(len(raw), bool), []
    flag = pd.to_numeric(raw[columns["flag"]].to_pandas(), errors="coerce").to_numpy()
    which, texts = pd.factorize(raw[columns["reasons"]].cast(pa.string()).fill_null("").to_pandas())
    faulty = np.array([not {*text.split(",")} <= _OTHERS for text in texts])[which] & (flag != GOOD)
    told = f"{name}: {faulty.sum():,} rows that a test or a person flagged are left out."
    return faulty, [told] if faulty.any() else []
