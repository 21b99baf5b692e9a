"""The feed: field readings to correct."""

import pyarrow as pa

NAME = pa.dictionary(pa.int32(), pa.string())
FEED_ARROW = pa.schema(
    [
        ("instrument_id", NAME),
        ("quantity", NAME),
        ("timestamp", pa.timestamp("us", "UTC")),
        ("reading_id", pa.string()),
        ("reading", pa.float64()),
        ("n_readings", pa.int32()),
        ("u_reading", pa.float64()),
        ("weight", pa.float64()),
        ("unit", NAME),
        ("covariates", pa.map_(pa.string(), pa.float64())),
        ("labels", pa.map_(pa.string(), pa.string())),
        ("input_row", pa.int64()),
    ]
)
