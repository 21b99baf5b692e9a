"""One straight-line instrument, in the form that each method asks for."""

import numpy as np
import pandas as pd

U_REFERENCE, U_READING = 0.2, 0.4
RATIO_METHODS = {
    "deming",
    "wald",
    "bartlett",
    "housner-brennan",
    "theil",
    "hemelrijk",
    "passing-bablok",
}


def campaign_for(method, slope=1.1, reference_unit=1, reading_unit=1):
    """A campaign of reading = 2 + slope·reference, and the options with which to fit it."""
    rng = np.random.default_rng(0)
    truth = np.linspace(10, 100, 30)
    campaign = pd.DataFrame(
        {
            "reference": rng.normal(truth, U_REFERENCE) * reference_unit,
            "reading": rng.normal(2 + slope * truth, U_READING) * reading_unit,
        }
    )
    u_reference, u_reading = U_REFERENCE * reference_unit, U_READING * abs(reading_unit)
    options = {"ratio": (u_reading / u_reference) ** 2} if method in RATIO_METHODS else {}
    if method == "passing-bablok":  # the classical form needs both axes in one unit
        options["equivariant"] = True
    if method == "york":
        campaign = campaign.assign(u_reference=u_reference, u_reading=u_reading)
    if method == "series":
        campaign = campaign.assign(series=np.arange(30) % 5)
    if method == "multivariate":
        campaign = campaign.rename(columns={"reference": "reference_value", "reading": "reading_a"})
        options = {"cov_reference": [[u_reference**2]], "cov_reading": [[u_reading**2]]}
    return campaign, options


def feed_for(method, readings):
    return pd.DataFrame({"reading_a" if method == "multivariate" else "reading": readings})
