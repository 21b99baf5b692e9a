"""A calibration's chain of traceability: all that it rests on, up to the top."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypedDict

from trueup.correction.calibration import Calibration
from trueup.correction.standard import Standard

#: Gives a calibration and its state by id, or None if the store does not have it.
Lookup = Callable[[str], tuple[Calibration, str] | None]


class Link(TypedDict):
    """A standard or a calibration that another calibration was made against."""

    #: 1 for what the calibration itself was made against.
    depth: int
    #: "standard" or "calibration"; or "reference", at the top of a chain that names no standard.
    kind: str
    id: str | None
    #: The standard's name, or the calibration's channel.
    name: str
    words: str


def chain_of(calibration: Calibration, lookup: Lookup) -> list[Link]:
    """Each link, followed by those above it. A link that is reached twice is listed once."""
    return list(_above(calibration, lookup, 1, set()))


def indented(chain: list[Link]) -> list[str]:
    return [f"{'↳ ' * (link['depth'] - 1)}{link['words']}" for link in chain]


def _above(own: Calibration, lookup: Lookup, depth: int, seen: set[str]) -> Iterator[Link]:
    def is_new(id: str) -> bool:
        new = id not in seen
        seen.add(id)
        return new

    def link(id: str, name: str, known: Calibration | None = None) -> Iterator[Link]:
        above, state = lookup(id) or (known, "not at hand")
        rest = list(_above(above, lookup, depth + 1, seen)) if above else []
        how = "interpolation" if above and above.parents else "calibration"
        words = f"channel {name}, by {how} {id} ({state})"
        words += ", which rests on what is listed above" * bool(above and not rest)
        yield Link(depth=depth, kind="calibration", id=id, name=name, words=words)
        yield from rest

    for parent in own.parents:
        if depth == 1:  # the subject's own two calibrations are no links above it
            yield from _above(parent, lookup, depth, seen)
        elif is_new(parent.id):
            yield from link(parent.id, f"{own.instrument_id}/{own.quantity}", parent)
    for each in own.standards or ():
        if is_new(each.id):
            words = _in_words(each, own.reference_unit)
            yield Link(depth=depth, kind="standard", id=each.id, name=each.name, words=words)
    if (channel := own.reference_channel) is None:
        stated = any(term.name == "u_common" for term in own.fit.terms)
        if not (own.parents or own.standards) and is_new(f"top {depth} {stated}"):
            error = "is stated as u_common" if stated else "is not stated, and is not counted"
            words = f"a reference with no named standard: its shared error {error}"
            yield Link(depth=depth, kind="reference", id=None, name="", words=words)
        return
    for id in filter(is_new, channel.calibrations):
        yield from link(id, f"{channel.instrument_id}/{channel.quantity}")


def _in_words(standard: Standard, unit: str | None) -> str:
    size = replace(standard, unit=standard.unit or unit).uncertainty
    facts = [f"standard {standard.name}: u = {size}"]
    if standard.dof < float("inf"):
        facts.append(f"{standard.dof:g} degrees of freedom")
    if standard.valid_to:
        facts.append(f"valid until {standard.valid_to:%Y-%m-%d}")
    if standard.certificate_sha256:
        facts.append(f"certificate SHA-256 {standard.certificate_sha256}")
    return ", ".join(facts)
