"""The calibration job's last steps: gate and publish, perhaps in another calibration's place."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from trueup import readers
from trueup.correction.calibration import Calibration
from trueup.correction.timeline import Channel
from trueup.errors import InputError
from trueup.schemas.checked import Checked
from trueup.store import Input, Provenance, Published, Store
from trueup.store.changes.publishing import Judge, assess, in_place_of
from trueup.store.location import has_ledger


def publish(
    folder: Path,
    calibrations: list[Calibration],
    campaign: Checked,
    source: readers.Source,
    provenance: Provenance,
    judge: Judge | None = None,
    replaces: Sequence[Calibration] = (),
) -> list[Published]:
    """Put one campaign's calibrations in force, or hold those that fail a gate.

    Each of `replaces` is revoked once another is in force in its place.
    """
    origin = Input(source.name, source.sha256, source.details)
    with Store(folder) as store:
        rows = campaign.rows, campaign.rejected
        results = store.publish(calibrations, *rows, origin, provenance, judge, replaces)
        in_force = {
            _channel(r.calibration): r.calibration for r in results if r.state == "published"
        }
        for old in replaces:
            if (new := in_force.get(_channel(old), old)).id != old.id:
                store.revoke(old.id, f"replaced by {new.id}", provenance)
    return results


def _channel(calibration: Calibration) -> Channel:
    return calibration.instrument_id, calibration.quantity


def to_replace(folder: Path, ids: Sequence[str], rows: pd.DataFrame) -> list[Calibration]:
    """The calibrations that --replaces names, each of which must be of the campaign's channels."""
    with Store(folder, create=False) as store:
        found = [store.calibration(id) for id in ids]
    channels = set(rows[["instrument_id", "quantity"]].itertuples(index=False, name=None))
    for old in found:
        several = f"reference_{old.quantity}" in rows and old.instrument_id in dict(channels)
        if old.parents or not (several or _channel(old) in channels):
            raise InputError(
                f"--replaces {old.id}: that is not a fitted calibration of a channel in this "
                f"campaign. It belongs to {old.instrument_id}/{old.quantity}."
            )
    if len({_channel(old) for old in found}) < len(found) or len({c.start for c in found}) > 1:
        raise InputError("--replaces takes one calibration a channel, all with the same start.")
    return found


def rehearse(
    folder: Path,
    calibrations: list[Calibration],
    judge: Judge,
    replaces: Sequence[Calibration] = (),
) -> list[Published]:
    """What the gates would say, with nothing published and no store made."""
    earlier = {}
    if has_ledger(folder):
        with Store(folder, create=False) as store:
            earlier = store.timeline().channels
    for old in replaces:
        channel = _channel(old)
        earlier[channel] = [c for c in earlier.get(channel, []) if old.start and c.id != old.id]
        calibrations = [in_place_of(old, c) if _channel(c) == channel else c for c in calibrations]
    return [assess(c, earlier.get(_channel(c), []), judge) for c in calibrations]
