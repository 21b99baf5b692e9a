"""``trueup init``."""

from trueup.cli.console import print_json, tell
from trueup.cli.options import AsJson, StoreFolder


def init(store: StoreFolder = None, as_json: AsJson = False) -> None:
    """Make a store, with a commented trueup.toml.

    One that is there is checked and left as it is.

    \b
    Examples:
      trueup init --store lab-store
    """
    from trueup.settings.file import load_settings, with_feeds
    from trueup.settings.template import template
    from trueup.store import Store

    load_settings(store)
    with Store(store) as opened:
        path = opened.path / "trueup.toml"
    for folder in ("campaigns", "readings"):
        (path.parent / "inbox" / folder).mkdir(parents=True, exist_ok=True)
    if written := not path.exists():
        path.write_text(template(with_feeds()), encoding="utf-8")
    if as_json:
        print_json({"store": str(path.parent), "settings": str(path), "written": written})
    tell(f"Wrote {path}." if written else f"{path} is there already, and has no mistake.")
    tell("Next: put a campaign in inbox/campaigns, and run `trueup serve`.")
