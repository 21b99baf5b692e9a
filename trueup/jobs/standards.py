"""From the names in `--standard` to the certificates that a calibration is made against."""

from pathlib import Path

from trueup.correction.calibration import Calibration
from trueup.settings.gates import lapses
from trueup.store import Store
from trueup.store.location import has_ledger
from trueup.store.standards import Certificate


def certificates_in(folder: Path) -> list[Certificate]:
    """The store's certificates. If there is no store, none is made."""
    if not has_ledger(folder):
        return []
    with Store(folder, create=False) as store:
        return store.standards()


def warned_of_lapses(calibration: Calibration) -> Calibration:
    """The calibration, with a warning for each standard that was not valid when it was used."""
    warnings = [
        f"The {lapse}, so its certificate does not cover this calibration. If there is one that "
        "does, add it with `trueup standard add`."
        for lapse in lapses(calibration)
    ]
    if not warnings:
        return calibration
    return calibration.with_commentary(calibration.fit.details, (*calibration.warnings, *warnings))
