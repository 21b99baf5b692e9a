"""How often a line's test, region and prediction band are right, on simulated campaigns.

python -m benchmarks.lines [--campaigns N] [--only TEXT]
"""

import argparse
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from benchmarks.scenarios.least_squares import line
from benchmarks.scenarios.series import EACH, in_series
from trueup import Calibration, FitError
from trueup.fitting.channel import fit_checked
from trueup.reports import curves
from trueup.reports.line import outlines

A, B = 2.0, 1.1
#: From the random numbers and the true levels, a campaign.
Draw = Callable[[np.random.Generator, np.ndarray], pd.DataFrame]


def noisy(u_x: float, u_y: float, growth: float = 0.0, stated: bool = False) -> Draw:
    """Normal errors on both axes. They are 1 + `growth` times as large at 100 as at 0."""

    def draw(rng: np.random.Generator, x: np.ndarray) -> pd.DataFrame:
        size = 1 + growth * x / 100
        rows = {
            "reference": rng.normal(x, u_x * size),
            "reading": rng.normal(A + B * x, u_y * size),
        }
        if stated:
            rows |= {"u_reading": u_y * size} | ({"u_reference": u_x * size} if u_x else {})
        return pd.DataFrame(rows)

    return draw


def proportional(rng: np.random.Generator, x: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"reference": rng.normal(x, x / 50), "reading": rng.normal(B * x, x / 50)})


def following(rng: np.random.Generator, x: np.ndarray) -> pd.DataFrame:
    """Levels in any order, and errors with a lag-1 correlation of 0.6."""
    x, errors = rng.permutation(x), signal.lfilter([1], [1, -0.6], rng.normal(size=len(x)))
    return pd.DataFrame({"reference": x, "reading": A + B * x + errors})


def cauchy(rng: np.random.Generator, x: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"reference": x, "reading": A + B * x + rng.standard_cauchy(len(x)) / 10})


def repeated(law: Callable[..., np.ndarray], step: float = 0.0) -> Draw:
    """Each sample is measured twice on both axes, and the readings' errors follow `law`."""

    def draw(rng: np.random.Generator, x: np.ndarray) -> pd.DataFrame:
        x, series = np.repeat(x, 2), np.repeat(np.arange(len(x)), 2).astype(str)
        reading = A + B * x + law(rng, size=len(x))
        reading = step * np.round(reading / step) if step else reading
        return pd.DataFrame({"reference": rng.normal(x, 1), "reading": reading, "series": series})

    return draw


def _fit(rng: np.random.Generator, n: int, draw: Draw, **options: Any) -> Calibration:
    rows = draw(rng, np.linspace(10, 100, n))
    return fit_checked(rows.assign(input_row=np.arange(1, len(rows) + 1)), **options)


def region_holds(rng: np.random.Generator, n: int, draw: Draw, **options: Any) -> float:
    """Whether the true line passes its test; the outline of a distribution-free region agrees."""
    true = (-A / B, 1 / B) if options.get("direction") == "inverse" else (A, B)
    details = _fit(rng, n, draw, test_line=true, **options).details
    if not details["joint_region"].get("outlines"):
        return not details["line_test"]["rejected"]
    return any(
        np.interp(B, part[:, 0], part[:, 1], np.inf, np.inf) <= A <= np.interp(B, *part.T[::2])
        for part in outlines(details)
    )


def band_holds(rng: np.random.Generator, n: int, draw: Draw, **options: Any) -> float:
    """The share of new points, drawn as the campaign's were, inside the report's band."""
    cal = _fit(rng, n, draw, **options)
    bands, new = curves.bands(cal), draw(rng, rng.uniform(15, 95, 200))
    x, y = new[["reference", "reading"][:: -1 if cal.transform.inverse else 1]].to_numpy().T
    inside = (np.interp(x, bands.x, bands.lower) <= y) & (y <= np.interp(x, bands.x, bands.upper))
    return float(inside[(bands.x[0] <= x) & (x <= bands.x[-1])].mean())


def called_abnormal(rng: np.random.Generator, n: int, draw: Draw) -> float:
    """Whether the check of normality has p < 0.05."""
    return _fit(rng, n, draw, method="wald").diagnostics["normality"].get("p_value", 1) < 0.05


