"""How often campaigns draw warnings: sound ones, and ones with a planted defect.

Run as `python -m benchmarks.false_alarms [campaigns]`; `--cost` times the checks instead.
"""

import sys
import time
from collections import Counter
from typing import Any

import numpy as np

from trueup.diagnostics import diagnose
from trueup.fitting.channel import check_usable
from trueup.fitting.specification import specify
from trueup.methods import estimator
from trueup.methods.fit import Fit
from trueup.methods.points import Points

SIZES = (6, 12, 30, 100, 1000)
LAYOUTS = ("plain", "timed", "replicates", "series", "sweeps", "stated")
#: Each defect, with the layout in which it is planted.
DEFECTS = {
    "lack_of_fit": "replicates",
    "outliers": "timed",
    "leverage": "plain",
    "unequal_scatter": "timed",
    "autocorrelation": "timed",
    "series_effects": "series",
    "hysteresis": "sweeps",
}


def campaign(rng: np.random.Generator, n: int, layout: str, defect: str = "") -> Points:
    """A line from 0 to 100 with a scatter of 1; every layout but two has hourly timestamps."""
    i, e = np.arange(n), rng.normal(size=n)
    x, series = np.linspace(0, 100, n), None
    if layout == "timed":
        x = rng.uniform(0, 100, n)
    elif layout == "replicates":
        levels = min(n // 2, 10)
        x = i * levels // n * 100 / (levels - 1)
    elif layout == "series":
        number = i * min(n // 3, 5) // n
        x, series = rng.permutation(x), number.astype(str)
    elif layout == "sweeps":
        x = 100 - np.abs(np.linspace(-100, 100, n + 1)[:-1])
    if defect == "lack_of_fit":
        e += 8 * (x / 50 - 1) ** 2
    elif defect == "outliers":
        e[rng.integers(n)] += 10
    elif defect == "leverage":
        x[-1] = 2000
    elif defect == "unequal_scatter":
        e *= 0.1 + 0.02 * x
    elif defect == "autocorrelation":
        e[0] /= 0.6
        for k in range(1, n):
            e[k] += 0.8 * e[k - 1]
    elif defect == "series_effects":
        e += 3 * rng.normal(size=5)[number]
    elif defect == "hysteresis":
        e += np.where(i <= n // 2, -2.0, 2.0)
    return Points(
        x,
        5 + 2 * x + e,
        i + 1,
        u_y=np.ones(n) if layout == "stated" else None,
        time=None if layout in ("plain", "stated") else 3600.0 * i,
        series=series,
    ).sorted()


def fitted(points: Points, method: str = "least-squares", model: str = "line", **own: Any) -> Fit:
    return estimator(method, own)(points, specify(model, points, {}), **own)


def rates(n: int, layout: str, defect: str, campaigns: int) -> Counter[str]:
    """How many campaigns drew "any" warning, each check's, and an "other" than the defect's."""
    rng, counts = np.random.default_rng([n, LAYOUTS.index(layout)]), Counter[str]()
    for _ in range(campaigns):
        points = campaign(rng, n, layout, defect)
        fit = fitted(points)
        report, warnings = diagnose(points, fit, "least-squares")
        warned = {name for name, check in report.items() if check.get("warned")}
        counts.update(warned)
        counts["any"] += bool(warnings or fit.warnings or check_usable(points, fit))
        counts["other"] += bool(warned - {defect})
    return counts


def cost() -> None:
    for n, layout, repeats in ((12, "plain", 300), (12, "series", 300), (10**6, "series", 1)):
        points = campaign(np.random.default_rng(0), n, layout)
        fit, start = fitted(points), time.process_time()
        for _ in range(repeats):
            diagnose(points, fit, "least-squares")
        print(f"{n} points, {layout}: {(time.process_time() - start) / repeats * 1e3:.1f} ms")


def main(campaigns: int) -> int:
    """Print the rates; fail if over one sound campaign in ten is warned in any cell."""
    print("| points |", " | ".join(map(str, SIZES)), "|\n" + "|---" * (len(SIZES) + 1) + "|")
    worst = 0.0
    for layout in LAYOUTS:
        shares = [rates(n, layout, "", campaigns)["any"] / campaigns for n in SIZES]
        worst = max(worst, *shares)
        print(f"| sound, {layout} |", " | ".join(f"{share:.1%}" for share in shares), "|")
    some = campaigns // 4
    for defect, layout in DEFECTS.items():
        counts = [rates(n, layout, defect, some) for n in SIZES]
        cells = (f"{c[defect] / some:.0%} ({c['other'] / some:.0%})" for c in counts)
        print(f"| {defect} |", " | ".join(cells), "|")
    return int(worst > 0.1)


if __name__ == "__main__":
    sys.exit(cost() if "--cost" in sys.argv else main(int((sys.argv[1:] or [400])[0])))
