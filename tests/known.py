"""Loading the public data sets that have known answers."""

import json

import numpy as np
import pandas as pd

NAMES = {"x": "reference", "y": "reading", "u_x": "u_reference", "u_y": "u_reading"}


def load(shared, name):
    """The data set, such as "nist/norris", as a campaign, and its description."""
    path = shared / "reference" / name
    table = pd.read_csv(path.with_suffix(".csv"))
    return table.rename(columns=NAMES), json.loads(path.with_suffix(".json").read_text("utf-8"))


def digits(found, certified):
    """NIST's measure: the fewest agreeing digits, by absolute error where the value is zero."""
    found, certified = np.asarray(found, float), np.asarray(certified, float)
    error = np.abs(found - certified) / np.where(certified == 0, 1, np.abs(certified))
    return float(-np.log10(max(error.max(), 1e-15)))