def slope_holds(rng: np.random.Generator, k: int, unequal: float, **options: Any) -> float:
    """Whether the slope's 95% interval holds the truth, with k series."""
    rows = in_series(2, 0.04, unequal=unequal)(rng, k)[0]
    cal = fit_checked(rows.assign(input_row=np.arange(1, len(rows) + 1)), **options)
    t = curves.coverage_factor(cal.details["parameter_dof"]["b1"], 0.95)[0]
    true = np.diff(line(np.arange(2.0)))[0]
    return bool(abs(cal.params["b1"] - true) <= t * cal.std_errors["b1"])


def _case(trial: Callable[..., float], draw: Draw, sizes: tuple[int, ...], **options: Any) -> Any:
    return partial(trial, draw=draw, **options), sizes


def _slope(unequal: float, **options: Any) -> Any:
    return partial(slope_holds, unequal=unequal, **options), (4, 10)


_region, _band = partial(_case, region_holds), partial(_case, band_holds)
_NORMAL, _BOTH, _STATED = np.random.Generator.normal, noisy(1, 1), noisy(1, 1, 2, stated=True)
_SMALL, _USUAL, _INVERSE = (6, 30), (15, 50), {"direction": "inverse"}
_RATIO = ("deming", "wald", "bartlett", "housner-brennan", "theil", "passing-bablok", "hemelrijk")
CASES = {
    "region, least-squares": _region(noisy(0, 1), _SMALL),
    "region, least-squares, u_reading": _region(noisy(0, 1, 4, stated=True), _SMALL),
    "region, least-squares, scatter both": _region(noisy(0, 0.2, 10), (9, 30), scatter="both"),
    "region, least-squares, autocorrelated": _region(following, (100, 500), autocorrelated=True),
    "region, york": _region(_STATED, _SMALL, method="york"),
    "region, york, inverse": _region(_STATED, _SMALL, method="york", **_INVERSE),
    "region, york, noisy reference": _region(noisy(6, 1, stated=True), _SMALL, method="york"),
    "region, deming": _region(_BOTH, _SMALL, method="deming", ratio=1),
    "region, hemelrijk, Cauchy errors": _region(cauchy, (13,), method="hemelrijk"),
    **{f"band, {name}": _band(_BOTH, _USUAL, method=name, ratio=1) for name in _RATIO},
    "band, deming, inverse": _band(noisy(1, 2), _USUAL, method="deming", ratio=4, **_INVERSE),
    "band, deming, no ratio": _band(_BOTH, _USUAL, method="deming"),
    "band, deming, weighted": _band(proportional, _USUAL, method="deming", ratio=1, weighted=True),
    "band, deming, duplicates": _band(repeated(_NORMAL), _USUAL, method="deming", replicates=True),
    "band, york": _band(_STATED, _USUAL, method="york"),
    "band, york, inverse": _band(_STATED, _USUAL, method="york", **_INVERSE),
    "band, least-squares, both stated": _band(_STATED, _USUAL),
    "band, least-squares, both stated, inverse": _band(_STATED, _USUAL, **_INVERSE),
    "normality, normal": _case(called_abnormal, repeated(_NORMAL), _USUAL),
    "normality, normal, rounded to σ": _case(called_abnormal, repeated(_NORMAL, 1.0), _USUAL),
    "normality, Student's law on 2": _case(
        called_abnormal, repeated(partial(np.random.Generator.standard_t, df=2)), _USUAL
    ),
    "slope, own variances, like series": _slope(0, **EACH | {"per_series": False}),
    "slope, own variances and scatters, like series": _slope(0, **EACH),
    "slope, own variances and scatters, unlike series": _slope(0.8, **EACH),
}


def measure(name: str, size: int, campaigns: int) -> tuple[float, float]:
    """The mean of a case's trials, and its standard error."""
    rng = np.random.default_rng(zlib.crc32(f"{name} {size}".encode()))
    shares = []
    for _ in range(campaigns):
        with suppress(FitError):  # a wild error can hide the slope
            shares.append(CASES[name][0](rng, size))
    return float(np.mean(shares)), float(np.std(shares) / np.sqrt(len(shares)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, default=2000, help="simulated for each cell")
    parser.add_argument("--only", default="", help="run the cases whose name has this text")
    args = parser.parse_args()
    print("| case | size: % ± its standard error |\n|---|---|")
    for name, (_, sizes) in CASES.items():
        if args.only in name:
            found = ((size, *measure(name, size, args.campaigns)) for size in sizes)
            cells = "; ".join(f"{n}: {100 * share:.1f} ± {100 * u:.1f}" for n, share, u in found)
            print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
