"""``trueup standard``, whose commands keep the standards and their certificates."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trueup.cli.console import count, print_json, print_table, say, show_time, tell
from trueup.cli.impact import show_impact
from trueup.cli.options import AsJson, Reason, StoreFolder, Timezone, option
from trueup.errors import InputError

if TYPE_CHECKING:
    from trueup.store.standards import Certificate

Name = Annotated[
    str, typer.Argument(metavar="NAME", help="The standard's name, or one certificate's id.")
]


def standard() -> None:
    """Add, list and withdraw the standards that calibrations are made against.

    \b
    Examples:
      trueup standard add bath --u 0.02 --reason "Certificate 4711"
      trueup calibrate campaign.csv --standard bath
      trueup standard list
    """


def add(
    name: Annotated[str, typer.Argument(metavar="NAME", help="What --standard will call it.")],
    *,
    u: Annotated[
        str | None, option("--u", "U", "Its standard uncertainty, as 0.1, 0.5% or '0.1 + 2%'.")
    ] = None,
    expanded: Annotated[
        str | None, option("--expanded", "U", "Or its expanded uncertainty, in the same forms.")
    ] = None,
    k: Annotated[float | None, option("--k", "K", "The coverage factor of --expanded.")] = None,
    dof: Annotated[
        float | None, option("--dof", "N", "Its degrees of freedom. Default: infinite.")
    ] = None,
    unit: Annotated[
        str | None, option("--unit", "UNIT", "Of the uncertainty. Default: each campaign's.")
    ] = None,
    valid_from: Annotated[
        str | None, option("--valid-from", "TIME", "When the certificate starts.")
    ] = None,
    valid_to: Annotated[
        str | None, option("--valid-to", "TIME", "When it expires. A date is its first moment.")
    ] = None,
    certificate: Annotated[
        str | None, option("--certificate", "FILE", "The certificate itself, to be kept.")
    ] = None,
    reason: Reason,
    timezone: Timezone = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Add a standard, or a later certificate of one.

    \b
    Examples:
      trueup standard add span-gas --u 0.5% --dof 12 --reason "Cylinder 88"
      trueup standard add bath --expanded 0.04 --k 2 --unit degC --valid-from 2026-01-01 \\
          --valid-to 2027-01-01 --certificate certificate.xml --reason "Certificate 4711"
    """
    from trueup.settings.file import load_settings
    from trueup.store import Store

    with Store(store) as opened:
        added = opened.add_standard(
            name,
            u,
            reason=reason,
            expanded=expanded,
            k=k,
            dof=dof,
            unit=unit,
            valid_from=valid_from,
            valid_to=valid_to,
            certificate=certificate,
            timezone=timezone or load_settings(store).timezone,
        )
        others = [each.standard for each in opened.standards() if not each.withdrawn]
    own = added.standard
    notices = [
        f"{name} also has the certificate {other.id}, for some of the same time. A campaign takes "
        "the one that starts later, or else the newer. If that one was a mistake, run "
        f"`trueup standard withdraw {other.id} --reason TEXT`."
        for other in others
        if added.new and other.name == name and other != own and other.overlaps(own)
    ]
    if as_json:
        print_json(added.json() | {"changed": added.new, "notices": notices})
    else:
        _show([added])
    for notice in notices:
        tell(f"Note: {notice}")
    tell(f"{'Added to' if added.new else 'This certificate was already in'} {opened.path}.")


def list_(
    as_of: Annotated[
        str | None, option("--as-of", "TIME|EVENT", "As the list stood at a time or an event.")
    ] = None,
    timezone: Timezone = None,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """List every certificate of every standard.

    \b
    Examples:
      trueup standard list
      trueup standard list --json
    """
    from trueup.settings.file import load_settings
    from trueup.store import Store

    with Store(store, create=False) as opened:
        zone = timezone or load_settings(store).timezone
        found = opened.standards(None if as_of is None else opened.event_at(as_of, zone))
    if as_json:
        print_json({"store": str(opened.path), "standards": [each.json() for each in found]})
    elif found:
        _show(sorted(found, key=lambda each: each.standard.name))
    else:
        tell("There is no standard. Add one with `trueup standard add NAME --u U --reason TEXT`.")


def withdraw(
    name: Name, *, reason: Reason, store: StoreFolder = None, as_json: AsJson = False
) -> None:
    """Withdraw a standard for good, and mark all that rests on it as in doubt.

    A name withdraws all its certificates, and an id just that one. No value changes. A certificate
    that has only expired needs no withdrawing: add the next.

    \b
    Examples:
      trueup standard withdraw reference-gas --reason "The cylinder leaked"
    """
    from trueup.store import Store

    with Store(store, create=False) as opened:
        found = opened.withdraw_standard(name, reason)
        reach = opened.impact(name)
    if as_json:
        changed, standards = any(each.new for each in found), [each.json() for each in found]
        print_json({"standards": standards, "changed": changed, "impact": reach})
        return
    for each in found:
        verb = "is now" if each.new else "was already"
        say(f"Standard {each.standard.name}: {each.standard.id} {verb} withdrawn.")
    show_impact(reach, briefly=True)


def certificate(
    name: Name,
    *,
    out: Annotated[str, option("--out", "FILE", "Where to write it.")],
    store: StoreFolder = None,
) -> None:
    """Write out the file that was given with --certificate.

    \b
    Examples:
      trueup standard certificate reference-gas --out reference-gas.xml
    """
    from trueup.jobs.exports import check_output
    from trueup.store import Store

    with Store(store, create=False) as opened:
        check_output(out, opened.path)
        content = opened.certificate(name)
    if (path := Path(out)).exists() and path.read_bytes() != content:
        raise InputError(f"--out {out} exists, and holds something else. Choose another name.")
    path.write_bytes(content)
    tell(f"Wrote {count(len(content), 'byte')} to {out}. They match the ledger's SHA-256.")


COMMANDS = (add, list_, withdraw, certificate)


def _show(found: Sequence["Certificate"]) -> None:
    header = ["standard", "id", "u", "dof", "valid from", "valid to", "state", "file", "why"]
    print_table(header, map(_cells, found))


def _cells(each: "Certificate") -> list[str]:
    own = each.standard
    return [
        own.name,
        own.id,
        own.uncertainty,
        f"{own.dof:g}",
        show_time(own.valid_from),
        show_time(own.valid_to),
        each.state,
        "kept" if own.certificate_sha256 else "-",
        (each.withdrawn or each.record.made).why or "",
    ]
