"""Time and memory of the pair-slope methods: python -m benchmarks.pair_slopes [--points N]."""

import argparse
import resource
import sys
import time

import numpy as np
import pandas as pd

import trueup
from benchmarks.scenarios.pair_slopes import FORMS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=100_000)
    rng = np.random.default_rng(0)
    true = rng.uniform(0, 100, parser.parse_args().points)
    campaign = pd.DataFrame(
        {"reference": rng.normal(true, 0.5), "reading": rng.normal(2 + 1.1 * true, 0.5)}
    )
    print("| method | data | slope | CPU seconds | peak MiB so far |\n|---|---|---|---|---|")
    for name, form in FORMS.items():
        for kind, table in (("continuous", campaign), ("whole numbers", campaign.round())):
            start = time.process_time()
            slope = trueup.fit(table, ratio=1.0, **form).params["b1"]
            seconds = time.process_time() - start
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            peak /= 2**20 if sys.platform == "darwin" else 2**10
            print(f"| {name} | {kind} | {slope:.5f} | {seconds:.1f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
