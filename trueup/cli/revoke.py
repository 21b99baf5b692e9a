"""``trueup revoke``."""

from datetime import UTC, datetime

from trueup.cli.console import show_time, tell
from trueup.cli.decision import CalibrationId, show_decision
from trueup.cli.options import AsJson, Reason, StoreFolder


def revoke(
    id: CalibrationId, *, reason: Reason, store: StoreFolder = None, as_json: AsJson = False
) -> None:
    """Withdraw a calibration for good, whether published or held.

    Its predecessor applies again. Stored readings keep their values until `trueup reprocess`.

    \b
    Examples:
      trueup revoke 3fa94c --reason "The reference gas had expired"
    """
    from trueup.store import Store

    with Store(store, create=False) as opened:
        result = opened.revoke(id, reason)
        gone = result.calibration
        since = gone.valid_from or datetime.min.replace(year=1678, tzinfo=UTC)
        instead = opened.timeline().in_force(gone.instrument_id, gone.quantity, since)
    show_decision(result, as_json)
    if result.new and instead:
        start = show_time(instead.valid_from, "the beginning")
        tell(f"In its place applies {instead.id}, which holds from {start}.")
    elif result.new:
        tell("No other calibration applies in its place: reprocessed readings will have no value.")
