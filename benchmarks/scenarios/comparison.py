"""Three instruments and a reference, all with error; the first instrument's readings are scored."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.scenarios import READINGS, Draw, Scenario
from trueup import Calibration, Comparison
from trueup.fitting.comparison import Aligned
from trueup.schemas.screen import Checked

OFFSETS, GAINS = np.array([0, 2, -1, 0.5]), np.array([1, 1.2, 0.9, 1.05])
SDS = np.array([1.5, 2.0, 1.0, 3.0])
RATIOS = dict(zip("abc", (SDS[1:] / SDS[0]) ** 2, strict=True))


@dataclass(frozen=True)
class Compared(Scenario):
    """`options` are those of `trueup.compare`."""

    def fit(self, campaign: pd.DataFrame) -> Calibration:
        rows = campaign.assign(
            reading=campaign["a"], instrument_id="a", quantity="value", input_row=campaign.index + 1
        )
        return Comparison(Aligned(campaign, Checked(rows)), **self.options).calibration("a")


def draw(rng: np.random.Generator, n: int) -> Draw:
    values = rng.normal(OFFSETS + GAINS * rng.uniform(10, 60, (n, 1)), SDS)
    truth = rng.uniform(10, 60, READINGS)
    feed = pd.DataFrame({"reading": rng.normal(OFFSETS[1] + GAINS[1] * truth, SDS[1])})
    return pd.DataFrame(values, columns=["reference", *"abc"]), feed, truth


SIZES = (15, 50)
SCENARIOS = [
    Compared("compare, corrected score", draw, SIZES, {"ratio": RATIOS}, quick=15),
    Compared("compare, ml", draw, SIZES, {"ratio": RATIOS, "estimator": "ml"}),
    Compared("compare, moments", draw, SIZES, {"ratio": RATIOS, "estimator": "moments"}),
    Compared("compare, free variances", draw, SIZES, {"ratio": "free"}, "at least"),
    Compared("compare, no ratio given", draw, SIZES, {}, "at least"),
]
