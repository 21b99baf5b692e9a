"""The compaction job: join small corrected files."""

from pathlib import Path

from trueup.store import Provenance, Store
from trueup.tasks.runner import DIRECT, Runner, Summary


def join_small_files(store: Store, provenance: Provenance) -> list[int]:
    """One pass over the store. Returns the number of files that each event joined."""
    joined = (store.join(names, provenance) for names in store.compaction_plan())
    return [count for count in joined if count]


def compact(store: str | Path | None = None, *, runner: Runner = DIRECT) -> Summary:
    """Join small files, pass after pass. No reading changes, and a kill loses nothing."""
    provenance = Provenance(why="joined small files", flow_run=runner.flow_run)
    joined: list[int] = []
    with Store(store, create=False) as opened:
        for _ in range(3):  # enough for millions of files, and an end beside a live feed
            joined += runner.step(join_small_files, opened, provenance)
    summary = {"joined": sum(joined), "written": len(joined), "flow_run": runner.flow_run}
    runner.report(summary)
    return summary
