"""How often nominal 95% intervals cover the true value, for every method.

python -m benchmarks.coverage [--campaigns N] [--only TEXT]

Prints a Markdown table, and exits 1 if a cell misses its target.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor

from benchmarks.scenarios import Coverage, every_scenario, measure


def _cell(name: str, size: int, campaigns: int) -> Coverage:
    return measure(next(s for s in every_scenario() if s.name == name), size, campaigns)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, default=2000, help="simulated for each cell")
    parser.add_argument("--only", default="", help="run the scenarios whose name has this text")
    parser.add_argument("--processes", type=int, default=None)
    args = parser.parse_args()
    missed = False
    print("| scenario | target | size: coverage in % ± its standard error |\n|---|---|---|")
    with ProcessPoolExecutor(args.processes) as pool:
        rows = [
            (s, [pool.submit(_cell, s.name, size, args.campaigns) for size in s.sizes])
            for s in every_scenario()
            if args.only in s.name
        ]
        for scenario, futures in rows:
            cells = []
            for size, future in zip(scenario.sizes, futures, strict=True):
                c = future.result()
                cell = f"{size}: {100 * c.share:.1f} ± {100 * c.standard_error:.1f}"
                for share, word in ((c.refused, "refused"), (c.no_value, "without a value")):
                    cell += f" ({share:.1%} {word})" if share >= 0.001 else ""
                missed |= not c.meets(scenario.target)
                cells.append(cell if c.meets(scenario.target) else f"**{cell}, missed**")
            print(f"| {scenario.name} | {scenario.target} | {'; '.join(cells)} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    raise SystemExit(main())
