"""Time and memory of the series method: python -m benchmarks.many_series."""

import resource
import sys
import time

import numpy as np
import pandas as pd

import trueup

#: Series, points in each, one scatter for each series, and fits to average over.
CASES = ((10, 10, False, 50), (1000, 1000, False, 1), (1000, 1000, True, 1))


def main() -> None:
    rng = np.random.default_rng(0)
    print("| rows | series | per_series | shift (true 2) | CPU seconds | peak MiB so far |")
    print("|---|---|---|---|---|---|")
    for k, n, per_series, repeats in CASES:
        x, series = rng.uniform(0, 100, k * n), np.repeat(np.arange(k), n)
        error = rng.normal(0, 2, k)[series] + rng.normal(0, 0.04, k)[series] * (x - 50)
        reading = rng.normal(2 + 1.1 * x + error)
        campaign = pd.DataFrame({"reference": x, "reading": reading, "series": series})
        trueup.fit(campaign.iloc[:: n // 10][:100], "series")  # imports are not counted
        start = time.process_time()
        for _ in range(repeats):
            shift = trueup.fit(campaign, "series", per_series=per_series).details["shift_sd"]
        seconds = (time.process_time() - start) / repeats
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak /= 2**20 if sys.platform == "darwin" else 2**10
        print(f"| {k * n:,} | {k:,} | {per_series} | {shift:.2f} | {seconds:.3f} | {peak:.0f} |")


if __name__ == "__main__":
    main()
