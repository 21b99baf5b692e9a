"""``trueup revoke``."""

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
        show_decision(opened.revoke(id, reason), as_json)
