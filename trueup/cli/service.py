"""The commands that set a store up and serve it."""

from typing import Annotated

import typer

from trueup.cli.console import print_json, say, tell
from trueup.cli.options import AsJson, StoreFolder, option


def init(store: StoreFolder = None, as_json: AsJson = False) -> None:
    """Make a store, with a commented trueup.toml.

    One that is there is checked and left as it is.

    \b
    Examples:
      trueup init --store lab-store
    """
    from trueup.service.feeds import with_feeds
    from trueup.settings.file import load_settings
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


def serve(
    host: Annotated[
        str | None, option("--host", "ADDRESS", "Where HTTP listens. Default: as in trueup.toml.")
    ] = None,
    port: Annotated[int | None, option("--port", "NUMBER", "The HTTP port.")] = None,
    no_prefect: Annotated[
        bool,
        typer.Option("--no-prefect", "--direct", help="Only the feeds: no schedules, no events."),
    ] = False,
    store: StoreFolder = None,
    as_json: AsJson = False,
) -> None:
    """Correct readings as they arrive, and recalibrate on a schedule.

    Uses the configured Prefect server, or starts a local one. Prints where everything is, then
    logs JSON lines on stderr until Ctrl-C or SIGTERM.

    \b
    Examples:
      trueup serve
      trueup serve --no-prefect --port 8080
    """
    import json
    import sys

    from trueup.service.lifetime import serve_until_stopped

    def show(places: dict[str, str]) -> None:
        if as_json:
            print(json.dumps(places))  # one line, as its reader cannot wait for the end
        else:
            for name, place in places.items():
                say(f"{name:<12} {place}")
            say("Ready. Ctrl-C stops it.")
        sys.stdout.flush()

    serve_until_stopped(store, host=host, port=port, prefect=not no_prefect, ready=show)
