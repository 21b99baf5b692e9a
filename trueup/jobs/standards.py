"""What the jobs that calibrate need for `--standard`."""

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


def with_standards_checked(calibration: Calibration) -> Calibration:
    """The calibration, with a warning for each standard that may not suit its campaign."""
    warnings = [
        f"The {lapse}, so its certificate does not cover this calibration. If there is one that "
        "does, add it with `trueup standard add`."
        for lapse in lapses(calibration)
    ]
    warnings += [
        f"The uncertainty of standard {each.name!r} is in {each.unit}, and the reference states no "
        "unit, so it is taken to be in that too. Say which with --reference-unit."
        for each in calibration.standards or ()
        if each.unit and each.constant and calibration.reference_unit is None
    ]
    if not warnings:
        return calibration
    return calibration.with_commentary(calibration.fit.details, (*calibration.warnings, *warnings))
