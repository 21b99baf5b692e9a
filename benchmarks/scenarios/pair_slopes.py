"""Theil's and Passing–Bablok's lines, with normal errors on both axes."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.scenarios import READINGS, Draw, Scenario

SIZES = (15, 50)
FORMS = {
    "theil": {"method": "theil"},
    "theil incomplete": {"method": "theil", "incomplete": True},
    "passing-bablok": {"method": "passing-bablok"},
    "passing-bablok equivariant": {"method": "passing-bablok", "equivariant": True},
}


def along(slope: float, step: float = 0.0) -> Callable[[np.random.Generator, int], Draw]:
    """Errors of 0.5 on both axes, which leave the points in order, rounded to any `step`."""

    def draw(rng: np.random.Generator, n: int) -> Draw:
        def seen(true: np.ndarray) -> np.ndarray:
            values = rng.normal(true, 0.5)
            return step * np.round(values / step) if step else values

        x, truth = np.linspace(0, 100, n), rng.uniform(0, 100, READINGS)
        campaign = pd.DataFrame({"reference": seen(x), "reading": seen(2 + slope * x)})
        return campaign, pd.DataFrame({"reading": seen(2 + slope * truth)}), truth

    return draw


SCENARIOS = [
    scenario
    for name, form in FORMS.items()
    for scenario in (
        Scenario(
            f"{name}, ratio given",
            along(1.1),
            (*SIZES, 200),
            {**form, "ratio": 1.0},
            quick=15 if len(form) == 1 else None,
        ),
        Scenario(f"{name}, no ratio, falling", along(-1.1), SIZES, form, "at least"),
        Scenario(f"{name}, rounded", along(1.004, 1.0), SIZES, {**form, "ratio": 1.0}, "at least"),
    )
]
