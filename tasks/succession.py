"""What the user should hear when a calibration takes over from another."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from trueup.correction.calibration import Calibration
from trueup.store import Published
from trueup.tasks.quarantine import SHOWN

#: A predecessor that was off by more standard uncertainties than this has left biased readings.
_FAR_OFF = 4.0


def succession_notices(results: Sequence[Published], given: Mapping[str, Any]) -> list[str]:
    """A few notices of each kind. `given` are the fit's options that the user named."""
    kinds: dict[str, list[str]] = defaultdict(list)
    for each in results:
        new = each.calibration
        for kind, notice in _notices(each, given) if each.new else ():
            kinds[kind].append(f"{new.instrument_id}/{new.quantity}: {notice}")
    shown = []
    for notices in kinds.values():
        shown += notices[:SHOWN]
        if len(notices) > SHOWN:
            shown[-1] += f" Likewise for {len(notices) - SHOWN:,} more."
    return sorted(shown)


def replacement_notices(results: Sequence[Published], replaces: Sequence[Calibration]) -> list[str]:
    """What became of each calibration that was to be replaced."""
    by_channel = {(r.calibration.instrument_id, r.calibration.quantity): r for r in results}
    notices = []
    for old in replaces:
        new = by_channel.get((old.instrument_id, old.quantity))
        if new and new.calibration.id != old.id and new.state == "published":
            notices.append(f"{old.id} is revoked. Run `trueup reprocess` for stored readings.")
        else:
            notices.append(f"{old.id} is not replaced, since no other is in force in its place.")
    return notices


def _notices(result: Published, given: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    new, old = result.calibration, result.previous
    if old is None:
        return
    if new.drift and new.drift.earlier and new.period is None:
        notice = (
            "the variance now grows with the calibration's age, as far as the earlier ones "
            "differ. If each batch of samples has its own standards, give --drift off."
        )
        yield "drift", notice
    lapsed = [
        f"--{name} {getattr(old, name)!r}"
        for name in ("method", "model", "direction")
        if name not in given and getattr(old, name) != getattr(new, name)
    ]
    if old.valid_to is not None and new.valid_to is None:
        lapsed.append("--valid-for")
    if lapsed and old.n_points:
        notice = (
            f"the calibration before it, {old.id}, had {' and '.join(lapsed)}; this one has not. "
            "A [[channel]] block in trueup.toml keeps options from one time to the next."
        )
        yield "options", notice
    for before, now in ((old.unit, new.unit), (old.reference_unit, new.reference_unit)):
        if before and now and before != now:
            notice = (
                f"the calibration before it, {old.id}, was in {before}; this one is in {now}. If "
                "it measures something else, revoke it and calibrate again with --quantity NAME."
            )
            yield "unit", notice
            return
    if new.start == old.start:
        yield "tie", f"it takes the place of {old.id}. Run `trueup reprocess` for stored readings."
    elif new.details.get("excluded") or new.points_sha256 == old.points_sha256:
        notice = (
            f"earlier readings keep {old.id}. If this is a better fit to the same campaign, run "
            f"the command again with --replaces {old.id}, then `trueup reprocess`."
        )
        yield "refit", notice
    elif new.period and result.as_found.get("in_uncertainties", 0) > _FAR_OFF:
        notice = (
            f"earlier readings keep {old.id}, which had drifted. `trueup reprocess --interpolate` "
            "moves them steadily from that one to this."
        )
        yield "drifted", notice
