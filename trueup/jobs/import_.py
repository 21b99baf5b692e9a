"""The import job: publish a calibration that was made elsewhere."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from trueup.correction.calibration import DEFAULTS, Calibration
from trueup.correction.standard import period_of_use
from trueup.correction.timeline import is_pattern
from trueup.errors import InputError
from trueup.fitting.certificate import from_certificate
from trueup.jobs.calibrate import with_period
from trueup.jobs.decisions import Decided, describe, notices_of
from trueup.jobs.standards import certificates_in, with_standards_checked
from trueup.settings.file import Settings, load_settings, store_folder
from trueup.store import Input, Provenance, Published, Store
from trueup.store.journal import some
from trueup.store.location import has_ledger
from trueup.store.standards import Choice
from trueup.summary import Summary
from trueup.times import parse_time

_LARGEST = 50_000_000


@dataclass(frozen=True)
class Imported(Summary):
    """What became of the calibration, or of each quantity of a multivariate one."""

    calibrations: list[Decided]
    store: Path
    notices: list[str]


def import_(
    file: str | Path | None = None,
    store: str | Path | None = None,
    *,
    certificate: Mapping[str, Any] | None = None,
    instrument: str | None = None,
    quantity: str | None = None,
    valid_from: str | None = None,
    valid_for: str | None = None,
    timezone: str | None = None,
    reason: str | None = None,
) -> Imported:
    """Gate and publish a calibration's JSON `file`, or `from_certificate(**certificate)`."""
    folder = store_folder(store)
    settings = load_settings(folder)
    start = None
    if valid_from is not None:
        start = parse_time(valid_from, "--valid-from", timezone or settings.timezone)
    source, stated = None, dict(certificate or {})
    trusted = stated.pop("trust_range", None)
    if file is None:
        channel = instrument or DEFAULTS["instrument_id"], quantity or DEFAULTS["quantity"]
        # The unit is needed now, since a standard's uncertainty may be in another.
        for name in ("reference_unit", "standard", "component", "resolution"):
            if stated.get(name) is None:
                stated[name] = settings.of_channel(*channel, name)
        if names := stated.pop("standard"):
            choice = Choice.of(certificates_in(folder), names)
            stated["standard"] = choice.at(period_of_use(None, start)) or None
        members = with_standards_checked(from_certificate(**stated, valid_from=start)).members
    elif stated:
        option = min(stated).replace("_", "-")
        raise InputError(f"{file} holds the whole calibration. Leave out --{option}, or the file.")
    else:
        members, source = _read(Path(file))
    if quantity and len(members) > 1:
        raise InputError(f"{file} names its several quantities itself. Leave out --quantity.")

    calibrations, notices = [], []
    is_fleet = is_pattern(instrument or "")
    if instrument and is_fleet and _is_a_name(folder, instrument):
        is_fleet = False
        notices.append(f"The store has an instrument named {instrument!r}, so that is no pattern.")
    for each in members:
        channel = instrument or each.instrument_id, quantity or each.quantity
        named = replace(each, instrument_id=channel[0], quantity=channel[1], pattern=None)
        if is_fleet or (each.pattern and not instrument):
            named = named.for_fleet(channel[0])
        named = named.with_trust_range(
            trusted or each.trust_range or settings.of_channel(*channel, "trust_range")
        )
        if each.valid_to is not None and not valid_for:
            calibrations.append(named.with_validity(start or each.valid_from, each.valid_to))
        else:
            lasts = valid_for or settings.of_channel(*channel, "valid_for")
            calibrations.append(with_period(named, start, lasts))
    with Store(folder) as opened:
        results = opened.import_calibrations(
            calibrations, source, Provenance(why=reason), settings.judge
        )
        notices += [_reach(opened, each) for each in results if each.calibration.pattern]
    return Imported([describe(each) for each in results], folder, notices + notices_of(results))


def _is_a_name(folder: Path, instrument: str) -> bool:
    """Whether the store knows an instrument by this name, which looks like a pattern.

    With * or ? it must have sent readings: an earlier trueup took any pattern for a name.
    """
    if not has_ledger(folder):
        return False
    with Store(folder, create=False) as store:
        known = store.state.outline(Settings(), instrument)
    return any(each.readings or not {"*", "?"} & {*instrument} for each in known)


def _reach(store: Store, result: Published) -> str:
    """What a pattern matches so far, so that a mistyped one is noticed."""
    own = result.calibration
    known = store.state.outline(Settings())
    matched = [each for each in known if own.covers(each.instrument_id, each.quantity)]
    told = (
        f"{own.instrument_id}/{own.quantity} is for every matching channel while it has no "
        f"calibration of its own. Channels that match so far: {len(matched):,}."
    )
    if result.new and result.state == "published" and any(each.readings for each in matched):
        return f"{told} Run `trueup reprocess` for their stored readings."
    others = {e.quantity for e in known if own.covers(e.instrument_id, own.quantity)}
    if others and not matched:
        told += f" Check --quantity: the instruments that match have {some(others, own.quantity)}."
    return told


def _read(path: Path) -> tuple[tuple[Calibration, ...], Input]:
    if path.stat().st_size > _LARGEST:
        raise InputError(f"{path} is over 50 MB, so it is not a calibration's JSON.")
    content = path.read_bytes()
    try:
        calibration = Calibration.from_json(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if calibration.parents:
        raise InputError(f"{path} is an interpolation. Import the two calibrations that it joins.")
    return calibration.members, Input(path.name, hashlib.sha256(content).hexdigest())
