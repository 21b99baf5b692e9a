"""``trueup approve``."""

from trueup.cli.decision import CalibrationId, show_decision
from trueup.cli.options import AsJson, Reason, StoreFolder


def approve(
    id: CalibrationId, *, reason: Reason, store: StoreFolder = None, as_json: AsJson = False
) -> None:
    """Put in force a calibration that a gate held.

    It holds from its own start. Stored readings keep their values until `trueup reprocess`.

    \b
    Examples:
      trueup approve 3fa94c --reason "The sensor was replaced"
    """
    from trueup.store import Store

    with Store(store, create=False) as opened:
        show_decision(opened.approve(id, reason), as_json)
