"""The verification job as a Prefect flow."""

from prefect.runtime import flow_run

from trueup.flows.events import failure_announced
from trueup.flows.job_flow import job_flow, reported
from trueup.jobs.upkeep import Verify, raise_if_faulty
from trueup.summary import Json
from trueup.tasks.steps import log
from trueup.tasks.upkeep import check


@job_flow
def verify(
    store: str | None = None,
    replay: bool = False,
    anchor: str | None = None,
    record: bool = True,
    incremental: bool = False,
) -> Json:
    """Check the store's ledger and files. The run fails if there is any fault.

    Args:
        store: The store's folder.
        replay: Also recompute every stored value.
        anchor: A head hash kept elsewhere, which must still be in the chain.
        record: Leave the result in the store, as verified.json.
        incremental: Check only what is new since the last run, and a rotating share of the old.
    """
    with failure_announced("verify", store):
        found = check(Verify(store, replay, anchor, record, incremental, flow_run=flow_run.id))
        log(f"head {found.head} (event {found.events})")
        result = reported("verify", found)
        raise_if_faulty(found)
    return result
