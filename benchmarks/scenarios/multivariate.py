"""p references from q readings, with correlated normal errors on both sides."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.scenarios import READINGS, Draw, Scenario

SLOPES = np.array([[1.2, -0.4, 0.3], [0.3, 0.9, -0.5], [-0.6, 0.5, 0.8]])
COV_REFERENCE = 0.09 * np.array([[1, 0.3, 0], [0.3, 1.5, 0.2], [0, 0.2, 0.8]])
COV_READING = 0.16 * np.array([[1, 0.4, -0.2], [0.4, 2, 0.3], [-0.2, 0.3, 1.2]])
#: Turns two true quantities into three readings, of which one is redundant.
REDUNDANT = np.array([[1.0, 0, 0.7], [0, 1, 0.5]])


def table(role: str, values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, columns=[f"{role}_{name}" for name in "abc"[: values.shape[1]]])


def sensors(
    p: int, q: int, repeats: int = 1, redundant: bool = False
) -> Callable[[np.random.Generator, int], Draw]:
    """n samples, each measured `repeats` times."""
    mixing = REDUNDANT if redundant else np.eye(q)
    u, v = np.linalg.cholesky(COV_REFERENCE[:p, :p]), np.linalg.cholesky(COV_READING[:q, :q])

    def draw(rng: np.random.Generator, n: int) -> Draw:
        rows = np.concatenate([np.repeat(np.arange(n), repeats), n + np.arange(READINGS)])
        eta = (rng.uniform(10, 30, (n + READINGS, len(mixing))) @ mixing)[rows]
        truth, end = 2 + eta @ SLOPES[:p, :q].T, n * repeats
        readings = table("reading", eta + rng.normal(size=eta.shape) @ v.T)
        references = table("reference", truth[:end] + rng.normal(size=(end, p)) @ u.T)
        campaign = references.join(readings)
        if repeats > 1:
            campaign["series"] = rows[:end].astype(str)
        return campaign, readings[end:], truth[end:].ravel()

    return draw


def given(p: int, q: int) -> dict[str, object]:
    return {
        "method": "multivariate",
        "cov_reference": COV_REFERENCE[:p, :p].tolist(),
        "cov_reading": COV_READING[:q, :q].tolist(),
    }


SIZES, ESTIMATED = (15, 50), {"method": "multivariate"}
SCENARIOS = [
    Scenario(
        "multivariate, 2 from 2", sensors(2, 2), SIZES, given(2, 2), quick=15, quick_campaigns=100
    ),
    Scenario("multivariate, 2 from 3", sensors(2, 3), SIZES, given(2, 3)),
    Scenario("multivariate, 3 from 2", sensors(3, 2), SIZES, given(3, 2)),
    Scenario("multivariate, redundant", sensors(2, 3, redundant=True), SIZES, given(2, 3)),
    Scenario("multivariate, duplicates", sensors(2, 2, 2), SIZES, ESTIMATED),
    Scenario("multivariate, redundant duplicates", sensors(2, 3, 2, True), SIZES, ESTIMATED),
]
