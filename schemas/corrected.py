"""The corrected table: a feed's rows with their results."""

import pyarrow as pa

from trueup.schemas.feed import FEED_ARROW, NAME

RESULT_ARROW = pa.schema(
    [
        ("corrected", pa.float64()),
        ("variance", pa.float64()),
        ("variance_random", pa.float64()),
        ("variance_systematic", pa.float64()),
        ("dof", pa.float64()),
        ("lower", pa.float64()),
        ("upper", pa.float64()),
        ("flag", pa.int8()),
        ("reasons", NAME),
        ("calibration_id", NAME),
        ("covariance", pa.map_(pa.string(), pa.float64())),
    ]
)
CORRECTED_ARROW = pa.schema([*FEED_ARROW, *RESULT_ARROW, pa.field("input_id", NAME)])
