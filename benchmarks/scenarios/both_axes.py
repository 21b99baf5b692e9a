"""Normal errors on the reference as well as on the readings: Deming's and York's fits."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.scenarios import READINGS, Draw, Scenario
from benchmarks.scenarios.least_squares import Curve, cubic, growing, line


def both(
    curve: Curve, u_reference: Curve, u_reading: Curve, stated: bool = False, repeats: int = 1
) -> Callable[[np.random.Generator, int], Draw]:
    """n samples from 10 to 100, each measured `repeats` times; the feed states no uncertainty."""

    def draw(rng: np.random.Generator, n: int) -> Draw:
        x, truth = np.repeat(np.linspace(10, 100, n), repeats), rng.uniform(10, 100, READINGS)
        campaign = {
            "reference": rng.normal(x, u_reference(x)),
            "reading": rng.normal(curve(x), u_reading(x)),
        }
        if stated:
            campaign |= {"u_reference": u_reference(x), "u_reading": u_reading(x)}
        if repeats > 1:
            campaign["series"] = np.repeat(np.arange(n), repeats)
        feed = {"reading": rng.normal(curve(truth), u_reading(truth))}
        return pd.DataFrame(campaign), pd.DataFrame(feed), truth

    return draw


def constant(sd: float) -> Curve:
    return lambda x: np.full(len(x), sd)


def share(cv: float) -> Curve:
    return lambda x: cv * x


SIZES = (15, 50)
PLAIN = both(line, constant(2), constant(3))
DEMING = {"method": "deming", "ratio": 2.25}
YORK = {"method": "york"}
YORK_LINE = both(line, share(0.03), growing, stated=True)
YORK_CUBIC = both(cubic, share(0.015), growing, stated=True)
SCENARIOS = [
    Scenario("deming, ratio given", PLAIN, SIZES, DEMING, quick=15),
    Scenario("deming, inverse", PLAIN, SIZES, DEMING | {"direction": "inverse"}),
    Scenario("deming, jackknife", PLAIN, SIZES, DEMING | {"jackknife": True}),
    Scenario(
        "deming, noisy reference",
        both(line, constant(8), constant(4)),
        SIZES,
        DEMING | {"ratio": 0.25},
    ),
    Scenario(
        "deming, weighted",
        both(lambda x: 1.1 * x, share(0.04), share(0.06)),
        SIZES,
        DEMING | {"weighted": True},
    ),
    Scenario(
        "deming, duplicates",
        both(line, constant(2), constant(3), repeats=2),
        SIZES,
        {"method": "deming", "replicates": True},
    ),
    Scenario("deming, no ratio", PLAIN, SIZES, {"method": "deming"}, "at least"),
    Scenario("york, line", YORK_LINE, SIZES, YORK, quick=15),
    Scenario("york, line, inverse", YORK_LINE, SIZES, YORK | {"direction": "inverse"}),
    Scenario("york, noisy reference", both(line, constant(8), constant(4), True), SIZES, YORK),
    Scenario("york, cubic", YORK_CUBIC, SIZES, YORK | {"model": "poly:3"}),
]
