"""``trueup compact``."""

from trueup.cli.console import count, print_json, tell
from trueup.cli.options import AsJson, Direct, StoreFolder


def compact(store: StoreFolder = None, as_json: AsJson = False, direct: Direct = False) -> None:
    """Join the small files that a live feed leaves.

    `trueup serve` does this on a schedule.

    \b
    Examples:
      trueup compact
    """
    from trueup.flows.launch import run_job

    summary = run_job("compact", direct=direct, store=store)
    if as_json:
        print_json(summary)
    tell(f"Joined {count(summary['joined'], 'file')} into {summary['written']:,}.")
