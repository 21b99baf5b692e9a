"""The verification job as a Prefect flow."""

from typing import Any

from prefect import flow

from trueup.flows.events import announce_failed_verify
from trueup.flows.runner import TaskRunner
from trueup.tasks import verify as job


@flow(name="trueup-verify", persist_result=False)
def verify(
    store: str | None = None, replay: bool = False, anchor: str | None = None, record: bool = True
) -> dict[str, Any]:
    """Check the store's ledger and files. The run fails if there is any fault.

    Args:
        store: The store's folder.
        replay: Also recompute every stored value.
        anchor: A head hash kept elsewhere, which must still be in the chain.
        record: Leave the result in the store, as verified.json.
    """
    try:
        return job.verify(
            store, replay=replay, anchor=anchor, record=record, runner=TaskRunner("verify")
        )
    except Exception as error:
        announce_failed_verify(store, error)
        raise
