"""Saying which zone a typed time was read in, when the command line does not show it."""

from trueup.cli.console import tell


def zone_for(store: str | None, timezone: str | None, *typed: str | None) -> str | None:
    """The zone for times with no offset: --timezone, else trueup.toml's, with a note if used."""
    from trueup.settings.file import load_settings
    from trueup.times import lacks_offset

    if timezone:
        return timezone
    if zone := load_settings(store).timezone:
        for text in filter(lacks_offset, filter(None, typed)):
            tell(f"Note: {text} has no offset, so it is read in {zone}, the zone of trueup.toml.")
    return zone
