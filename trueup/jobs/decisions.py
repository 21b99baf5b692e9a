"""What a summary tells of the calibrations that were decided on."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from trueup.correction.calibration import Calibration, CalibrationSummary
from trueup.correction.drift import AsFound
from trueup.jobs.input_files import SHOWN
from trueup.methods.lines.line import LineDetails
from trueup.settings.gates import GateResult, failures
from trueup.store import Published
from trueup.store.decision import Notice, channel_of
from trueup.store.doubt import Doubt
from trueup.summary import INLINE, hidden, optional

#: A predecessor that was off by more standard uncertainties than this has left biased readings.
_FAR_OFF = 4.0


@dataclass(frozen=True)
class Decided:
    """A calibration's summary, with what became of it."""

    calibration: CalibrationSummary = field(metadata=INLINE)
    #: "published", "unchanged", "held", "revoked" or "dry run".
    status: str
    gates: list[GateResult]
    failed_gates: list[str]
    as_found: AsFound | None
    file: str | None = optional()
    #: In a dry run, the status that the real run would give.
    would_be: str | None = optional()
    doubt: Doubt | None = optional()
    result: Published = hidden()


def describe(result: Published, dry_run: bool = False, file: str | None = None) -> Decided:
    status = "unchanged" if result.state == "published" and not result.new else result.state
    return Decided(
        result.calibration.summary(),
        "dry run" if dry_run else status,
        result.gates,
        failures(result.gates, result.calibration) if result.state == "held" else [],
        result.as_found or None,
        file=file,
        would_be=status if dry_run else None,
        doubt=result.doubt,
        result=result,
    )


def as_asked(result: Published, fitted: Calibration) -> Published:
    """A calibration that was stored before, shown with the test of a line that is asked for now."""
    stored, asked = result.calibration, fitted.fit.details
    if result.new or not asked.get("line_asked"):
        return result
    own = {
        name: asked[name] for name in (*LineDetails.__annotations__, "line_asked") if name in asked
    }
    shown = stored.with_commentary({**stored.fit.details, **own}, stored.warnings)
    if all(shown.details[name] == stored.details.get(name) for name in ("level", "line_test")):
        return replace(result, calibration=shown)
    notice = "this level and test are not stored, so the report keeps those of the first run."
    return replace(result, calibration=shown, notices=(*result.notices, Notice("test", notice)))


def notices_of(results: Iterable[Published], given: Collection[str] | None = None) -> list[str]:
    """A few notices of each kind. For fits, `given` are the options that the user named."""
    kinds: dict[str, list[str]] = defaultdict(list)
    for each in results:
        taking_over = _succession(each, given) if each.new and given is not None else ()
        doubt = [Notice("doubt", str(each.doubt))] if each.doubt else []
        for kind, notice in (*each.notices, *taking_over, *doubt, *_kept_limit(each, given or ())):
            kinds[kind].append(f"{'/'.join(channel_of(each.calibration))}: {notice}")
    shown = []
    for notices in kinds.values():
        shown += notices[:SHOWN]
        if len(notices) > SHOWN:
            shown[-1] += f" Likewise for {len(notices) - SHOWN:,} more."
    return sorted(shown)


def _kept_limit(result: Published, given: Collection[str]) -> list[tuple[str, str]]:
    """α and β are not part of an id, so they cannot make a new calibration of a stored one."""
    limits = result.calibration.diagnostics.get("detection_limit", {})
    if result.new or not ({"alpha", "beta"} & {*given} and "alpha" in limits):
        return []
    notice = (
        f"{result.calibration.id} is already stored, and keeps the detection limit that it has "
        f"for alpha {limits['alpha']:g} and beta {limits['beta']:g}. To see another, use "
        "--dry-run with a --store that does not exist."
    )
    return [("limit", notice)]


def replacement_notices(
    results: Sequence[Published], replaces: Sequence[Calibration], dry_run: bool
) -> Iterator[str]:
    """What becomes of each calibration that was to be replaced."""
    by_channel = {channel_of(each.calibration): each for each in results}
    for old in replaces:
        new = by_channel.get(channel_of(old))
        if new and new.revokes:
            yield revocation_notice(old.id, dry_run)
            continue
        notice = f"{old.id} is not replaced: this run put no other calibration in force."
        if new and new.state == "held" and new.replaces == old.id:
            notice += f" Approving {new.calibration.id} revokes it."
        elif new and new.state == "held" and new.calibration != old:
            notice += f" {new.calibration.id} was held before: approve it, then revoke {old.id}."
        yield notice


def revocation_notice(id: str, dry_run: bool = False) -> str:
    verb = "would be" if dry_run else "is"
    return f"{id} {verb} revoked. Run `trueup reprocess` for stored readings."


def _succession(result: Published, given: Collection[str]) -> Iterator[Notice]:
    """What the user should hear when a new fit takes over from another."""
    new, old = result.calibration, result.previous
    if old is None:
        return
    if new.drift and new.drift.earlier and new.period is None:
        notice = (
            "the variance now grows with the calibration's age, as far as the earlier ones "
            "differ. If each batch of samples has its own standards, give --drift off."
        )
        yield Notice("drift", notice)
    lapsed = [
        f"--{name} {getattr(old, name)!r}"
        for name in ("method", "model", "direction")
        if name not in given and getattr(old, name) != getattr(new, name)
    ]
    if old.valid_to is not None and new.valid_to is None:
        lapsed.append("--valid-for")
    if old.standards and not new.standards and "standard" not in given:
        lapsed.append("--standard")
    if old.trust_range and not new.trust_range and "trust_range" not in given:
        lapsed.append("--trust-range")
    if lapsed and old.n_points:
        notice = (
            f"the calibration before it, {old.id}, had {' and '.join(lapsed)}; this one has not. "
            "A [[channel]] block in trueup.toml keeps options from one time to the next."
        )
        yield Notice("options", notice)
    for before, now in ((old.unit, new.unit), (old.reference_unit, new.reference_unit)):
        if before and now and before != now:
            notice = (
                f"the calibration before it, {old.id}, was in {before}; this one is in {now}. If "
                "it measures something else, revoke it and calibrate again with --quantity NAME."
            )
            yield Notice("unit", notice)
            return
    if new.start == old.start and result.state == "held":
        yield Notice("tie", f"if it is approved, it takes the place of {old.id}.")
    elif new.start == old.start:
        yield Notice(
            "tie", f"it takes the place of {old.id}. Run `trueup reprocess` for stored readings."
        )
    elif new.details.get("excluded") or new.points_sha256 == old.points_sha256:
        notice = (
            f"earlier readings keep {old.id}. If this is a better fit to the same campaign, run "
            f"the command again with --replaces {old.id}, then `trueup reprocess`."
        )
        yield Notice("refit", notice)
    elif new.period and result.as_found.get("in_uncertainties", 0) > _FAR_OFF:
        notice = (
            f"earlier readings keep {old.id}, which had drifted. `trueup reprocess --interpolate` "
            "moves them steadily from that one to this."
        )
        yield Notice("drifted", notice)
