"""The verification job: check a store, and leave the result beside its ledger."""

from pathlib import Path

from trueup.errors import TrueupError
from trueup.settings.file import store_folder
from trueup.store.checks import verifying
from trueup.tasks.runner import DIRECT, Runner, Summary


class VerificationError(TrueupError):
    """The store has faults, which `summary` names. It is what makes a scheduled run fail."""

    def __init__(self, message: str, summary: Summary | None = None) -> None:
        super().__init__(message)
        self.summary = summary or {}


def check(
    folder: Path, replay: bool, anchor: str | None, flow_run: str | None, record: bool = True
) -> Summary:
    """Check the chain, the tables and the files, repairing nothing."""
    found = verifying.verify(folder, replay=replay, anchor=anchor, flow_run=flow_run, note=record)
    return found.summary()


def verify(
    store: str | Path | None = None,
    *,
    replay: bool = False,
    anchor: str | None = None,
    record: bool = True,
    runner: Runner = DIRECT,
) -> Summary:
    """Verify a store as it lies, and raise `VerificationError` if it has any fault."""
    summary = runner.step(check, store_folder(store), replay, anchor, runner.flow_run, record)
    runner.log(f"head {summary['head']} (event {summary['events']})")
    runner.report(summary)
    if faults := summary["faults"]:
        first = f"{faults[0]['subject']}: {faults[0]['message'].rstrip('.')}"
        raise VerificationError(f"Faults found: {len(faults):,}. The first is {first}.", summary)
    return summary
